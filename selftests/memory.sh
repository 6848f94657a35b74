#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# I/O goes on when memory has run out, and a start that cannot have its memory is
# refused. The disk is scsi_debug's, which allocates its store as it loads.
#
# Guest: --cpus 1 --memory 1G

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

VM=/proc/sys/vm
declare -A TUNED

# Usage: vm_count REGEX
# Adds up the counters of that name.
vm_count() {
	awk -v name="^($1)$" '$1 ~ name { sum += $2 } END { print sum + 0 }' /proc/vmstat
}

# Usage: tune FILE VALUE
# Until the memory is given back.
tune() {
	: "${TUNED[$1]:=$(<"$1")}"
	echo "$2" >"$1"
}

# MemFree leaves out each processor's own lists of free pages, which can hold hundreds of MiB.
free_mib() {
	echo 3 >$VM/drop_caches
	echo 1 >$VM/stat_refresh
	awk '$1 == "nr_free_pages" || $1 == "count:" { pages += $2 } END { print int(pages / 256) }' /proc/zoneinfo
}

# Usage: leave_memory MEBIBYTES
# Takes all other free memory until the test ends. The kernel's reserves are part of what is left.
leave_memory() {
	trap 'kill $(jobs -p) 2>/dev/null || true; give_memory_back' EXIT
	tune $VM/min_free_kbytes 4096
	tune $VM/lowmem_reserve_ratio '0 0 0 0'
	tune $VM/watermark_boost_factor 0
	# Huge pages are quick to take, and a file that cannot be swapped takes what lies between them.
	tune $VM/nr_hugepages $((($(free_mib) - $1 - 32) / 2))
	mount --mkdir -t ramfs taken taken
	dd if=/dev/zero of=taken/rest bs=1M count=$(($(free_mib) - $1)) status=none
	expect "MiB free" "$(free_mib)" -le $(($1 + 4))
	# The kernel's hard limit on dirty pages takes many seconds to follow a loss of memory, unless
	# the ratio changes. Meanwhile they can fill what is left, and call the OOM killer, on any disk.
	tune $VM/dirty_ratio $(($(<$VM/dirty_ratio) + 1))
}

give_memory_back() {
	local name
	! mountpoint --quiet taken || umount taken
	for name in "${!TUNED[@]}"; do
		echo "${TUNED[$name]}" >"$name"
	done
	rm -f hog?
	swapoff --all
}

# Usage: under_pressure JOBS COMMAND
# Runs so many of COMMAND at once, each given its number, with less memory than they write.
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
	expect "pages reclaimed" $reclaimed -ge 2000
	expect_status health=ok disk_errors=0
}

# Usage: ballast NUMBER
# Prints a job's share of 40 MB, in which no two pages are alike, nor like those of another number.
ballast() {
	local pieces=()
	while ((${#pieces[@]} < 40 / JOBS)); do pieces+=("piece$1"); done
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
	scsi_disk dev_size_mb=96
	create_volume
	make_pieces
	# Swap is mostly streams. On a full volume, they need fronts.
	dd if=/dev/zero of="$VOLUME" bs=1M count=$((CAPACITY / MiB)) oflag=direct status=none
	mkswap --quiet "$VOLUME"
	swapon "$VOLUME"
	# By default, device-mapper lets more be on its way to swap than is left.
	tune /sys/module/dm_mod/parameters/swap_bios 32
	local before
	before=$(vm_count pswpout)
	read_status
	local appends=${STATUS[appends]}
	# One writer alone does not outrun kswapd.
	under_pressure 2 swap_out_and_in
	expect "pages swapped out" $(($(vm_count pswpout) - before)) -ge 2000
	# sblock counts whole S-blocks.
	expect_status "appends>=$((appends + $(per_layout 100 100 10 100 0)))"
}

write_back_and_read() {
	ballast "$1" >mnt/file
	sync mnt/file
	ballast "$1" | dd of=mnt/file bs=1M seek=5000B iflag=fullblock conv=notrunc,fsync status=none
	ballast "$1" | cmp --ignore-initial=0:5000 - mnt/file
}

test_writeback_to_the_volume_makes_progress() {
	scsi_disk dev_size_mb=96
	# So the rewrite goes through the cache.
	if [[ $LAYOUT == sblock ]] || is_write_anywhere; then create_volume; else create_volume streams 0; fi
	make_pieces
	mkfs.ext4 -q -b 4096 "$VOLUME"
	mount --mkdir "$VOLUME" mnt
	under_pressure 1 write_back_and_read
	! has_cache || expect_status "$(caching_key)>=10" 'cleaning_cycles>=1'
}

# Usage: large_cache_disk TEBIBYTES
# With buckets of 16 KiB, the map takes nearly 2 GiB for each TiB of cache.
large_cache_disk() {
	needs_zones
	null_disk size=$((2 * $1 << 20)) zone_size=4096 zone_nr_conv=$(($1 << 8))
	UNIT=16k CAPACITY=$GiB
}

# Usage: is_refused_for_memory CACHE_SIZE [OPTION...]
is_refused_for_memory() {
	local kills
	kills=$(vm_count oom_kill)
	# Should the kernel look for a victim, let it be this test, and not what reports on it.
	echo 1000 >/proc/self/oom_score_adj
	refused_untouched 'memory' "$(table cache_size "$@")"
	expect "processes killed" "$(vm_count oom_kill)" -eq "$kills"
}

test_a_table_that_needs_more_memory_than_there_is_is_refused() {
	large_cache_disk 64
	# So large a disk has too many small S-blocks, whatever its cache.
	UNIT=$(per_layout 16k 16k 4m)
	local map=()
	[[ $LAYOUT == mucache ]] || map=(map_size 16g)
	is_refused_for_memory $((31 * 1024))g "${map[@]}"
	create_volume cache_size 1g
	put 1001 3
	compare 0 "$MiB"
}

test_a_table_that_needs_more_memory_than_is_free_is_refused() {
	large_cache_disk 1
	leave_memory 64
	local map=()
	[[ $LAYOUT != @(adaptive|eregion) ]] || map=(map_size 128m)
	is_refused_for_memory 128g "${map[@]}"
	give_memory_back
	create_volume cache_size 128g "${map[@]}"
	put 1001 3
	compare 0 "$MiB"
}

run_tests "$@"
