#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A disk of 14 TB: memory, capacity, and what formatting, starting and mkfs ask of it.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

UNIT=${STL_UNIT:-$(per_layout 256k 1m 1m 256k)}

# Usage: fits_the_budget [OPTION...]
fits_the_budget() {
	hc620_disk
	create_volume "$@"
	local size with without
	size=$(<"$DISK_SYSFS/size")
	echo "capacity: $CAPACITY of $size sectors, $((CAPACITY * 10000 / size)) in 10000"
	expect "usable sectors in 1000" $((CAPACITY * 1000 / size)) -ge "$(per_layout 985 975 960 985)"

	stress 200
	# Started again, so that the disk's own memory is the same in both figures.
	restart_volume
	check --written-only
	read_status
	with=$(kernel_memory)
	remove_volume
	without=$(kernel_memory)
	echo "memory: $((with - without)) KiB by the kernel, $((STATUS[memory_bytes] / 1024)) by status"
	expect "memory in KiB" $((with - without)) -le $(($(per_layout 48 88 148 128) * 1024))
	expect "memory in KiB" $((with - without)) -ge $((STATUS[memory_bytes] / 1024 / 2))
}

test_memory_and_capacity() {
	fits_the_budget
}

test_memory_with_the_smallest_buckets() {
	written_for mucache
	UNIT=16k fits_the_budget
}

test_memory_with_promotion_by_mapping() {
	written_for mucache
	fits_the_budget promotion map
}

# Usage: costs_at_most WHAT REQUESTS MEBIBYTES COMMAND...
costs_at_most() {
	local requests
	requests=$(disk_count requests)
	disk_cost sectors "${@:4}"
	requests=$(($(disk_count requests) - requests))
	echo "$1: $requests disk requests, $((COST / MiB)) MiB"
	expect "requests for $1" "$requests" -le "$2"
	expect "MiB for $1" $((COST / MiB)) -le "$3"
}

test_formatting_starting_and_stopping_ask_little_of_the_disk() {
	hc620_disk
	costs_at_most formatting 50 8 create_volume
	put 1001 3
	put $((CAPACITY - 1001)) 3
	costs_at_most stopping 50 8 remove_volume
	costs_at_most starting 50 8 start_volume
	compare 0 "$MiB"
	compare $((CAPACITY - MiB)) "$MiB"
}

test_mkfs_ext4() {
	hc620_disk
	# On the debug kernel, mkfs may think for long enough to let idle work begin.
	if [[ $LAYOUT == adaptive && $(uname -r) == *-debug ]]; then create_volume idle_budget 0; else create_volume; fi
	costs_at_most mkfs.ext4 60000 512 mkfs.ext4 -q "$VOLUME"
	expect_status health=ok cleaning_cycles=0
}

test_mkfs_xfs() {
	hc620_disk
	create_volume
	costs_at_most mkfs.xfs 2000 128 mkfs.xfs -q "$VOLUME"
	expect_status health=ok cleaning_cycles=0
}

run_tests "$@"
