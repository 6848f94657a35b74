#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# fio's own verification, through hundreds of cleaning cycles.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: random_writes_verify [OPTION...]
random_writes_verify() {
	local job=(--rw=randwrite --bsrange=512-1m --blockalign=512 --iodepth=32 --serialize_overlap=1
		--norandommap --io_size=128m)
	RING_ZONES=$(per_layout 0 6 10 0 20) null_disk size=138 zone_size=1 zone_nr_conv=9
	create_volume cache_size 6m "$@"
	expect "the volume's size" "$CAPACITY" -ge $((20 * 6 * MiB))

	run_fio "${job[@]}"
	expect_status health=ok
	! has_cache || expect_status "cleaning_cycles>=$(per_layout 200 200 200 100 100)"
	echo "${STATUS[cleaning_cycles]} cleaning cycles for ${STATUS[host_written_bytes]} bytes"
	restart_volume
	run_fio "${job[@]}" --verify_only
	expect_status writes=0 "host_read_bytes>=$((32 << 20))"
}

test_unaligned_random_writes_verify_before_and_after_a_restart() {
	random_writes_verify
}

test_a_few_hot_blocks_verify_while_their_zones_are_cleaned() {
	null_disk
	create_volume
	put 0 $((4 * ZONE))
	(while [[ ! -e finished ]]; do drain; done) &
	run_fio --rw=randrw --bsrange=512-64k --iodepth=16 --size=4m --loops=6 --verify_backlog=32
	touch finished
	wait $!
	expect_status health=ok
	! has_cache || expect_status 'cleaning_cycles>=4'
	compare $((4 * MiB)) $((4 * MiB))
}

run_tests "$@"
