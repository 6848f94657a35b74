#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each kind of request does what it does on an ordinary disk.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

test_the_volume_is_an_ordinary_disk_of_zeros() {
	null_disk
	create_volume
	local queue
	queue=/sys/block/$(dmsetup info --columns --noheadings -o blkdevname "$NAME")/queue
	expect "the zone model" "$(<"$queue/zoned")" = none
	expect "the block size" "$(<"$queue/logical_block_size")" -eq 512
	expect "the write cache" "$(<"$queue/write_cache")" = 'write back'
	expect "the largest discard" "$(<"$queue/discard_max_bytes")" -gt 0
	expect "the largest write-zeroes" "$(<"$queue/write_zeroes_max_bytes")" -gt 0
	disk_cost reads compare
	expect "reads of the disk" "$COST" -eq 0
}

test_writes_may_straddle_every_boundary() {
	null_disk
	create_volume
	put 1 1
	put $((256 * KiB - 1)) 2
	put $((ZONE - 3)) 7
	put $((3 * ZONE - 1)) $((ZONE + 2))
	put $((CAPACITY - 1)) 1
	compare
	drain
	compare
	restart_volume
	compare
}

test_a_sequential_fill_moves_little_more_than_its_own_bytes() {
	needs_zones
	null_disk
	create_volume
	disk_cost sectors fill_and_drain
	echo "the disk moved $COST sectors for the host's $CAPACITY"
	expect "sectors moved" "$COST" -le $((CAPACITY * 105 / 100))
	expect_status "$(caching_key)=0" cleaning_cycles=0 'appends>=16' zones_used=16
	restart_volume
	compare
}

fill_and_drain() {
	put 0 "$CAPACITY"
	flush
	drain
}

test_a_deep_queue_of_sequential_writes_goes_straight_home() {
	needs_zones
	null_disk
	create_volume
	disk_cost sectors_written run_fio --rw=write --bs="$(per_layout 64k 64k "$UNIT")" --iodepth=32
	expect "sectors written" "$COST" -le $((CAPACITY * 105 / 100))
	expect_status "$(caching_key)=0" cleaning_cycles=0
}

test_a_flush_reaches_the_disk() {
	null_disk cache_size=16
	create_volume
	put 1001 3
	flush
	put 1002 1
	disk_cost flushes flush
	expect "flushes after an overwrite" "$COST" -ge 1
	put "$ZONE" 8
	disk_cost flushes flush
	expect "flushes after an append" "$COST" -ge 1
}

# The kernel follows a synchronous write of dd's with a flush of its own, but not one of libaio's.
test_fua_becomes_a_flush_on_a_disk_without_it() {
	null_disk cache_size=16 fua=0
	create_volume
	local sector
	# Into the cache, over what is there, and at a write pointer.
	for sector in 1000 1000 "$ZONE"; do
		disk_cost flushes run_fio --rw=write --bs=4k --offset=$((sector * 512)) --size=64k --sync=dsync
		expect "flushes for 16 writes from $sector on" "$COST" -ge 16
	done
}

test_write_zeroes_reaches_cached_and_home_data_alike() {
	null_disk
	create_volume
	put 0 $((4 * ZONE))
	put 1001 2000
	put 1499 8
	! has_cache || expect_status 'cache_used>=1'
	zero 1500 3
	zero 2001 $((ZONE + 77))
	zero $((3 * ZONE)) "$ZONE"
	compare
	restart_volume
	compare
	drain
	compare
}

test_zeroing_whole_zones_writes_no_zeros() {
	needs_zones
	null_disk
	create_volume
	put 0 $((8 * ZONE))
	disk_cost sectors_written zero 0 "$CAPACITY"
	expect "sectors written" "$COST" -lt $((ZONE / 4))
	flush
	eventually expect_status zones_used=0
	restart_volume
	compare
}

test_a_discard_frees_what_it_covers_and_no_more() {
	needs_zones
	null_disk
	create_volume
	put 0 $((4 * ZONE))
	put $((ZONE + 1001)) 3
	discard $((ZONE - 8)) $((2 * ZONE + 16))
	flush
	eventually expect_status zones_used=2 cache_used=0
	restart_volume
	forget "$ZONE" $((2 * ZONE))
	compare 0 $((ZONE - 8))
	compare "$ZONE" $((2 * ZONE))
	compare $((3 * ZONE + 8)) $((ZONE - 8))
}

test_small_adjacent_discards_add_up() {
	needs_zones
	null_disk
	create_volume
	put 0 $((3 * ZONE))
	put 1001 3
	disk_cost requests discard 0 $((2 * ZONE)) --step 4096
	expect "disk requests for 1024 discards" "$COST" -le 64
	flush
	eventually expect_status zones_used=1 cache_used=0 cleaning_cycles=0
	compare $((2 * ZONE)) "$ZONE"
}

test_a_write_among_small_discards_is_kept() {
	null_disk
	create_volume
	put 0 "$ZONE"
	discard 0 $((ZONE / 2 + 64)) --step 4096
	put 8 8
	put $((ZONE / 2 + 8)) 8
	discard $((ZONE / 2 + 64)) $((ZONE / 2 - 64)) --step 4096
	restart_volume
	compare 8 8
	compare $((ZONE / 2 + 8)) 8
}

test_a_used_disk_shows_nothing_of_its_past() {
	needs_zones
	null_disk
	create_volume
	stress 200
	remove_volume

	# Only as much is wiped as makes it blank: the old log and cache remain.
	blkzone reset "$DISK"
	scribble 0 "$MiB" /dev/zero
	scribble $((FIRST_SEQUENTIAL - 4 * KiB)) $((4 * KiB)) /dev/zero
	start_volume
	compare
	put 1001 3
	restart_volume
	compare
	put 0 "$CAPACITY"
	compare
}

# Usage: in_cgroup COMMAND...
in_cgroup() (
	echo "$BASHPID" >cgroups/limited/cgroup.procs
	"$@"
)

# Usage: is_held_back reads|writes LIMIT_KEY COMMAND...
# COMMAND makes 200 requests. A busy machine can only make fewer of them pass.
is_held_back() {
	local device began=$SECONDS before rate=2
	device=$(stat --dereference --format %Hr:%Lr "$VOLUME")
	read_status
	before=${STATUS[$1]}
	echo "$device $2=$rate" >cgroups/limited/io.max
	in_cgroup "${@:3}" &
	eventually expect_status "$1>=$((before + rate + 1))"
	# The same requests from outside the cgroup overtake them.
	"${@:3}"
	read_status
	expect "the cgroup's $1" $((STATUS[$1] - before - 200)) -le $((rate * (SECONDS - began + 2)))
	expect "the cgroup's $1" $((STATUS[$1] - before - 200)) -lt 200
	echo "$device $2=max" >cgroups/limited/io.max
	wait $!
	expect_status "$1=$((before + 400))"
}

test_a_cgroup_s_limit_on_the_volume_binds() {
	null_disk
	create_volume
	mount --mkdir -t cgroup2 cgroup2 cgroups
	afterwards 'echo -io >cgroups/cgroup.subtree_control; umount cgroups'
	echo +io >cgroups/cgroup.subtree_control
	mkdir cgroups/limited
	afterwards 'echo 1 >cgroups/limited/cgroup.kill; eventually rmdir cgroups/limited'
	stl-verify randomise image 1024 200
	is_held_back writes wiops copy_range image "$VOLUME" 1024 200 bs=512 oflag=direct
	is_held_back reads riops copy_range "$VOLUME" /dev/null 1024 200 bs=512 iflag=direct
	compare
}

run_tests "$@"
