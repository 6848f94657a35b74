#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# I/O goes on when memory has run out, and a start that cannot have its memory is
# refused. The disk is scsi_debug's, which allocates its store as it loads.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

HUGE_PAGES=/proc/sys/vm/nr_hugepages

# Usage: vm_count REGEX
# Adds up the counters of that name.
vm_count() {
	awk -v name="^($1)$" '$1 ~ name { sum += $2 } END { print sum + 0 }' /proc/vmstat
}

# Usage: leave_memory MEBIBYTES
# Takes the rest of what is available for the pool of huge pages, until the test ends.
leave_memory() {
	trap 'kill $(jobs -p) 2>/dev/null || true; give_memory_back' EXIT
	echo 3 >/proc/sys/vm/drop_caches
	echo $((($(available_mib) - $1) / 2)) >$HUGE_PAGES
	expect "MiB available" "$(available_mib)" -le $(($1 * 3 / 2))
}

available_mib() {
	awk '$1 == "MemAvailable:" { print int($2 / 1024) }' /proc/meminfo
}

give_memory_back() {
	echo 0 >$HUGE_PAGES
	rm -f hog?
	swapoff --all
}

# Usage: under_pressure JOBS COMMAND
# Runs so many of COMMAND at once, each given its number, in a quarter of the memory that they write.
under_pressure() {
	local JOBS=$1 reclaimed stalls job jobs=()
	leave_memory 32
	reclaimed=$(vm_count 'pgsteal_(kswapd|direct)') stalls=$(vm_count 'allocstall_.*')
	for ((job = 1; job <= JOBS; job++)); do
		"$2" $job &
		jobs+=($!)
	done
	for job in "${jobs[@]}"; do
		wait "$job"
	done
	reclaimed=$(($(vm_count 'pgsteal_(kswapd|direct)') - reclaimed))
	stalls=$(($(vm_count 'allocstall_.*') - stalls))
	read_status
	echo "reclaimed=$reclaimed stalls=$stalls promotions=${STATUS[promotions]} zones_cleaned=${STATUS[cleaning_cycles]}"
	expect "pages reclaimed" $reclaimed -ge 10000
	expect_status health=ok disk_errors=0 'promotions>=10' 'cleaning_cycles>=1'
}

# Usage: ballast NUMBER
# Prints a job's share of 128 MB, in which no two pages are alike, nor like those of another number.
ballast() {
	local pieces=()
	while ((${#pieces[@]} < 128 / JOBS)); do pieces+=("piece$1"); done
	cat "${pieces[@]}"
}

make_pieces() {
	head -c 4000012 /dev/urandom | split --bytes=1000003 --numeric-suffixes=1 --suffix-length=1 - piece
}

# The working directory is in memory, so its files can go nowhere but to swap.
swap_out_and_in() {
	ballast "$1" >"hog$1"
	ballast "$1" | cmp - "hog$1"
}

test_swapping_to_the_volume_makes_progress() {
	scsi_disk dev_size_mb=256
	create_volume
	make_pieces
	mkswap --quiet "$VOLUME"
	swapon "$VOLUME"
	local before
	before=$(vm_count pswpout)
	# One writer alone does not outrun kswapd.
	under_pressure 4 swap_out_and_in
	expect "pages swapped out" $(($(vm_count pswpout) - before)) -ge 10000
}

# A rewrite that starts in mid-zone is no stream, and so goes through the cache.
write_back_and_read() {
	ballast "$1" >mnt/file
	sync mnt/file
	ballast "$1" | dd of=mnt/file bs=1M seek=5000B iflag=fullblock conv=notrunc,fsync status=none
	ballast "$1" | cmp --ignore-initial=0:5000 - mnt/file
}

test_writeback_to_the_volume_makes_progress() {
	scsi_disk dev_size_mb=256
	create_volume
	make_pieces
	mkfs.ext4 -q -b 4096 "$VOLUME"
	mount --mkdir "$VOLUME" mnt
	under_pressure 1 write_back_and_read
}

# Usage: large_cache_disk TEBIBYTES
# With buckets of 16 KiB, the map takes nearly 2 GiB for each TiB of cache.
large_cache_disk() {
	null_disk size=$((2 * $1 << 20)) zone_size=4096 zone_nr_conv=$(($1 << 8))
	UNIT=16k CAPACITY=$GiB
}

# Usage: is_refused_for_memory CACHE_SIZE
is_refused_for_memory() {
	local kills
	kills=$(vm_count oom_kill)
	# Should the kernel look for a victim, let it be this test, and not what reports on it.
	echo 1000 >/proc/self/oom_score_adj
	refused_untouched 'memory' "$(table cache_size "$1")"
	expect "processes killed" "$(vm_count oom_kill)" -eq "$kills"
}

test_a_table_that_needs_more_memory_than_there_is_is_refused() {
	large_cache_disk 64
	is_refused_for_memory $((31 * 1024))g
	create_volume cache_size 1g
	put 1001 3
	compare 0 "$MiB"
}

test_a_table_that_needs_more_memory_than_is_free_is_refused() {
	large_cache_disk 1
	leave_memory 64
	is_refused_for_memory 256g
	give_memory_back
	create_volume cache_size 256g
	put 1001 3
	compare 0 "$MiB"
}

run_tests "$@"
