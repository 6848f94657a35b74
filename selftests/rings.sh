#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to the layouts that keep logs in sequential zones.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: works_on_zns LAYOUT
works_on_zns() {
	use_layout "$1"
	GEOMETRY=()
	zns_disk
	expect "the active zones" "$(<"$DISK_SYSFS/queue/max_active_zones")" -ge 1
	add_switch
	create_volume
	survives_stress 400

	start_stress
	await_writes 50
	cut_disk
	stress_is_refused
	remove_volume
	restore_disk
	start_volume
	expect_status health=ok
	check
}

test_eregion_on_zns() {
	works_on_zns eregion
}

test_sblock_on_zns() {
	works_on_zns sblock
}

test_strict_append_on_zns() {
	works_on_zns strict-append
}

test_more_sets_or_sections_than_active_zones_are_refused() {
	zns_disk
	CAPACITY=2048
	refused_untouched 'limit on active zones' "$(LAYOUT=eregion table sets 8)"
	refused_untouched 'limit on active zones' "$(LAYOUT=sblock table sections 4)"
	refused_untouched 'conventional zones.*eregion or sblock' "$(LAYOUT=mucache table)"
}

test_a_write_and_its_flush_cost_one_request_for_it_and_its_manifests() {
	use_layout eregion
	null_disk
	create_volume
	put 1001 3 oflag=dsync
	local requests
	requests=$(disk_count requests)
	disk_cost sectors put 9001 3 oflag=dsync
	expect "sectors moved" "$COST" -eq 5
	expect "requests" $(($(disk_count requests) - requests)) -eq 1
	expect_status log_records=2 map_used=2 promotions=0
	compare
}

test_writes_that_wait_together_share_a_record() {
	use_layout eregion
	null_disk irqmode=2 completion_nsec=50000000
	create_volume
	run_fio --rw=randwrite --bs=4k --iodepth=32 --io_size=512k
	expect_status writes=128 'log_records<=64'
}

test_sets_on_512e() {
	use_layout eregion
	small_scsi_disk physblk_exp=3
	create_volume sets 3 cache_size 3m
	survives_stress 200
}

test_without_a_cache_each_write_rewrites_its_home() {
	use_layout eregion
	small_disk
	create_volume cache_size 0
	put 0 $((2 * ZONE))
	put 1001 3
	put $((ZONE - 3)) 7
	zero 77 5
	expect_status cache_total=0 cleaning_cycles=4
	restart_volume
	compare
}

test_a_full_map_causes_cleaning() {
	use_layout eregion
	small_disk
	create_volume map_size 4k
	run_fio --rw=randwrite --bs=512 --iodepth=8 --io_size=128k
	expect_status health=ok map_total=163 'cleaning_cycles>=5'
}

test_whole_s_blocks_bypass_the_cache() {
	use_layout sblock
	small_disk
	create_volume
	run_fio --rw=randwrite --bs=256k --iodepth=8 --loops=2
	expect_status appends=128 log_records=0 cleaning_cycles=0 'defrag_bytes>=1'
}

test_every_destage_policy_with_two_sections() {
	use_layout sblock
	RING_ZONES=8 small_disk
	local policy
	for policy in tail most cache_tail; do
		create_volume sections 2 destage $policy
		stress 200
		expect_status health=ok 'cleaning_cycles>=2' 'defrag_bytes>=1'
		remove_volume
	done
	start_volume
	check
}

test_a_suspend_does_not_wait_for_a_drain_of_s_blocks() {
	use_layout sblock
	null_disk size=512 zone_size=64 zone_nr_conv=1 irqmode=2 completion_nsec=50000000
	create_volume
	run_fio --rw=write:252k --bs=4k --iodepth=32 --io_size=1m --do_verify=0
	allow_log 'smr-stl:.*interrupted'
	fails drain &
	eventually expect_status 'cleaning_cycles>=1'
	dmsetup suspend "$NAME"
	wait $!
	dmsetup resume "$NAME"
	expect_status 'map_used>=1'
}

run_tests "$@"
