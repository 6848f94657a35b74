#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A 512e drive takes only whole physical blocks in its sequential zones. scsi_debug
# takes anything, so these tests read a trace of the requests that it is sent.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TRACE=tracing/instances/stl-alignment

# Usage: traced_disk [SCSI_DEBUG_PARAMETER=VALUE]...
traced_disk() {
	local major minor
	needs_zones
	small_scsi_disk physblk_exp=3 "$@"
	IFS=: read -r major minor <"$DISK_SYSFS/dev"
	mount --mkdir -t tracefs tracefs tracing
	afterwards umount tracing
	mkdir $TRACE
	afterwards rmdir $TRACE
	echo 4096 >$TRACE/buffer_size_kb
	echo 0 >$TRACE/options/context-info
	echo "dev == $((major << 20 | minor)) && rwbs ~ \"*W*\"" >$TRACE/events/block/block_rq_issue/filter
	echo 1 >$TRACE/events/block/block_rq_issue/enable
}

# Usage: writes_are_aligned COUNT
# The sequential zones have had at least so many, and the trace has missed none.
writes_are_aligned() {
	local written sectors count unaligned first
	written=$(disk_count sectors_written)
	# A line is "EVENT: MAJOR,MINOR FLAGS BYTES () SECTOR + LENGTH ...".
	read -r sectors count unaligned first < <(awk -v from="$FIRST_SEQUENTIAL" '
		$7 == "+" && $8 {
			sectors += $8
			if ($6 < from) next
			count++
			if (($6 % 8 || $8 % 8) && !unaligned++) first = $6 "+" $8
		}
		END { print sectors + 0, count + 0, unaligned + 0, first }' $TRACE/trace)
	echo "$count writes to sequential zones"
	expect "sectors in the trace" "$sectors" -ge "$written" &&
		expect "writes to sequential zones" "$count" -ge "$1" &&
		expect "unaligned writes, from $first on" "$unaligned" -eq 0
}

# Usage: keeps_to_whole_blocks [OPTION...]
keeps_to_whole_blocks() {
	create_volume "$@"
	expect "the block size" "$(blockdev --getss "$VOLUME")" -eq 512
	# Streams of odd writes: to empty homes, on after a restart, and over what they hold.
	put 0 $((13 * 200)) bs=$((13 * 512))
	restart_volume
	put $((13 * 200)) $((301 * 20)) bs=$((301 * 512))
	put 3 $((1001 * 7)) bs=$((1001 * 512))
	expect_status health=ok disk_errors=0
	compare
	zero 0 "$CAPACITY"
	survives_stress 300
	remove_volume
	writes_are_aligned 100
}

test_an_unaligned_start_or_length_is_noticed() {
	traced_disk
	scribble 1 3
	scribble "$FIRST_SEQUENTIAL" 8
	writes_are_aligned 1
	scribble $((FIRST_SEQUENTIAL + 8)) 3
	scribble $((FIRST_SEQUENTIAL + 11)) 8
	fails writes_are_aligned 3
	expect "the complaint" "$(<failure)" '~' "from $((FIRST_SEQUENTIAL + 8))\+3 on: found '2'"
}

test_streams_stress_and_cleaning() {
	traced_disk
	keeps_to_whole_blocks
}

test_with_the_log_and_the_metadata_in_sequential_zones() {
	only_for adaptive eregion sblock
	traced_disk dev_size_mb=32 zone_nr_conv=0
	keeps_to_whole_blocks
}

test_with_mucache_and_promotion_by_mapping() {
	written_for mucache
	traced_disk
	keeps_to_whole_blocks promotion map
}

run_tests "$@"
