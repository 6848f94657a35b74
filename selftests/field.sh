#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What disks do in the field: come up with no size, lose it, drop off the bus,
# and carry the signatures of an earlier life.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

# REPORT ZONES is aborted from now on, and a rescan finds that out.
lose_size() {
	allow_io_errors
	allow_log 'REPORT ZONES|sd [0-9:]+|device-mapper: (table|ioctl):'
	inject_scsi_error '2 1 0x95 0 0 2 0xb 0 0'
	echo 1 >"$DISK_SYSFS/device/rescan"
	expect "the disk's size" "$(<"$DISK_SYSFS/size")" -eq 0
}

heal() {
	inject_scsi_error '- 2 0x95'
}

test_a_disk_with_no_size_is_called_that_and_is_waited_for() {
	scsi_disk
	format
	use_volume
	TABLE=$(smradm table "$DISK")
	stop
	lose_size
	refuses 'has no size.*smradm wait' start "$DISK"
	says "$DISK has no size" list
	refuses 'has no size' info "$DISK"
	format_refuses 'has no size' --force
	exits 8 'has no size' smradm check "$DISK"
	refused 'has no size' "$TABLE"

	smradm wait "$DISK" >waited &
	eventually grep -q 'has no size' waited
	local events
	events=$(</sys/kernel/uevent_seqnum)
	heal
	wait $!
	expect "what it said" "$(<waited)" '~' 'is ready'
	expect "events" "$(</sys/kernel/uevent_seqnum)" -gt "$events"
	start
	compare 0 $((5 * ZONE))
}

test_the_wait_ends_when_the_disk_goes() {
	scsi_disk
	lose_size
	smradm wait "$DISK" >waited &
	eventually grep -q 'has no size' waited
	echo 1 >"$DISK_SYSFS/device/delete"
	wait $!
	expect "what it said" "$(<waited)" '~' 'has gone'
}

test_a_rescan_that_fails_under_a_volume_loses_nothing() {
	scsi_disk
	format
	use_volume
	flush
	lose_size
	expect_status health=failed devices_missing=1
	fails get 0 8
	fails dd if=/dev/zero of="$VOLUME" bs=4k count=1 seek=$((CAPACITY / 8 - 1)) oflag=direct,sync
	if [[ $LAYOUT == mucache ]]; then
		# It may first warn that the failed write was not committed.
		says "Stopped $NAME" stop "$NAME"
	else
		stop
	fi
	heal
	says 'is ready' wait "$DISK"
	start
	expect_status health=ok devices_missing=0
	compare 0 $((5 * ZONE))
}

test_an_idle_volume_says_that_its_disk_is_gone() {
	scsi_disk
	format
	start
	says "smr_stl_devices_missing\{name=\"$NAME\"\} 0" status --prometheus
	allow_io_errors
	echo 1 >"$DISK_SYSFS/device/delete"
	expect_status health=failed devices_missing=1
	says 'Health +failed: 1 device gone.*Disk +gone' status "$NAME"
	says '"devices_missing": 1,.*"health": "failed"' status "$NAME" --json
	says "$NAME +running +failed" list
	says "smr_stl_health\{name=\"$NAME\",state=\"ok\"\} 0" status --prometheus
	said "smr_stl_devices_missing\{name=\"$NAME\"\} 1"
	says "Stopped $NAME" stop "$NAME"
}

test_so_it_does_of_its_cache_device() {
	only_for adaptive mucache
	small_disk
	ordinary_disk ssd
	format --cache-dev "$DISK-ssd"
	start
	allow_io_errors
	rmdir "$NULL_DISK-ssd"
	expect_status health=failed devices_missing=1
	says 'Health +failed: 1 device gone.*Cache device +gone' status "$NAME"
}

test_smradm_also_sees_a_disk_that_is_offline_or_gone_from_under_another_device() {
	scsi_disk
	add_switch
	format
	start
	allow_io_errors
	allow_log 'offline device'
	echo offline >"$DISK_SYSFS/device/state"
	says "$NAME +running +failed" list
	echo running >"$DISK_SYSFS/device/state"
	says "$NAME +running +ok" list
	echo 1 >"$DISK_SYSFS/device/delete"
	says "smr_stl_devices_missing\{name=\"$NAME\"\} 1" status --prometheus
}

watch_the_volume() {
	expect_status health=ok
	says 'smr_stl_health' status --prometheus
	says 'Health +ok' status --no-zones
	says "$NAME +running +ok .* $UUID" list
}

# SCSI counts every command, zone reports too.
test_status_metrics_and_the_list_ask_nothing_of_the_disk() {
	scsi_disk
	format
	TABLE=$(smradm table "$DISK")
	start_volume
	local commands
	commands=$(<"$DISK_SYSFS/device/iorequest_cnt")
	watch_the_volume
	expect "commands" "$(<"$DISK_SYSFS/device/iorequest_cnt")" = "$commands"
}

test_no_old_signature_outlives_a_format() {
	null_disk
	local size
	size=$(<"$DISK_SYSFS/size")
	truncate --size $((size * 512)) old
	mkfs.ext4 -q old
	sfdisk --quiet --label gpt --wipe never old <<<'start=2048' 2>/dev/null
	dd if=old of="$DISK" bs=1M oflag=direct status=none
	expect "signatures" "$(wipefs "$DISK")" '~' 'gpt.*gpt'
	format --force
	expect "signatures" "$(wipefs "$DISK")" = ''
	says 'ROLE=disk' probe "$DISK"
	start
	expect "signatures on the volume" "$(wipefs "$VOLUME")" = ''
}

run_tests "$@"
