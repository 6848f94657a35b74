#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A volume with data gains a cache device, changes it, and loses it.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

SSD=/dev/stl-ssd

# Usage: ssd NAME
# Makes the ordinary disk /dev/stl-NAME.
ssd() {
	local DISK DISK_SYSFS ZONE FIRST_SEQUENTIAL CAPACITY NULL_DISK=${NULL_DISK%/*}/stl-$1
	null_disk zoned=0 size=8
}

# Leaves a running volume with data, and the disk SSD as its cache device.
volume_with_ssd() {
	only_for adaptive mucache
	small_disk
	ssd ssd
	format --cache-dev $SSD
	use_volume
}

kill_ssd() {
	echo 0 >"${NULL_DISK%/*}/stl-ssd/power"
}

test_a_cache_device_is_attached_replaced_and_detached() {
	only_for adaptive mucache
	small_disk
	ssd ssd
	ssd other
	format
	use_volume
	refuses "is in use" cache attach "$DISK" $SSD
	stop
	refuses "has no cache device" cache detach "$DISK"
	says "now has a cache of .* on $SSD" cache attach "$DISK" $SSD
	start
	put 2000 8
	stop

	mkswap --quiet /dev/stl-other
	refuses "holds .*swap.*--force" cache attach "$DISK" /dev/stl-other
	says "$SSD is free" cache attach "$DISK" /dev/stl-other --force
	exits 1 '^$' smradm probe $SSD
	start
	put 3000 8
	stop

	untouched says "Nothing was written" cache detach "$DISK" --dry-run
	says "in its conventional zones" cache detach "$DISK"
	start
	expect_status health=ok
	compare 0 $((6 * ZONE))
}

test_a_drained_cache_device_dies_and_nothing_is_lost() {
	volume_with_ssd
	says Drained drain "$NAME"
	stop
	kill_ssd
	refuses "is missing.*--force" cache detach "$DISK"
	says "nothing is lost" cache detach "$DISK" --force
	start
	expect_status health=ok
	compare 0 $((6 * ZONE))
}

test_a_cache_device_that_has_served_a_later_copy_of_the_disk_is_not_taken() {
	volume_with_ssd
	ssd other
	says Drained drain "$NAME"
	stop
	kill_ssd
	dd if="$DISK" of=conventional bs=512 count="$FIRST_SEQUENTIAL" iflag=direct status=none
	says "now has a cache" cache attach "$DISK" /dev/stl-other --force
	dd if=conventional of="$DISK" bs=1M oflag=direct status=none
	refuses "is part of $NAME already" cache attach "$DISK" /dev/stl-other --force
}

test_what_a_dead_cache_device_held_reads_as_errors() {
	volume_with_ssd
	says Drained drain "$NAME"
	put 1000 8
	stop
	kill_ssd
	says "Lost with the cache device: .* in 1 run.*sectors [0-9]+ to 10[0-9]+" cache detach "$DISK" --force
	start
	allow_io_errors
	expect_status health=degraded lost_runs=1
	fails get 1000 8
	compare 1024 $((5 * ZONE))
}

run_tests "$@"
