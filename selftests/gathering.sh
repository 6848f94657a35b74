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

# Usage: stream_costs SIZE DEPTH
# Sets MOVED to the bytes that the drive moves for it, and BUSY to its modelled milliseconds.
stream_costs() {
	expect_drive
	MOVED=$((DRIVE[read_bytes] + DRIVE[written_bytes])) BUSY=${DRIVE[busy_ms]}
	run_fio --rw=write --bs="$1" --iodepth="$2" --size=$BYTES --do_verify=0 --end_fsync=1
	expect_drive
	MOVED=$((DRIVE[read_bytes] + DRIVE[written_bytes] - MOVED)) BUSY=$((DRIVE[busy_ms] - BUSY))
	echo "$1 at depth $2: $((100 * MOVED / BYTES))% of the bytes, in $BUSY modelled ms"
}

# Usage: gathers_a_stream LAYOUT
gathers_a_stream() {
	use_layout "$1"
	served_disk 4 18 --in-order
	create_volume
	put 0 $((BYTES / 512))
	flush
	local stream
	for stream in "$UNIT 1" '32k 1' '96k 8' '12k 8'; do
		stream_costs "${stream% *}" "${stream#* }"
		expect "bytes moved" "$MOVED" -le $((BYTES * 11 / 10))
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
