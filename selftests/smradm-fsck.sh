#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# smradm's check, repair and export on a damaged drive, whose rules it must keep.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

# Sets PLACES to "SECTOR LENGTH" of the two log mirrors, and then of the two superblocks.
used_disk() {
	allow_io_errors
	served_disk 4 14
	format
	use_volume
	stop
	mapfile -t PLACES < <(smradm info --json "$DISK" |
		awk -F '[ ,]+' '/"sector":/ { sector = $3 } /"sectors":/ { print sector, $3 }')
	expect "copies of the metadata" ${#PLACES[@]} -eq 4
}

# Usage: damage COPY [ORDER]
damage() {
	drive "${2:-corrupt}" "${PLACES[$1]% *}" "${PLACES[$1]#* }"
}

# Each damage would be fatal if the one before it had not been mended.
test_each_copy_is_found_bad_and_mended() {
	local copy
	used_disk
	untouched says "^$NAME is sound" repair "$DISK"
	for copy in 0 1 2 3; do
		damage $copy
		untouched exits 4 "^$NAME: the [a-z ]+ at sector ${PLACES[copy]% *} of $DISK is bad.$NAME is damaged" \
			smradm check "$DISK"
		says 'is bad.*Repair will.*Repaired.*is sound' repair "$DISK"
	done
	damage 0 unreadable
	damage 2 unreadable
	untouched exits 4 'superblock.*Repair will.*log mirror.*Repair will' smradm repair --dry-run "$DISK"
	untouched export_matches
	says 'is sound' repair "$DISK"
	start
	compare
}

test_damage_to_both_copies_is_left_as_it_is() {
	used_disk
	damage 0
	damage 1
	untouched exits 4 'damaged metadata.*cannot repair' smradm check "$DISK"
	untouched exits 4 'damaged metadata.*cannot repair' smradm repair "$DISK"
	refuses 'damaged metadata' export "$DISK" exported
	[[ ! -e exported ]]
	says 'Health +failed.*damaged metadata' info "$DISK"
	allow_log 'device-mapper: (table|ioctl):'
	refuses "cannot start $NAME: damaged metadata" start "$DISK"
	[[ ! -e $VOLUME ]]
}

test_a_repair_may_lose_power_at_any_write() {
	local writes
	used_disk
	for ((writes = 0; ; writes++)); do
		damage $((writes % 2))
		damage $((2 + writes % 2))
		drive fail write --after $writes --count 1000
		! smradm repair "$DISK" >/dev/null 2>&1 || break
		drive cut
		drive heal
		power_on
		says 'is sound' repair "$DISK"
		expect "interruptions" $writes -lt 40
	done
	drive heal
	echo "interrupted at each of $writes writes"
	expect_drive cuts -ge 3
	export_matches
}

test_export_reports_what_is_lost_and_saves_the_rest() {
	local zone lost
	used_disk
	start
	drain
	stop
	zone=$(zones_in fu | tail -n 1)
	drive unreadable $((zone + 80)) 8
	says 'is sound' check "$DISK"
	exits 4 'sectors ([0-9]+) to [0-9]+ of the volume \(4 KiB\) cannot be read' smradm check --data "$DISK"
	lost=${BASH_REMATCH[1]}
	refuses "sectors $lost to .*4 KiB could not be read" export "$DISK" exported
	forget "$lost" 8
	cmp exported image

	drive offline $((zone / ZONE))
	untouched exits 4 'data is lost from 1 zone.*backup' smradm repair "$DISK"
	refuses "sectors $((lost - 80)) to [0-9]+ of the volume .1 MiB" export "$DISK" exported --force
	forget $((lost - 80)) "$ZONE"
	cmp exported image
}

run_tests "$@"
