#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Left alone, a volume makes room and then leaves the disk and the processor in peace.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/quiet.sh
. "$SELFTESTS/lib/quiet.sh"

test_an_empty_volume_is_quiet() {
	null_disk
	tracing_work create_volume
	expect "work items to start it" "$(work_items)" -ge 1
	eventually is_quiet
}

test_a_full_volume_makes_room_and_goes_quiet() {
	needs_zones
	local bs
	bs=$(per_layout 256k 256k 128k)
	null_disk size=52 zone_nr_conv=8
	create_volume
	put 0 "$CAPACITY"
	run_fio --rw=randwrite --bs="$bs" --iodepth=8 --do_verify=0
	read_status
	local total=${STATUS[cache_total]}

	eventually is_quiet
	expect_status cleaning=0 "cache_used<=$((total - total / 4))"
	# The log of eregion is cleaned a zone at a time, and this one has two. Idle work may
	# empty that of adaptive.
	[[ $LAYOUT == @(eregion|adaptive) ]] || expect_status "cache_used>=$((total / 4))"
	run_fio --rw=randwrite --bs="$bs" --iodepth=8 --verify_only
}

test_a_volume_whose_disk_has_died_is_quiet() {
	null_disk
	add_switch
	create_volume
	start_stress
	eventually expect_status 'cleaning_cycles>=1'
	cut_disk
	stress_is_refused
	eventually is_quiet
}

run_tests "$@"
