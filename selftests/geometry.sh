#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Disks of every shape carry a volume.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

test_scsi_with_512_byte_sectors() {
	small_scsi_disk
	create_volume
	survives_stress
}

test_scsi_with_4_kib_sectors() {
	small_scsi_disk sector_size=4096
	create_volume
	expect "the block size" "$(blockdev --getss "$VOLUME")" -eq 4096
	survives_stress
}

test_a_runt_last_zone_is_left_alone() {
	needs_zones
	null_disk size=45 blocksize=4096
	create_volume
	expect "the capacity" "$CAPACITY" -eq $((16 * ZONE))
	put 0 "$CAPACITY"
	zero 0 "$CAPACITY"
	survives_stress
	expect "the last empty zone" "$(zones_in em | tail -n 1)" -eq $(((22 + RING_ZONES) * ZONE))
}

test_zones_with_less_capacity_than_size() {
	needs_zones
	null_disk size=56 zone_size=4 zone_capacity=3 zone_nr_conv=2
	create_volume
	expect "the capacity" "$CAPACITY" -eq $((10 * 3 * MiB))
	survives_stress
}

test_a_limit_of_two_open_zones() {
	needs_zones
	small_disk zone_max_open=2
	create_volume
	survives_stress
}

test_few_active_zones() {
	needs_zones
	small_disk zone_max_open="$FEW_OPEN" zone_max_active="$FEW_ACTIVE"
	create_volume
	survives_stress 1000
}

test_more_streams_than_active_zones() {
	needs_zones
	null_disk zone_max_open="$FEW_OPEN" zone_max_active="$FEW_ACTIVE"
	create_volume
	local offset zone
	for offset in 0 64; do
		for zone in {0..5}; do
			put $((zone * ZONE + offset)) 64
		done
		expect_status health=ok disk_errors=0
		restart_volume
	done
	drain
	expect_status health=ok disk_errors=0
	compare
}

test_a_disk_that_takes_only_short_requests() {
	small_disk max_sectors=56 virt_boundary=1 cache_size=4
	create_volume
	survives_stress 300
}

run_tests "$@"
