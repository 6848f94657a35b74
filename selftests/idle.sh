#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Left alone, a volume makes room and then leaves the disk and the processor in peace.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TRACING=/sys/kernel/tracing
# Longer than any delay after which the target has work to do.
QUIET_SECONDS=8

# Prints the clock ticks that kernel threads have used.
kernel_ticks() {
	cat /proc/[0-9]*/stat 2>/dev/null | awk '$4 == 2 { ticks += $15 } END { print ticks }'
}

# Usage: count_work COMMAND...
# Sets WORK_ITEMS to how many of the module's work items started during COMMAND.
count_work() {
	mountpoint --quiet $TRACING || mount -t tracefs tracefs $TRACING
	: >$TRACING/trace
	echo 1 >$TRACING/events/workqueue/workqueue_execute_start/enable
	"$@"
	echo 0 >$TRACING/events/workqueue/workqueue_execute_start/enable
	WORK_ITEMS=$(grep -c "$MODULE" $TRACING/trace || true)
}

is_quiet() {
	local ticks
	ticks=$(kernel_ticks)
	disk_cost requests count_work sleep $QUIET_SECONDS
	expect "disk requests" "$COST" -eq 0 && expect "work items" "$WORK_ITEMS" -eq 0 &&
		expect "ticks of kernel threads" $(($(kernel_ticks) - ticks)) -lt $((QUIET_SECONDS * 25))
}

test_an_empty_volume_is_quiet() {
	null_disk
	count_work create_volume
	expect "work items to start it" "$WORK_ITEMS" -ge 1
	eventually is_quiet
}

test_a_full_volume_makes_room_and_goes_quiet() {
	null_disk size=52 zone_nr_conv=8
	create_volume
	put 0 "$CAPACITY"
	run_fio --rw=randwrite --bs=256k --iodepth=8 --do_verify=0
	read_status
	local total=${STATUS[cache_total]}

	eventually is_quiet
	expect_status cleaning=0 "cache_used<=$((total - total / 4))" "cache_used>=$((total / 4))"
	run_fio --rw=randwrite --bs=256k --iodepth=8 --verify_only
}

test_a_volume_whose_disk_has_died_is_quiet() {
	null_disk
	add_switch
	create_volume
	start_stress
	eventually expect_status 'cleaning_cycles>=1'
	cut_disk
	stress_is_refused
	eventually is_quiet
}

run_tests "$@"
