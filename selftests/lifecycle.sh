#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Suspend, resume, reload, removal and read-only tables.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

test_suspending_under_load_loses_nothing() {
	small_disk
	create_volume
	start_stress
	for _ in 1 2 3; do
		await_writes 30
		dmsetup suspend "$NAME"
		disk_cost requests pause 0.3
		expect "requests while suspended" "$COST" -eq 0
		dmsetup resume "$NAME"
		await_writes 30
		dmsetup suspend --noflush "$NAME"
		dmsetup resume "$NAME"
	done
	stop_stress
	restart_volume
	check
}

test_writes_between_load_and_resume_are_kept() {
	small_disk
	create_volume
	start_stress
	local value
	for value in "$UNUSUAL" "$USUAL" "$UNUSUAL" "$USUAL"; do
		dmsetup load "$NAME" --table "$(table "$TUNABLE" "$value")"
		await_writes 60
		dmsetup resume "$NAME"
		expect "the table" "$(dmsetup table "$NAME")" '~' "$TUNABLE $value"
	done
	await_writes 30
	stop_stress
	check
	restart_volume
	check
}

test_a_refused_or_cleared_reload_leaves_the_volume_running() {
	small_disk
	create_volume
	start_stress
	await_writes 30
	refused_with capacity dmsetup load "$NAME" --table "$(CAPACITY=$((CAPACITY + 1)) table)"
	dmsetup load "$NAME" --table "$TABLE"
	dmsetup clear "$NAME"
	refused 'in use' "$TABLE"
	await_writes 30
	stop_stress
	check
}

test_a_read_only_table_reads_all_and_writes_nothing() {
	small_disk
	create_volume
	stress 200
	remove_volume
	local writes
	writes=$(disk_count writes)

	start_volume --readonly
	expect_status mode=ro health=ok
	! has_cache || expect_status 'cache_used>=1'
	check
	fails put 0 8
	fails discard 0 "$ZONE"
	refused_with read-only drain
	dmsetup suspend "$NAME"
	dmsetup resume "$NAME"
	remove_volume
	expect "writes to the disk" "$(disk_count writes)" -eq "$writes"
}

test_a_reload_turns_a_volume_read_only_and_back() {
	small_disk
	create_volume
	stress 100
	dmsetup load "$NAME" --readonly --table "$TABLE"
	dmsetup resume "$NAME"
	expect_status mode=ro
	check
	dmsetup load "$NAME" --table "$TABLE"
	dmsetup resume "$NAME"
	expect_status mode=rw
	stress 100
	check
}

# Leaves a zone of 64 MiB being cleaned, on a disk that takes 100 ms for each request.
start_long_cleaning() {
	only_for mucache eregion adaptive
	null_disk size=384 zone_size=64 zone_nr_conv=1 irqmode=2 completion_nsec=100000000 hw_queue_depth=2
	if [[ $LAYOUT == mucache ]]; then create_volume cache_size 1m; else create_volume map_size 4k; fi
	put $((ZONE - 8)) 8
	"$@" &
	eventually expect_status cleaning=1
}

# Fills the slots, or the extent map, to where cleaning starts.
overflow_cache() {
	if [[ $LAYOUT == mucache ]]; then put 1001 $((500 * KiB)); else fragments --do_verify=0; fi
}

# Usage: fragments FIO_OPTION...
# With the sector that is cached already, these leave 63 entries of the map free.
fragments() {
	read_status
	run_fio --rw=write:512 --bs=512 --offset=2m --iodepth=32 --io_size=$(((STATUS[map_total] - 64) * 512)) "$@"
}

test_removal_does_not_wait_for_cleaning() {
	start_long_cleaning overflow_cache
	wait $!
	disk_cost sectors_written remove_volume
	expect "sectors written meanwhile" "$COST" -le $((ZONE / 4))
	start_volume --readonly
	if [[ $LAYOUT == mucache ]]; then
		expect_status 'cache_used>=4'
	else
		expect_status "map_used=$((STATUS[map_total] - 63))"
		fragments --verify_only --io_size=$((99 * 512))
	fi
	compare 0 "$MiB"
	compare $((ZONE - 8)) 8
}

test_a_suspend_does_not_wait_for_a_drain() {
	allow_log 'smr-stl:.*interrupted'
	start_long_cleaning fails drain
	dmsetup suspend "$NAME"
	wait $!
	expect "sectors written" "$(disk_count sectors_written)" -lt "$ZONE"
	dmsetup resume "$NAME"
	expect_status cache_used=1
	compare $((ZONE - 8)) 8
}

test_starting_and_stopping_gives_all_memory_back() {
	small_disk
	create_volume
	stress 50
	restart_volume
	local before
	before=$(kernel_memory)
	for _ in {1..12}; do
		restart_volume
	done
	# Pages belong to no slab, so only their total can show that they leak.
	eventually memory_is_below $((before + 2048))
}

memory_is_below() {
	expect "the kernel's memory in KiB" "$(kernel_memory)" -lt "$1"
}

run_tests "$@"
