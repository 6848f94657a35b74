#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The disk is cut away under a running volume. Every flushed write is there afterwards.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: cut_when CONDITION...
# The disk is held while the status is read, so the condition is true of the cut itself.
cut_when() {
	eventually is_held_at "$@"
	cut_disk
}

is_held_at() {
	hold_disk
	expect_status "$@" && return
	release_disk
	return 1
}

power_cycle() {
	remove_volume
	restore_disk
	start_volume "$@"
	expect_status health=ok
}

test_in_mid_write() {
	null_disk size=60 zone_nr_conv=12
	add_switch
	create_volume
	for _ in 1 2 3 4; do
		start_stress --span $((12 * MiB))
		await_writes 100
		cut_when "$(per_layout cleaning_cycles=0 health=ok health=ok)"
		stress_is_refused
		power_cycle
		check
	done
}

# Usage: cut_while_cleaning ROUNDS
cut_while_cleaning() {
	local round
	for ((round = 0; round < $1; round++)); do
		start_stress
		eventually expect_status 'cleaning_cycles>=5'
		cut_when cleaning=1
		stress_is_refused
		power_cycle
		check
	done
	drain
	expect_status health=ok cache_used=0
	check
}

test_in_mid_cleaning() {
	small_disk cache_size=4
	add_switch
	create_volume
	cut_while_cleaning 4
}

test_in_mid_cleaning_with_few_active_zones() {
	needs_zones
	small_disk zone_max_open="$FEW_OPEN" zone_max_active="$FEW_ACTIVE"
	add_switch
	create_volume
	cut_while_cleaning 2
}

test_in_mid_cleaning_on_scsi_512e() {
	small_scsi_disk physblk_exp=3
	add_switch
	create_promoting_volume map
	cut_while_cleaning 3
}

test_in_mid_drain() {
	needs_zones
	null_disk irqmode=2 completion_nsec=20000000
	add_switch
	create_volume
	put 0 $((8 * ZONE))
	local zone
	for zone in {0..7}; do
		put $((zone * ZONE + 1001)) 3
	done
	flush
	# These few S-blocks would be done with too soon.
	[[ $LAYOUT != sblock ]] || hold_disk
	fails drain &
	[[ $LAYOUT != sblock ]] || eventually expect_status cleaning=1
	cut_when cleaning=1
	wait $!
	power_cycle
	compare
	drain
	compare
}

cut_after_overwrites() {
	null_disk
	add_switch
	create_volume
	put 1001 3
	put 9001 3
	put 1002 5
	flush
	put 17001 1 oflag=dsync
	put 9002 1 oflag=dsync
	put $((8 * ZONE)) 64 oflag=dsync
	cut_disk
	power_cycle
	compare
}

test_after_an_overwrite_of_data_just_cached() {
	cut_after_overwrites
}

test_after_an_overwrite_of_data_just_promoted() {
	written_for mucache
	cut_after_overwrites
}

test_a_read_only_table_recovers_without_writing() {
	null_disk
	add_switch
	create_volume
	start_stress
	await_writes 100
	cut_disk
	stress_is_refused
	disk_cost writes power_cycle --readonly
	expect "writes to the disk" "$COST" -eq 0
	check
}

test_a_dead_disk_gives_errors_an_event_and_a_clean_removal() {
	null_disk
	add_switch
	create_volume
	put 0 "$ZONE"
	flush
	local events
	events=$(event_count)

	cut_disk
	fails get 0 8
	fails put 1001 3 oflag=dsync
	eventually expect_status health=failed 'disk_errors>=1'
	eventually has_more_events_than "$events"
	fails put $((2 * ZONE)) 8
	dmsetup suspend "$NAME"
	remove_volume
}

has_more_events_than() {
	expect "events" "$(event_count)" -gt "$1"
}

run_tests "$@"
