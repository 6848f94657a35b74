#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# vguard, caveat and strict-append, on a write-anywhere drive that destroys what
# shingling would.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

# Usage: shingled_disk LAYOUT
shingled_disk() {
	use_layout "$1"
	served_disk 4 4
}

# Usage: survives_a_cut_while_cleaning LAYOUT
survives_a_cut_while_cleaning() {
	shingled_disk "$1"
	create_volume
	start_stress
	cut_power_when cleaning=1 'cleaning_cycles>=4' health=ok
	stress_survives_the_cut
	run_fio --rw=randwrite --bsrange=512-128k --blockalign=512 --norandommap --iodepth=8 --serialize_overlap=1 --io_size=4m
	expect_status health=ok disk_errors=0 'cleaning_cycles>=1'
	expect_drive violations -eq 0
}

test_vguard() {
	survives_a_cut_while_cleaning vguard
}

test_caveat() {
	survives_a_cut_while_cleaning caveat
}

test_strict_append() {
	survives_a_cut_while_cleaning strict-append
}

test_a_wrong_geometry_shows_as_corruption() {
	shingled_disk vguard
	GEOMETRY=(band_tracks 1)
	create_volume
	put 0 "$MiB"
	put 8 8
	fails compare 0 "$MiB"
	expect "the complaint" "$(<failure)" '~' 'sector [0-9]+ differs'
}

# The drive takes requests that are in flight together in any order.
test_a_write_longer_than_a_request_does_not_destroy_itself() {
	shingled_disk caveat
	echo 16 >"$DISK_SYSFS/queue/max_sectors_kb"
	create_volume
	put 0 "$MiB"
	put 8 8
	compare 0 "$MiB"
}

test_smradm_formats_checks_and_exports_each() {
	local layout options
	for layout in vguard caveat strict-append; do
		shingled_disk $layout
		read -ra options < <(printf -- '--%s %s ' "${GEOMETRY[@]//_/-}"; echo)
		smradm format "$DISK" --layout $layout --unit "$UNIT" --name "$NAME" "${options[@]}" >/dev/null
		expect "the refusal" "$(smradm format "$DISK" --layout $layout --unit "$UNIT" "${options[@]}" 2>&1 || :)" \
			'~' "holds the smr-stl volume $NAME"
		smradm start "$DISK" >/dev/null
		CAPACITY=$(blockdev --getsz "$VOLUME")
		rm -f image
		put 1001 999
		expect "the status" "$(smradm status "$NAME")" '~' "$layout.*write-anywhere"
		smradm stop "$NAME" >/dev/null
		smradm check "$DISK" >/dev/null
		smradm export "$DISK" - 2>/dev/null >exported
		cmp --bytes $((2000 * 512)) exported image
		drive quit
	done
}

run_tests "$@"
