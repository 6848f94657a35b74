#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The checks that every test rests on can fail.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: with_own_log COMMAND...
# Keeps what COMMAND makes the kernel log from counting against this test.
with_own_log() {
	local WORK=$WORK/inner
	mkdir -p "$WORK"
	"$@"
	fails kernel_is_content
	rm -r "$WORK"
}

warn() {
	echo "<4>WARNING: a selftest made this up" >/dev/kmsg
}

has_logged() {
	expect "the log" "$(dmesg)" '~' "$1"
}

hang_a_task() {
	echo 1 >/proc/sys/kernel/hung_task_timeout_secs
	fsfreeze --freeze mnt
	touch mnt/file &
	eventually has_logged 'task touch.* blocked'
	fsfreeze --unfreeze mnt
	echo 60 >/proc/sys/kernel/hung_task_timeout_secs
	wait $!
}

failing_story() {
	expect "a missing number" "" -eq 0 || true
	expect one 1 -eq 2
	touch went-on
}

test_a_test_ends_at_its_first_failure() {
	local WORK=$WORK/inner status
	mkdir "$WORK"
	set +e
	trap - ERR
	supervise failing_story
	status=$?
	set -e
	expect "its status" $status -eq 1
	expect "its output" "$(<"$WORK/output")" '~' "missing number: found ''.*one: found '1'"
	[[ ! -e $WORK/went-on ]]
}

test_a_warning_is_noticed() {
	with_own_log warn
}

test_an_error_message_is_noticed() {
	with_own_log fails dmsetup create stl-other --table '0 8 smr-stl'
}

test_a_hung_task_is_noticed() {
	null_disk zoned=0
	mkfs.ext4 -q "$DISK"
	mount --mkdir "$DISK" mnt
	with_own_log hang_a_task
}

test_what_a_live_volume_holds_would_count_as_a_leak() {
	hc620_disk
	create_volume
	fails no_objects_are_left
	expect "the objects" "$(<failure)" '~' "\[$MODULE\]"
	fails no_resources_are_left "$RESOURCES"
	expect "the resources" "$(<failure)" '~' 'vmalloc.*slab bio-.*kworker'
	fails rmmod "$MODULE"
	allow_log "Module $MODULE is in use"
}

test_wrong_data_is_noticed() {
	null_disk
	create_volume
	stress 50
	put 1000 1
	compare 1000 1
	fails check
	expect "the complaint" "$(<failure)" '~' 'sector 1000 holds'
	forget 1000 1
	fails compare 1000 1
	expect "the complaint" "$(<failure)" '~' 'sector 1000 differs'
}

test_the_disks_rotate_and_a_cache_device_does_not() {
	local kind
	for kind in null_disk scsi_disk; do
		$kind
		create_volume
		expect "whether the $kind rotates" "$(<"$DISK_SYSFS/queue/rotational")" -eq 1
		expect "its limit of one write" "$(<"$DISK_SYSFS/queue/zoned_qd1_writes")" -eq 1
		remove_volume
	done
	NULL_DISK+=-ssd null_disk zoned=0
	expect "whether a cache device rotates" "$(<"$DISK_SYSFS/queue/rotational")" -eq 0
}

run_tests "$@"
