#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The machine suspends and hibernates while the volume is written and cleaned.
#
# The guest's root would not outlive a suspend of its device. So a second SCSI disk refuses to
# suspend, which turns the machine back after the volume's disk and before the root's.
#
# Guest: --memory 768M

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

ROUNDS=${STL_SLEEPS:-20}
TRACING=/sys/kernel/tracing

# Devices are suspended one at a time, the latest first.
disk_behind_one_that_stays_awake() {
	local adapters=/sys/bus/pseudo/drivers/scsi_debug opcode path
	small_scsi_disk per_host_store=1 ndelay=500000
	# Both forms of SYNCHRONIZE CACHE end in a hardware error.
	for opcode in 0x35 0x91; do
		inject_scsi_error "2 1 $opcode 0 0 2 0x4 0x44 0"
	done
	echo 1 >$adapters/add_host
	eventually compgen -G "$adapters/adapter1/host*/target*/*/block/*" >scsi
	read -r path <scsi
	use_disk "${path##*/}" 8 1
	echo 1 >"$DISK_SYSFS/queue/rotational"
	is_write_anywhere || echo 1 >"$DISK_SYSFS/queue/zoned_qd1_writes"
	# Many short commands, so that cleaning lasts.
	echo 16 >"$DISK_SYSFS/queue/max_sectors_kb"
	allow_log 'PM: |sd [0-9:]+ .*([Cc]ache|Sense|failed to)'
}

# Usage: set_until_the_end FILE VALUE USUAL
set_until_the_end() {
	echo "$2" >"$1"
	afterwards "echo $3 >$1"
}

# Usage: start_busy_volume PM_TEST DELAY_SECONDS
start_busy_volume() {
	disk_behind_one_that_stays_awake
	create_volume cache_size 2m
	set_until_the_end /sys/power/pm_test "$1" none
	set_until_the_end /sys/power/pm_async 0 1
	set_until_the_end /sys/power/sync_on_suspend 0 1
	set_until_the_end /sys/module/suspend/parameters/pm_test_delay "$2" 5
	set_until_the_end /sys/module/hibernate/parameters/pm_test_delay "$2" 5
	start_stress
	await_writes 30
	! has_cache || eventually expect_status 'cleaning_cycles>=1'
}

volume_is_intact() {
	await_writes 10
	stop_stress
	expect_status health=ok disk_errors=0
	restart_volume
	check
}

test_the_disk_suspends_at_any_moment() {
	local round stats=/sys/power/suspend_stats before
	start_busy_volume devices 0
	before=$(<$stats/failed_suspend)
	for ((round = 0; round < ROUNDS; round++)); do
		pause 0.05
		{ echo freeze >/sys/power/state; } 2>/dev/null || true
	done
	expect "suspends that got past the disk" $(($(<$stats/failed_suspend) - before)) -eq "$ROUNDS"
	volume_is_intact
}

# Prints how many bios the disk got before kernel threads had frozen, and how many while they were.
bios_around_the_freeze() {
	awk '/Freezing remaining freezable tasks completed/ { frozen = seen = 1 }
	     /Restarting (kernel threads|tasks)/ { frozen = 0 }
	     /block_bio_queue/ { count[frozen + 0]++ }
	     END { print count[0] + 0, seen ? count[1] + 0 : -1 }' $TRACING/trace
}

# What is written after the image has been taken would be unknown to the machine that wakes.
# The machine stays frozen for longer than the volume puts off a commit, or its idle cleaning.
test_nothing_reaches_the_disk_while_the_machine_hibernates() {
	local device awake frozen
	start_busy_volume freezer 6
	[[ -e $TRACING/trace ]] || mount -t tracefs tracefs $TRACING
	device=$(<"$DISK_SYSFS/dev")
	: >$TRACING/trace
	set_until_the_end $TRACING/events/block/block_bio_queue/filter "dev == $((${device%:*} << 20 | ${device#*:}))" 0
	set_until_the_end $TRACING/events/block/block_bio_queue/enable 1 0
	set_until_the_end $TRACING/events/printk/console/enable 1 0
	echo disk >/sys/power/state
	await_writes 10
	echo 0 >$TRACING/events/block/block_bio_queue/enable
	read -r awake frozen < <(bios_around_the_freeze)
	expect "bios while awake" "$awake" -gt 0
	expect "bios while frozen" "$frozen" -eq 0
	volume_is_intact
}

run_tests "$@"
