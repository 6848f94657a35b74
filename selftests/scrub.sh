#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Metadata that cannot be written or read, scrubs, and the list of lost sectors.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

# Leaves a running volume with one home in the zone at HOME_START, and a range in the log.
# Sets MIRRORS to where each mirror of the journal starts, and MIRROR_LENGTH.
used_volume() {
	written_for adaptive
	served_disk
	create_volume
	put 0 "$ZONE"
	put $((2 * ZONE + 1001)) 3
	flush
	HOME_START=$(zones_in fu)
	local numbers
	read -ra numbers < <(smradm status --json "$NAME" | tr -d ' \n' |
		grep -oP '"log_mirrors":\[.*?\]' | grep -oE '[0-9]+' | xargs)
	MIRRORS=("${numbers[0]}" "${numbers[2]}") MIRROR_LENGTH=${numbers[1]}
	allow_io_errors
}

# Usage: spoil_mirror FAULT MIRROR
spoil_mirror() {
	local half=$((MIRROR_LENGTH / 2))
	drive "$1" "${MIRRORS[$2]}" $half
	drive "$1" $((MIRRORS[$2] + half)) $half
}

has_moved_home() {
	local full
	full=$(zones_in fu)
	[[ $full =~ ^[0-9]+$ && $full != "$HOME_START" ]] && HOME_START=$full
}

message() {
	dmsetup message "$NAME" 0 "$@"
}

test_an_unwritable_mirror_degrades_the_volume_and_never_passes_for_the_journal() {
	used_volume
	spoil_mirror unwritable 0
	put "$ZONE" 64 oflag=dsync
	expect_status health=degraded mode=rw bad_mirrors=1
	expect "the log" "$(new_log)" '~' 'one copy of the journal cannot be written'
	says 'Metadata +1 bad journal mirror' status "$NAME"
	exits 4 '1 bad journal mirror, which' smradm scrub "$NAME"

	restart_volume
	expect_status health=degraded mode=rw bad_mirrors=1
	compare "$ZONE" 64
	remove_volume
	spoil_mirror corrupt 1
	refused 'damaged' "$TABLE"
}

test_a_scrub_mends_each_copy_from_the_other() {
	used_volume
	says 'both copies are good' scrub "$NAME"
	expect_status health=ok scrub=done scrubs=1 checkpoints=1
	drive unreadable 0 1
	drive corrupt $((MIRRORS[1] + MIRROR_LENGTH / 2)) 1
	exits 1 '2 bad blocks found and mended' smradm scrub --all
	says 'both copies are good' scrub "$NAME"

	remove_volume
	spoil_mirror corrupt 0
	drive corrupt $((FIRST_SEQUENTIAL - 8)) 8
	start_volume --readonly
	compare $((2 * ZONE)) 1024
	expect_drive
	exits 4 'bad journal mirror and 1 bad superblock. The volume is read-only' smradm scrub "$NAME" --data
	expect_drive written_bytes -eq "${DRIVE[written_bytes]}"
}

test_a_scrub_of_the_data_lists_what_is_lost() {
	used_volume
	drive unreadable $((HOME_START + 100)) 2
	drive unreadable $((HOME_START + 900)) 1
	exits 4 'Lost: 3 sectors in 2 runs: 100\+2, 900\+1' smradm scrub "$NAME" --data
	expect "the list" "$(message lost)" = $'100 2\n900 1'
	expect "the list" "$(message lost 102)" = '900 1'
	says 'Lost +3 sectors in 2 runs: 100\+2, 900\+1' status "$NAME" --no-zones
	says 'smr_stl_lost_run_sectors\{[^}]*sector="100"\} 2' status --prometheus
	fails get 100 1
	put 96 8
	put 896 8
	says 'Data: all of it can be read' scrub "$NAME" --data
	expect "the list" "$(message lost)" = ''

	# More runs than one answer holds.
	eventually has_moved_home
	drive unreadable $((HOME_START + 1024)) 129
	exits 4 '129 sectors in 1 run' smradm scrub "$NAME" --data
	fio --name=split --filename="$VOLUME" --direct=1 --rw=write:512 --bs=512 \
		--offset=$((1025 * 512)) --number_ios=64 >/dev/null
	expect "the first page" "$(message lost | tail -n 2)" = $'1150 1\nnext 1151'
	expect "runs in the JSON" "$(smradm status --json --no-zones "$NAME" | grep -c '"sector"')" -eq 65
}

test_a_message_or_a_suspend_ends_a_scrub() {
	used_volume
	drive hold
	message scrub data
	refused_with 'already running' message scrub
	expect_status scrub=metadata
	message scrub cancel
	expect_status scrub=cancelled scrubs=1

	message scrub data
	dmsetup suspend --nolockfs "$NAME" &
	drive release
	wait $!
	exits 8 'is suspended' smradm scrub "$NAME"
	read_status
	expect "the scrub" "${STATUS[scrub]}" '~' '^(cancelled|done)$'
	dmsetup resume "$NAME"
	says 'is not being scrubbed' scrub "$NAME" --cancel
	says 'both copies are good' scrub "$NAME"
}

test_an_attach_that_only_the_new_device_has_seen_is_run_again() {
	written_for adaptive
	local after old=/dev/stl-disk-old new=/dev/stl-disk-new
	served_disk 8
	ordinary_disk old
	ordinary_disk new
	afterwards "remove_volumes; rmdir $NULL_DISK-old $NULL_DISK-new"
	format --cache-dev $old
	use_volume
	says Drained drain "$NAME"
	stop
	echo 0 >"$NULL_DISK-old/power"
	allow_io_errors
	dd if="$DISK" of=conventional bs=512 count="$FIRST_SEQUENTIAL" iflag=direct status=none
	for ((after = 0; ; after++)); do
		drive fail write --after $after --count 1000
		exits 1 'writing the metadata' smradm cache attach "$DISK" $new --force
		drive heal
		# A write that failed may have landed.
		dd if=conventional of="$DISK" bs=1M oflag=direct status=none
		! smradm probe $new >/dev/null || break
	done
	says "now has a cache" cache attach "$DISK" $new --force
	start
	compare 0 $((5 * ZONE))
}

run_tests "$@"
