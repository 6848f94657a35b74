#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A stream of short writes costs the layouts that rewrite whole units no more than one of units.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

BYTES=$((6 << 20))

bytes_moved() {
	expect_drive
	echo $((DRIVE[read_bytes] + DRIVE[written_bytes]))
}

# Usage: gathers_a_stream LAYOUT
gathers_a_stream() {
	use_layout "$1"
	served_disk 4 18 --in-order
	create_volume
	put 0 $((BYTES / 512))
	flush
	local stream before
	for stream in "$UNIT 1" '32k 1' '96k 8' '12k 8'; do
		before=$(bytes_moved)
		run_fio --rw=write --bs="${stream% *}" --iodepth="${stream#* }" --size=$BYTES --do_verify=0 --end_fsync=1
		expect "bytes moved for '$stream'" $(($(bytes_moved) - before)) -le $((BYTES * 11 / 10))
	done
	restart_volume
	run_fio --rw=write --bs=12k --size=$BYTES --verify_only
}

test_sblock() {
	gathers_a_stream sblock
}

test_caveat() {
	gathers_a_stream caveat
}

test_strict_append() {
	gathers_a_stream strict-append
}

run_tests "$@"
