#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A foreign, unsuitable or busy disk is refused with the cause, and not written to.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# The sizes of these disks are exact.
RING_ZONES=0

small_table() {
	CAPACITY=2048 table
}

test_a_disk_that_is_not_zoned() {
	needs_zones
	null_disk zoned=0
	refused_untouched 'not a host-managed zoned' "$(small_table)"
}

test_a_disk_with_too_few_sequential_zones() {
	needs_zones
	null_disk size=12
	refused_untouched 'sequential zones: found 2, need 3' "$(small_table)"
}

test_a_disk_with_data_in_its_first_mebibyte() {
	null_disk
	scribble $((MiB - 1)) 1
	refused_untouched "not blank: sector $((MiB - 1)) holds data" "$(small_table)"
}

test_a_disk_with_a_written_zone() {
	needs_zones
	null_disk
	scribble $((21 * ZONE)) 8
	refused_untouched 'not blank: sequential zone 21 is not empty' "$(small_table)"
}

test_a_disk_with_a_file_system() {
	null_disk
	truncate --size 4M ext4
	mkfs.ext4 -q ext4
	scribble 0 $((4 * MiB)) ext4
	refused_untouched 'not blank: .*ext' "$(small_table)"
}

test_a_disk_of_dm_zoned() {
	needs_zones
	null_disk size=4096 zone_size=128 zone_nr_conv=8
	dmzadm --format "$DISK" >/dev/null
	refused_untouched 'not blank: .*dm-zoned' "$(small_table)"
}

test_a_blank_disk_under_a_read_only_table() {
	null_disk
	refused_untouched 'blank.*read-only' "$(small_table)" --readonly
}

# Usage: moved_to_disk ATTRIBUTE=VALUE...
# Formats a disk, and copies its conventional zones to one of another shape.
moved_to_disk() {
	null_disk
	create_volume
	remove_volume
	copy_range "$DISK" conventional 0 "$FIRST_SEQUENTIAL" iflag=direct
	remove_disks
	null_disk "$@"
	copy_range conventional "$DISK" 0 $((8 * MiB)) oflag=direct
}

test_a_disk_that_has_shrunk() {
	moved_to_disk size=40
	refused_untouched 'size is 40m.*was 44m' "$(small_table)"
}

test_a_disk_whose_zones_have_changed() {
	needs_zones
	moved_to_disk zone_size=4 zone_nr_conv=2
	refused_untouched 'zone size is 4m.*was 2m' "$(small_table)"
}

test_a_disk_that_cannot_be_read() {
	null_disk
	add_switch
	cut_disk
	refused_untouched 'I/O error' "$(small_table)"
}

test_a_disk_that_another_volume_is_using() {
	null_disk
	create_volume
	put 1001 3
	refused 'in use' "$TABLE"
	mknod alias b $(($(stat --format 0x%t "$DISK"))) $(($(stat --format 0x%T "$DISK")))
	refused 'in use' "$(DISK=$PWD/alias table)"
	refused 'in use' "$TABLE" --readonly
	dmsetup suspend "$NAME"
	refused 'in use' "$TABLE"
	dmsetup resume "$NAME"
	compare

	remove_volume
	dmsetup create stl-other --table "$TABLE"
	VOLUME=/dev/mapper/stl-other compare
}

test_a_disk_named_twice_in_one_table() {
	null_disk
	small_table >lines
	small_table | sed 's/^0/2048/' >>lines
	refused_with '' dmsetup create stl-other lines
	expect "writes to the disk" "$(disk_count writes)" -eq 0
}

run_tests "$@"
