#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The disk of `smrsim serve` is the drive model, and does as it is told.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

# Usage: complains REGEX COMMAND...
complains() {
	fails "${@:2}"
	expect "the complaint" "$(<failure)" '~' "$1"
}

# Usage: expect_queue ATTRIBUTE=VALUE...
expect_queue() {
	local setting
	for setting; do
		expect "${setting%%=*}" "$(<"$DISK_SYSFS/queue/${setting%%=*}")" = "${setting#*=}"
	done
}

# Usage: read_disk SECTOR LENGTH
read_disk() {
	dd if="$DISK" bs=$(($2 * 512)) count=1 skip=$(($1 * 512))B iflag=direct status=none
}

test_what_is_missing_is_named() {
	[[ ! -d /sys/module/ublk_drv ]] || rmmod ublk_drv
	complains 'modprobe ublk_drv' smrsim serve drive
	modprobe ublk_drv
	complains 'needs root' setpriv --reuid 65534 smrsim serve drive
	complains 'cannot listen at absent/drive' smrsim serve absent/drive
	complains 'no .smrsim serve. is listening' drive stats
	echo precious >file
	complains 'file exists' smrsim serve file
	expect "the file" "$(<file)" = precious
}

test_a_bad_flag_or_order_is_refused_with_its_cause() {
	complains 'possible values: hc620' smrsim serve drive --preset hc999
	complains 'power of two' smrsim serve drive --zone-size 3m
	complains 'up to the zone size' smrsim serve drive --zone-capacity 1g
	complains 'expected 512,' smrsim serve drive --block-size 520
	complains 'at least one sequential' smrsim serve drive --sequential 0
	complains "ublk's 65536" smrsim serve drive --preset hc680
	complains 'no more than --max-active' smrsim serve drive --max-open 4 --max-active 3
	served_disk
	complains 'sequential zone, 4 to 21' drive offline 22
	complains 'sequential zone, 4 to 21' drive read-only 0
	complains 'up to 2048' drive pointer 4 2049
	complains "within the drive's" drive corrupt $((22 * ZONE)) 1
	complains 'already on' drive power-on
	expect_drive faults -eq 0
}

test_the_kernel_sees_the_geometry() {
	serve --preset st8000
	expect_queue zoned=host-managed nr_zones=29808 chunk_sectors=$((256 * MiB)) fua=1 'write_cache=write back'
	expect_queue rotational=1 zoned_qd1_writes=1
	expect "the size" "$(<"$DISK_SYSFS/size")" -eq $((29808 * ZONE))
	drive quit

	served_disk 2 8 --block-size 4096 --zone-capacity 768k --max-open 2 --max-active 3
	expect_queue nr_zones=10 logical_block_size=4096 max_open_zones=2 max_active_zones=3 fua=0
	expect "the capacity" $(($(blkzone capacity "$DISK"))) -eq $((2 * MiB + 8 * 768 * KiB))
}

test_zones_can_be_managed() {
	served_disk
	scribble $((4 * ZONE)) 8
	scribble $((5 * ZONE)) 8
	blkzone close --offset $((5 * ZONE)) --count 1 "$DISK"
	blkzone open --offset $((6 * ZONE)) --count 1 "$DISK"
	blkzone finish --offset $((7 * ZONE)) --count 1 "$DISK"
	expect "the zones" "$(zones_in oi) $(zones_in cl) $(zones_in oe) $(zones_in fu)" = \
		"$((4 * ZONE)) $((5 * ZONE)) $((6 * ZONE)) $((7 * ZONE))"
	blkzone reset "$DISK"
	expect "empty zones" "$(zones_in em | wc -l)" -eq 18
	expect_drive writes -eq 2 written_bytes -eq 8192 resets -eq 4
}

test_a_cut_loses_what_was_not_flushed_and_the_kernel_forgets_it_too() {
	served_disk
	allow_io_errors
	head -c 4096 /dev/urandom >block
	scribble $((4 * ZONE)) 8 block
	sync "$DISK"
	scribble $((4 * ZONE + 8)) 8
	scribble 0 8

	drive cut --keep nothing
	fails read_disk 0 8
	power_on
	read_disk 0 8 | cmp --bytes=4096 - /dev/zero
	read_disk $((4 * ZONE)) 8 | cmp - block
	scribble $((4 * ZONE + 8)) 8
}

test_the_power_stays_off_while_the_disk_is_claimed() {
	served_disk
	add_switch
	drive cut
	complains 'is in use' drive power-on
	expect_drive powered -eq 0
}

test_sectors_go_bad_on_command() {
	served_disk
	allow_io_errors
	drive unreadable 8 1
	drive corrupt 16 1
	fails read_disk 8 1
	read_disk 16 1 >sector
	fails cmp --bytes=512 sector /dev/zero
	drive heal
	read_disk 8 1 | cmp --bytes=512 - /dev/zero
}

# Usage: read_at_depth [REQUESTS]
read_at_depth() {
	fio --name=reads --filename="$DISK" --direct=1 --ioengine=libaio --rw=randread --size=4m \
		--iodepth=16 --iodepth_batch=16 --number_ios="${1:-64}" --output=fio.log
}

test_requests_complete_out_of_order_unless_told_not_to() {
	served_disk
	read_at_depth
	expect_drive deepest_queue -ge 2 reordered -ge 1
	drive quit
	served_disk 4 18 --in-order
	read_at_depth
	expect_drive deepest_queue -ge 2 reordered -eq 0
}

# A busy machine can only make this take longer.
test_in_real_time_no_request_is_quicker_than_the_model() {
	served_disk 4 18 --real-time
	local began=${EPOCHREALTIME/./}
	read_at_depth 400
	expect_drive busy_ms -ge 1500 busy_ms -le $(((${EPOCHREALTIME/./} - began) / 1000))
}

test_a_broken_rule_is_counted_and_fails_the_server() {
	served_disk 2>server.log
	read_disk $((4 * ZONE)) 8 >/dev/null
	expect_drive violations -eq 1
	complains 'Read at disk sector 8192 .*BeyondPointer' remove_disks
}

test_a_signal_removes_the_disk_and_the_socket() {
	modprobe ublk_drv
	smrsim serve drive --sequential 8 >path &
	eventually test -s path
	[[ -b $(<path) ]]
	kill $!
	wait $!
	[[ ! -e $(<path) && ! -e drive ]]
}

run_tests "$@"
