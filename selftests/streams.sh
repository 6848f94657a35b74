#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Streams overwrite a full volume without going through the cache.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: used_volume ZONES
used_volume() {
	only_for mucache eregion adaptive
	UNIT=16k
	small_disk
	create_volume streams 4
	put 0 $(($1 * ZONE))
}

test_two_streams_move_little_more_than_their_own_bytes() {
	used_volume 12
	disk_cost sectors two_streams
	expect "sectors moved" "$COST" -le $((12 * ZONE * 105 / 100))
	expect_status cache_used=0 fronts=0 cleaning_cycles=0
}

two_streams() {
	run_fio --rw=write --bs=64k --iodepth=4 --numjobs=2 --thread --size=6m --offset_increment=6m --do_verify=0
}

test_48_streams_take_turns_and_move_their_own_bytes() {
	only_for mucache eregion adaptive
	local part home
	UNIT=16k
	small_disk size=128
	create_volume streams 64
	put 0 $((48 * ZONE))
	for part in 0 1; do
		for ((home = 0; home < 48; home++)); do
			put $((home * ZONE + part * ZONE / 2)) $((ZONE / 2))
		done
		restart_volume
		expect_status fronts=$((48 - 48 * part)) cache_used=0
	done
	expect_status zones_used=48
	compare 0 $((48 * ZONE))
}

test_zeros_within_a_zone_go_past_the_cache() {
	used_volume 2
	zero $((ZONE / 4)) $((ZONE / 2))
	local fronts=1
	[[ $LAYOUT != adaptive ]] || fronts=0
	expect_status fronts=$fronts cache_used=0
	restart_volume
	compare
}

test_a_run_within_zones_leaves_a_gap_and_fills_it_later() {
	used_volume 4
	put $((ZONE / 4)) "$ZONE"
	put $((ZONE + ZONE / 4 + 64)) "$ZONE"
	expect_status fronts=3 cache_used=0 catch_up_bytes=0
	restart_volume
	put $((ZONE + ZONE / 4)) 64
	expect_status fronts=2 cache_used=0
	compare
	drain
	expect_status fronts=0 cleaning_cycles=2 zones_used=4
	compare
}

test_streams_0_sends_an_overwrite_through_the_cache() {
	used_volume 2
	remove_volume
	create_volume streams 0
	put 0 "$ZONE"
	expect_status fronts=0 appends=0 'cache_used>=64'
	compare
}

run_tests "$@"
