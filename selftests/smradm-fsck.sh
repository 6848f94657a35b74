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

# Usage: used_disk [SERVED_DISK_ARGUMENT...]
# Sets PLACES to "SECTOR LENGTH" of the two log mirrors, and then of the two superblocks.
used_disk() {
	allow_io_errors
	served_disk "$@"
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

# Zeros in the image what smradm has just said is lost, and sets LOST to its length.
forget_the_lost() {
	local rest=$SAID first last
	LOST=0
	while [[ $rest =~ sectors\ ([0-9]+)\ to\ ([0-9]+)(.*) ]]; do
		first=${BASH_REMATCH[1]} last=${BASH_REMATCH[2]} rest=${BASH_REMATCH[3]}
		forget "$first" $((last - first + 1))
		LOST=$((LOST + last - first + 1))
	done
}

test_export_reports_what_is_lost_and_saves_the_rest() {
	local zone
	used_disk
	zone=$(zones_in fu | sed -n 1p)
	drive unreadable $((zone + 1104)) 8
	says 'is sound' check "$DISK"
	exits 4 'sectors [0-9]+ to [0-9]+ of the volume \(4 KiB\) cannot be read' smradm check --data "$DISK"
	refuses '4 KiB could not be read' export "$DISK" exported
	forget_the_lost
	expect "sectors lost" $LOST -eq 8
	cmp exported image

	drive offline $((zone / ZONE))
	untouched exits 4 'data is lost from 1 zone.*backup' smradm repair "$DISK"
	refuses 'could not be read' export "$DISK" exported --force
	forget_the_lost
	expect "sectors lost" $LOST -le "$ZONE"
	cmp exported image
}

test_export_gives_up_when_the_disk_has_gone() {
	used_disk
	# The pipe holds the export up until the disk has died.
	exits 1 'incomplete.*has stopped answering' export_while drive fail read --count 1000000
	drive heal
}

export_while() {
	smradm export "$DISK" - | { read -rn 1 && "$@" && cat >/dev/null; }
}

test_stop_tells_of_a_last_commit_that_failed() {
	used_disk
	start
	drive fail write --count 1000
	says "the disk failed the last commit.*Stopped $NAME" stop "$NAME"
	[[ ! -e $VOLUME ]]
	drive heal
	export_matches
}

test_metadata_in_sequential_zones_is_mended() {
	[[ $LAYOUT != mucache ]] || use_layout eregion
	used_disk 0 20 --max-open 8 --max-active 8
	drive corrupt "${PLACES[0]% *}" 8
	drive corrupt $((${PLACES[0]% *} + ZONE)) 8
	damage 2
	says 'superblock.*log mirror.*Repaired.*is sound' repair "$DISK"
	says 'to stl-other' relabel "$DISK" stl-other
	NAME=stl-other export_matches
	format_refuses 'holds the smr-stl volume stl-other'
	format --force
	says 'is sound' check "$DISK"
}

run_tests "$@"
