#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The drive loses power, and part of its cache, while a zone is being cleaned
# under a busy file system. Each time, the file system checks clean and every
# file that was synced is intact.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"
# shellcheck source=selftests/lib/power.sh
. "$SELFTESTS/lib/power.sh"

test_ext4_without_fua() {
	survives_cuts ext4 copy
}

test_ext4_with_fua_and_few_active_zones() {
	survives_cuts ext4 map --fua true --max-open "$FEW_OPEN" --max-active "$FEW_ACTIVE"
}

test_xfs_with_fua_and_few_active_zones() {
	survives_cuts xfs copy --fua true --max-open "$FEW_OPEN" --max-active "$FEW_ACTIVE"
}

test_xfs_without_fua() {
	survives_cuts xfs map
}

test_a_drive_that_ignores_flushes_is_caught() {
	# On a write-anywhere drive, the lost writes would wreck the file system as well.
	needs_zones
	prepare ext4 copy
	drive ignore-flushes
	start_writing
	drive cut --keep nothing
	power_cycle
	mount "$VOLUME" mnt
	ask check
	expect "the synced files" "$ANSWER" '~' '^lost .* is missing'
}

test_a_changed_or_shortened_file_is_caught() {
	start_files
	head -c 5000 /dev/zero | tee shadow/{changed,short,whole} mnt/{changed,whole} >mnt/short
	echo x | dd of=mnt/changed bs=1 seek=1030 conv=notrunc status=none
	truncate --size 4999 mnt/short
	ask check
	expect "the synced files" "$ANSWER" = \
		"lost changed has wrong data in the sector at byte 1024; short has 4999 bytes, expected 5000 to 5000"
}

run_tests "$@"
