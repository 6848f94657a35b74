#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The drive dies, loses zones, fails requests and loses power under a running volume.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

# Sets WATCHER to a process that ends at the volume's next event.
watch_for_event() {
	local events
	events=$(event_count)
	dmsetup wait "$NAME" "$events" &
	WATCHER=$!
}

# Leaves half of the first home written, in the zone numbered HOME_ZONE.
half_written_home() {
	needs_zones
	served_disk
	create_volume
	put 0 $((ZONE / 2))
	flush
	HOME_ZONE=$(($(zones_in 'oi|cl') / ZONE))
	allow_io_errors
}

test_a_drive_that_dies_under_load_gives_errors_an_event_and_a_clean_removal() {
	served_disk
	create_volume
	start_stress
	eventually expect_status 'cleaning_cycles>=2' health=ok
	watch_for_event
	allow_io_errors

	drive die
	stress_is_refused
	wait "$WATCHER"
	eventually expect_status health=failed mode=ro
	fails put 1001 3
	remove_volume

	drive heal
	start_volume
	expect_status health=ok
	check
}

test_a_disk_that_is_unplugged_under_load_gives_errors_and_a_clean_removal() {
	served_disk
	create_volume
	start_stress
	eventually expect_status 'cleaning_cycles>=2' health=ok
	allow_io_errors

	drive quit
	stress_is_refused
	eventually expect_status health=failed mode=ro
	remove_volume
}

test_a_failed_flush_is_an_error_and_fails_the_volume() {
	half_written_home
	watch_for_event
	put 1001 3
	drive fail flush
	fails flush
	wait "$WATCHER"
	expect_status health=failed mode=ro
	restart_volume
	expect_status health=ok
	compare 0 1001
}

# A failed zone costs the write that finds it out, and at most two tries to reset it.
is_left_alone() {
	expect_drive faults -le 3
}

test_a_zone_that_turns_read_only_is_retired_and_keeps_its_data() {
	half_written_home
	watch_for_event
	drive read-only "$HOME_ZONE"
	put $((ZONE / 2)) 512
	wait "$WATCHER"
	vacate 0 $((ZONE / 2))
	drain
	eventually expect_status health=degraded mode=rw zones_failed=1
	expect "the log" "$(new_log)" '~' "zone $HOME_ZONE has failed and is retired"

	put 0 "$CAPACITY"
	put 1001 3
	drain
	is_left_alone
	restart_volume
	expect_status zones_failed=1
	compare
}

test_a_free_zone_that_goes_offline_is_retired_and_costs_nothing() {
	half_written_home
	watch_for_event
	drive offline $((HOME_ZONE + 1))
	put "$ZONE" $((CAPACITY - ZONE))
	wait "$WATCHER"
	drain
	expect_status health=degraded mode=rw zones_failed=1
	is_left_alone
	compare
}

test_a_zone_that_cannot_be_reset_is_retired() {
	half_written_home
	watch_for_event
	drive fail reset --count 2
	put 101 3
	drain
	wait "$WATCHER"
	eventually expect_status health=degraded mode=rw zones_failed=1
	put $((2 * ZONE)) $((2 * ZONE))
	compare
}

# Usage: written_in ZONE_NUMBER
written_in() {
	echo $(($(blkzone report --offset $(($1 * ZONE)) --count 1 "$DISK" | grep -oP 'wptr \K\w+')))
}

# The drive chooses how much of each failed write lands.
test_appends_that_fail_part_way_lose_nothing_even_in_a_power_cut() {
	only_for mucache eregion adaptive
	local home written torn=0
	served_disk
	create_volume
	allow_io_errors
	for home in {0..7}; do
		put $((home * ZONE)) 64 oflag=dsync
		drive fail write
		put $((home * ZONE + 64)) 512 oflag=dsync
		written=$(written_in $((FIRST_SEQUENTIAL / ZONE + home)))
		torn=$((torn + (written > 64 && written < 576)))
		((torn < 2)) || break
	done
	expect "writes that landed in part" $torn -ge 1
	put $((home * ZONE + 576)) 64 oflag=dsync
	eventually expect_status health=degraded mode=rw "disk_errors=$((home + 1))"
	compare

	drive cut --keep nothing
	remove_volume
	power_on
	start_volume
	compare
	put $((home * ZONE + 640)) "$ZONE"
	drain
	expect_status health=ok disk_errors=0
	compare
}

test_cleaning_whose_write_fails_part_way_loses_nothing() {
	half_written_home
	put 101 3 oflag=dsync
	drive fail write
	drain 2>/dev/null || drain
	expect_drive faults -eq 1
	eventually expect_status health=degraded mode=rw disk_errors=1 cache_used=0
	compare
	restart_volume
	compare
}

test_power_cuts_under_overlapping_requests_keep_every_promise() {
	local keep
	served_disk 4 18 --block-size 4096 --zone-capacity 768k
	create_volume
	for keep in nothing half everything; do
		start_stress
		eventually is_held_when cleaning=1 'cleaning_cycles>=3' health=ok
		new_log >/dev/null
		drive cut --keep $keep
		stress_survives_the_cut
	done
}

# A start that is slow at boot makes md assemble without the disk.
test_a_start_after_a_power_cut_asks_little_of_a_14_tb_drive() {
	needs_zones
	UNIT=${STL_UNIT:-$(per_layout 256k 1m 1m 256k)}
	serve --preset hc620
	create_volume
	start_stress
	await_writes 200
	cut_power_when health=ok
	stress_is_refused
	remove_volume
	forgive_the_cut
	power_on

	expect_drive
	local requests=${DRIVE[requests]} bytes=$((DRIVE[read_bytes] + DRIVE[written_bytes]))
	start_volume
	expect_drive
	requests=$((DRIVE[requests] - requests)) bytes=$((DRIVE[read_bytes] + DRIVE[written_bytes] - bytes))
	echo "starting: $requests disk requests, $((bytes >> 20)) MiB"
	expect "requests" $requests -le "$(per_layout 1000 1000 1500)"
	expect "MiB" $((bytes >> 20)) -le "$(per_layout 128 256 384 448)"
	check --written-only
}

run_tests "$@"
