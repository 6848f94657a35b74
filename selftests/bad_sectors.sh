#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A sector of data goes bad, or a power cut tears one. It costs that sector and no more.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

BAD=520

test_a_bad_sector_is_cleaned_around_and_healed_by_a_write() {
	needs_zones
	only_for adaptive mucache eregion sblock
	served_disk
	create_volume
	put 0 $((ZONE / 2))
	flush
	allow_io_errors
	drive unreadable $(($(zones_in 'oi|cl') + BAD)) 8
	put $((BAD + 9)) 3
	drain
	expect_status health=degraded cache_used=0 lost_sectors=8 lost_runs=1
	expect "the log" "$(new_log)" '~' "8 sectors of the volume are lost, the first at $BAD"

	restart_volume
	fails get "$BAD" 1
	compare 0 "$BAD"
	compare $((BAD + 8)) $((ZONE - BAD - 8))
	put "$BAD" 8
	restart_volume
	expect_status health=ok lost_sectors=0
	compare
}

# Usage: cut_with_bad_record BLOCK
# Flushes three records of one block, cuts the power, and spoils a block of the second: 0 is its
# first manifest, 1 its data. The log is in sequential zones, whose write pointer shows where.
cut_with_bad_record() {
	only_for adaptive eregion sblock
	served_disk 0 24 --block-size 4096
	create_volume
	local record head written
	for record in 0 1 2 3; do
		put $((BAD + 16 * record)) 8 conv=notrunc,fsync
	done
	read -r head written < <(blkzone report "$DISK" | awk '/\((oi|cl)\)/ { gsub(",", ""); last = $2 " " $8 } END { print last }')
	drive cut
	remove_volume
	forgive_the_cut
	power_on
	allow_io_errors
	drive unreadable $((head + written - 2 * 24 + 8 * $1)) 8
	start_volume
}

test_a_flushed_record_outlives_its_header() {
	cut_with_bad_record 0
	expect_status lost_sectors=0
	compare 0 "$ZONE"
}

test_recovery_goes_on_past_a_hole() {
	cut_with_bad_record 1
	expect_status health=degraded lost_sectors=8
	fails get $((BAD + 32)) 8
	compare 0 $((BAD + 32))
	compare $((BAD + 40)) 512
}

run_tests "$@"
