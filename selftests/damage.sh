#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Damaged metadata, write pointers that disagree with it, and bad blocks and zones.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

BLOCK=$((4 * KiB))

# Leaves a stopped volume with four zones at home and two ranges in the cache.
used_disk() {
	allow_io_errors
	create_volume
	put 0 $((3 * ZONE + ZONE / 2))
	put 1001 3
	put $((5 * ZONE + 1001)) 500
	remove_volume
}

# The fourth, which comes before any zone of a cache.
half_written_zone() {
	zones_in 'oi|cl' | sed -n 1p
}

# Usage: damage_superblock COPY
damage_superblock() {
	local sector=$(($1 * SECOND_SUPERBLOCK))
	dd if="$DISK" of=superblock skip="$sector" count=1 iflag=direct status=none
	dd if=/dev/urandom of=superblock bs=16 seek=6 count=1 conv=notrunc status=none
	scribble "$sector" 1 superblock
}

# Usage: damage_log MIRROR
damage_log() {
	local length=$((512 * KiB))
	scribble $(($1 ? FIRST_SEQUENTIAL - BLOCK - length : MiB)) "$length"
}

# Usage: each_copy_is_mended DAMAGE_FUNCTION
# Each damage would be fatal if the one before it had not been mended.
each_copy_is_mended() {
	local copy
	null_disk
	used_disk
	for copy in 0 1 0; do
		"$1" $copy
		disk_cost writes read_only_start_finds_all
		expect "writes under a read-only table" "$COST" -eq 0
		start_volume
		expect_status health=ok
		remove_volume
	done
	read_only_start_finds_all
}

read_only_start_finds_all() {
	start_volume --readonly
	compare 0 $((6 * ZONE))
	remove_volume
}

test_either_superblock_may_be_damaged() {
	each_copy_is_mended damage_superblock
}

test_either_mirror_of_the_log_may_be_damaged() {
	each_copy_is_mended damage_log
}

test_damage_to_both_superblocks_is_refused() {
	null_disk
	used_disk
	damage_superblock 0
	damage_superblock 1
	refused_untouched 'damaged.*superblock' "$TABLE"
	scribble 0 "$BLOCK"
	scribble "$SECOND_SUPERBLOCK" "$BLOCK"
	refused_untouched 'not blank' "$TABLE"
}

test_damage_to_both_mirrors_is_refused() {
	null_disk
	used_disk
	damage_log 0
	damage_log 1
	refused_untouched 'damaged' "$TABLE"
}

test_an_unreadable_superblock_and_mirror_lose_nothing() {
	needs_zones
	null_disk
	used_disk
	set_disk "badblocks=+0-$((MiB + 512 * KiB - 1))"
	read_only_start_finds_all
}

test_write_pointers_ahead_of_the_metadata_are_harmless() {
	needs_zones
	null_disk
	used_disk
	local zone
	scribble $(($(half_written_zone) + ZONE / 2)) 64
	for zone in $(zones_in em); do
		scribble "$zone" 64
	done
	start_volume
	expect_status health=ok
	compare
	put $((3 * ZONE + ZONE / 2)) $((4 * ZONE))
	drain
	expect_status health=ok disk_errors=0
	compare
}

# SCSI reports no write pointer for conventional and full zones.
test_undefined_write_pointers_are_ignored() {
	needs_zones
	scsi_disk
	used_disk
	blkzone finish --offset "$FIRST_SEQUENTIAL" "$DISK"
	start_volume
	expect_status health=ok
	put $((3 * ZONE + ZONE / 2)) $((4 * ZONE))
	drain
	compare
}

only_the_fourth_zone_is_lost() {
	fails get $((3 * ZONE)) 8
	compare 0 $((3 * ZONE))
	compare $((4 * ZONE)) $((2 * ZONE))
}

test_a_write_pointer_behind_the_metadata_gives_errors_not_zeros() {
	needs_zones
	null_disk
	used_disk
	blkzone reset --offset "$(half_written_zone)" --count 1 "$DISK"
	start_volume
	expect_status health=degraded
	only_the_fourth_zone_is_lost
	restart_volume
	only_the_fourth_zone_is_lost

	put $((3 * ZONE)) "$ZONE"
	drain
	compare
}

test_an_offline_zone_loses_only_its_own_data() {
	needs_zones
	null_disk
	used_disk
	set_disk "zone_offline=$(half_written_zone)"
	start_volume
	expect_status health=degraded
	only_the_fourth_zone_is_lost

	put $((3 * ZONE)) "$ZONE"
	drain
	eventually expect_status zones_failed=1
	compare 0 $((6 * ZONE))
}

test_a_read_only_zone_keeps_its_data_and_is_replaced() {
	needs_zones
	null_disk
	used_disk
	set_disk "zone_readonly=$(half_written_zone)"
	start_volume
	compare
	put $((3 * ZONE + ZONE / 2)) 64
	vacate $((3 * ZONE)) $((ZONE / 2))
	drain
	eventually expect_status zones_failed=1
	restart_volume
	compare
}

test_an_append_that_fails_part_way_loses_nothing() {
	needs_zones
	null_disk badblocks_once=1 badblocks_partial_io=1
	used_disk
	start_volume
	local bad=$(($(half_written_zone) + ZONE / 2 + 64)) end=$((3 * ZONE + ZONE / 2))
	set_disk "badblocks=+$bad-$bad"
	# The volume may pass the error on, or write elsewhere.
	put "$end" 512 2>/dev/null || put "$end" 512
	put $((end + 512)) 512
	expect_status 'disk_errors>=1'
	compare
	drain
	restart_volume
	compare
}

test_cleaning_that_fails_part_way_loses_nothing() {
	needs_zones
	null_disk badblocks_once=1 badblocks_partial_io=1
	used_disk
	start_volume
	local zone
	for zone in $(zones_in em) $(($(half_written_zone) + ZONE / 2)); do
		set_disk "badblocks=+$((zone + 64))-$((zone + 64))"
	done
	drain 2>/dev/null || true
	expect_status 'disk_errors>=1'
	compare 0 $((6 * ZONE))

	set_disk "badblocks=-0-$(<"$DISK_SYSFS/size")"
	restart_volume
	drain
	compare
}

test_a_bad_block_at_home_never_turns_into_wrong_data() {
	needs_zones
	null_disk
	used_disk
	start_volume
	local bad=$(($(half_written_zone) + 8))
	set_disk "badblocks=+$bad-$bad"
	fails get $((3 * ZONE + 8)) 1
	put $((3 * ZONE + 1001)) 3
	drain 2>/dev/null || true
	fails get $((3 * ZONE + 8)) 1
	compare 0 $((3 * ZONE))
	compare $((3 * ZONE + 1001)) 3
}

run_tests "$@"
