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

test_a_write_and_its_flush_cost_one_request_for_it_and_its_manifests() {
	null_disk
	create_volume
	put 1001 3 oflag=dsync
	local requests
	requests=$(disk_count requests)
	disk_cost sectors put 9001 3 oflag=dsync
	expect "sectors moved" "$COST" -eq 5
	expect "requests" $(($(disk_count requests) - requests)) -eq 1
	compare
}

# Usage: append_and_sync FIRST_BLOCK COUNT
append_and_sync() {
	put $(($1 * 8)) $(($2 * 8)) bs=4k oflag=dsync
}

test_appends_that_are_synced_cost_one_write_each_in_fresh_space() {
	null_disk
	create_volume
	append_and_sync 0 4
	read_status
	local records=${STATUS["log_records"]} appends=${STATUS["appends"]}
	append_and_sync 4 20
	expect_status "log_records=$((records + 20))" "appends=$appends"
	restart_volume
	compare
}

test_without_flushes_a_long_write_is_one_record_with_no_header() {
	UNIT=16k
	null_disk
	create_volume streams 0
	put 8 $((2 * ZONE - 8))
	read_status
	expect "records for 256 units" "${STATUS["log_records"]}" -lt 160
	restart_volume
	compare
}

# Usage: rewrite_hot_blocks
rewrite_hot_blocks() {
	create_volume
	run_fio --rw=randwrite --bs=4k --iodepth=4 --offset=4k --size=64k --loops=20
}

test_hot_blocks_are_overwritten_in_place_unless_the_disk_rotates() {
	null_disk rotational=0
	rewrite_hot_blocks
	expect_status 'write_hits>=160'
	remove_volume
	remove_disks
	null_disk
	rewrite_hot_blocks
	expect_status write_hits=0
}

# Reads a home in order, in two parts. The first ends with a fragment, and the second has three.
# Sets COST to the sectors that the second reads from the disk.
read_in_order() {
	get 0 2064 >found
	disk_cost sectors_read get 2064 $((ZONE - 2064)) >>found
	cmp found image
}

test_a_sequential_reader_gets_fragments_from_memory() {
	local at
	UNIT=16k
	null_disk
	create_volume
	put 0 "$ZONE"
	for at in 2901 2049 4000 3333; do
		put $at 9
	done
	read_in_order
	expect "sectors read from the disk" "$COST" -eq $((ZONE - 2064 - 3 * 9))

	remove_volume
	create_volume cache_media solid
	read_in_order
	expect "sectors read where nothing is read ahead" "$COST" -eq $((ZONE - 2064))
}

test_idle_time_merges_a_fragmented_home_within_its_budget() {
	null_disk
	local at budget=$((3 * ZONE))
	create_volume idle_budget $budget
	put 0 $((2 * ZONE))
	for at in 2901 2049 4000 3333 1001; do
		put $at 9
		put $((ZONE + at)) 9
	done
	put 501 9
	expect_status map_used=11 idle_bytes=0 "idle_budget_bytes=$((budget * 512))"
	pause 30
	eventually expect_status map_used=5 cleaning_cycles=1 "idle_bytes=$((2 * ZONE * 512))" \
		"idle_left_bytes=$((ZONE * 512))"
	compare
}

test_scattered_writes_with_a_small_map() {
	small_disk
	create_volume cache_size 2m map_size 4k
	survives_stress 400
}

test_a_solid_disk() {
	small_disk rotational=0
	create_volume
	survives_stress 400
}

test_zns() {
	zns_disk
	create_volume
	survives_stress 400
}

run_tests "$@"
