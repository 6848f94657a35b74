#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to the layout adaptive.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

use_layout adaptive

test_it_is_what_smradm_formats_unless_an_option_is_mucache_s() {
	small_disk
	expect "the answer" "$(smradm format "$DISK")" '~' ', adaptive, '
	expect "the answer" "$(smradm format "$DISK" --force --cleaning lru)" '~' ', mucache, '
}

test_a_write_and_its_flush_cost_one_request_for_it_and_its_header() {
	null_disk
	create_volume
	put 1001 3 oflag=dsync
	disk_cost sectors put 9001 3 oflag=dsync
	expect "sectors moved" "$COST" -eq 4
	compare
}

# Usage: rewrite_hot_blocks
rewrite_hot_blocks() {
	create_volume
	run_fio --rw=randwrite --bs=4k --iodepth=4 --offset=4k --size=64k --loops=20
}

test_hot_blocks_are_overwritten_in_place_unless_the_disk_rotates() {
	null_disk
	rewrite_hot_blocks
	expect_status 'write_hits>=160'
	remove_volume
	remove_disks
	null_disk rotational=1
	rewrite_hot_blocks
	expect_status write_hits=0
}

test_a_sequential_reader_gets_fragments_from_memory() {
	local at
	UNIT=16k
	null_disk rotational=1
	create_volume
	put 0 "$ZONE"
	for at in 1001 1500 2047 2901 4000; do
		put $at 9
	done
	compare 0 "$ZONE"
	# Every byte is right, though parts of each request come from the disk and parts do not.
	get 0 "$ZONE" | cmp - <(head -c $((ZONE * 512)) image)
}

test_scattered_writes_on_a_rotating_disk() {
	small_disk rotational=1
	create_volume cache_size 2m map_size 4k
	survives_stress 400
}

test_a_cache_device() {
	NULL_DISK+=-ssd null_disk zoned=0 size=4
	local ssd=$DISK
	small_disk zone_nr_conv=0
	create_volume cache_dev "$ssd"
	survives_stress 400
}

test_zns() {
	zns_disk
	create_volume
	survives_stress 400
}

run_tests "$@"
