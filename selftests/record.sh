#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What the kernel's own tracers record is read back exactly, by the commands of traces.rst.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TRACING=/sys/kernel/tracing
# Filling a drive of 14 TB is slow under emulation.
SMALL=(--conventional 4 --sequential 60)

# Five writes of 8 KiB on two processors, a flush, and two reads of 4 KiB.
work() {
	taskset --cpu-list 0 dd if=/dev/zero of="$DISK" bs=8k count=2 seek=100 oflag=direct status=none
	taskset --cpu-list 1 dd if=/dev/zero of="$DISK" bs=8k count=3 seek=7 oflag=direct conv=fsync status=none
	dd if="$DISK" of=/dev/null bs=4k count=2 iflag=direct status=none
}

# Usage: is_that_work FORMAT COMMAND...
is_that_work() {
	local said
	said=$("${@:2}" "${SMALL[@]}" 2>&1)
	expect "what was read" "$said" '~' \
		"^8 requests, read as $1 .*: 8192 bytes .*read, 40960 bytes .*written, 1 flush; spans 835584 bytes"
}

# Usage: in_the_manual PROGRAM
# Sets COMMAND to the page's example.
in_the_manual() {
	read -ra COMMAND < <(sed -n "s|/dev/sdb|$DISK|; /^    $1 /p" "$SELFTESTS/../Documentation/traces.rst")
}

test_blktrace_records_a_workload_for_a_replay() {
	null_disk zoned=0 cache_size=8
	in_the_manual blktrace
	"${COMMAND[@]}" >blktrace.log &
	eventually grep -qx 1 "$DISK_SYSFS/trace/enable"
	# It has been set up by then, but may not have started.
	eventually test -e mine.blktrace.1
	pause 1
	work
	kill -TERM $!
	wait $!
	in_the_manual smrsim
	is_that_work blktrace "${COMMAND[@]}"

	blkparse mine >mine.txt
	is_that_work blkparse smrsim time mine.txt
}

test_so_does_ftrace() {
	local event=$TRACING/instances/record/events/block/block_rq_issue
	null_disk zoned=0 cache_size=8
	mountpoint --quiet $TRACING || mount -t tracefs tracefs $TRACING
	mkdir $TRACING/instances/record
	afterwards rmdir $TRACING/instances/record
	echo 1 >$event/enable
	work
	echo 0 >$event/enable
	cat $TRACING/instances/record/trace >mine.txt
	is_that_work ftrace smrsim time mine.txt --device "$(tr : , <"$DISK_SYSFS/dev")"
}

run_tests "$@"
