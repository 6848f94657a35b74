#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to μCache: buckets, promotion and the choice of a zone to clean.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

use_layout mucache
UNIT=256k
BUCKET=$((256 * KiB))

test_bucket_sizes_outside_the_range_are_refused() {
	null_disk
	CAPACITY=8192
	local unit
	for unit in 8k 8m 48k 33; do
		refused_untouched "bucket size '$unit'.*16k to 4m" "$(UNIT=$unit table)"
	done
}

test_a_disk_without_room_for_the_cache_is_refused() {
	null_disk zone_nr_conv=0
	CAPACITY=8192
	refused_untouched 'conventional zones' "$(table)"
	remove_disks
	null_disk
	CAPACITY=8192
	refused_untouched 'conventional zones.*found 8m' "$(table cache_size 1g)"
	refused_untouched 'cache_size' "$(table cache_size 4k)"
}

test_what_formatting_fixed_must_match_or_be_left_out() {
	null_disk
	UNIT=1m create_volume promotion map cache_size 3m
	expect_status cache_total=3 "capacity_sectors=$(((18 - 2) * ZONE))"
	put 1001 3
	remove_volume

	refused_untouched '256k.*1m' "$(table)"
	refused_untouched 'copy.*map' "$(UNIT=1m table promotion copy)"
	refused_untouched '2m.*3m' "$(UNIT=1m table cache_size 2m)"
	local unit
	for unit in 1M 1MiB 1024k 2048; do
		UNIT=$unit create_volume
		expect_status cache_total=3
		compare 1001 3
		remove_volume
	done
}

# Usage: reads_for SECTOR LENGTH
# Sets COST to the sectors that a write there reads from the disk.
reads_for() {
	disk_cost sectors_read put "$@"
}

test_promotion_by_copy_reads_home_only_when_it_must() {
	null_disk
	create_volume
	put 0 "$ZONE"
	reads_for $((BUCKET + 1)) 3
	expect "sectors read for part of a bucket" "$COST" -ge $((BUCKET - 8))
	expect "sectors read for part of a bucket" "$COST" -le "$BUCKET"
	reads_for $((3 * BUCKET)) "$BUCKET"
	expect "sectors read for a whole bucket" "$COST" -eq 0
	reads_for $((ZONE + BUCKET + 1)) 3
	expect "sectors read where home was never written" "$COST" -eq 0
	expect_status promotions=3 cache_used=3
	compare
}

test_promotion_by_mapping_copies_nothing() {
	null_disk
	create_volume promotion map
	put 0 "$ZONE"
	disk_cost sectors put $((BUCKET + 8)) 8
	expect "sectors moved" "$COST" -le 64
	put $((BUCKET + 101)) 3
	expect_status promotions=1 cache_used=1
	compare
	restart_volume
	compare
}

overwrite_and_flush() {
	put $((BUCKET + 100)) 5
	flush
}

test_a_hit_costs_the_disk_only_itself() {
	null_disk
	create_volume
	put $((BUCKET + 1)) 3
	restart_volume
	# The first write after a start may have to record that the volume is in use.
	overwrite_and_flush
	disk_cost sectors overwrite_and_flush
	expect "sectors moved by a write" "$COST" -eq 5
	disk_cost sectors compare $((BUCKET + 2)) 7
	expect "sectors moved by a read" "$COST" -eq 7
	expect_status promotions=0 writes=2 write_hits=2 reads=1 read_hits=1
}

test_many_promotions_are_in_flight_at_once() {
	null_disk irqmode=2 completion_nsec=300000000
	create_volume
	run_fio --rw=write:252k --bs=4k --offset=260k --iodepth=8 --io_size=32k &
	eventually has_writes_in_flight 4
	wait $!
	expect_status promotions=8
}

has_writes_in_flight() {
	local writes
	read -r _ writes <"$DISK_SYSFS/inflight"
	expect "writes in flight" "$writes" -ge "$1"
}

test_cleaning_writes_a_zone_once_and_moves_its_home() {
	null_disk
	create_volume
	put 0 "$ZONE"
	local home
	home=$(zones_in fu)
	put 1001 3
	put 3001 3
	disk_cost sectors drain
	expect "sectors moved" "$COST" -le $((2 * ZONE + ZONE / 8))
	expect_status cleaning_cycles=1 cache_used=0 zones_used=1
	expect "other full zones" "$(zones_in fu | grep -cvx "$home")" -eq 1
	compare
}

# Fills a cache of 20 buckets until it needs room. The oldest bucket is alone in
# its zone; the next eight share the second zone.
crowd_the_cache() {
	null_disk
	create_volume cache_size 5m streams 0 "$@"
	put $((BUCKET + 1)) 1
	put $((ZONE + 1)) $((ZONE - 1))
	local zone
	for zone in {2..11}; do
		put $((zone * ZONE + BUCKET + 1)) 1
	done
	eventually expect_status 'cleaning_cycles>=1' 'cache_used<=15' cleaning=0
}

# Usage: is_cached SECTOR
is_cached() {
	read_status
	compare "$1" 1
	expect_status "read_hits=$((STATUS[read_hits] + 1))"
}

test_cleaning_by_benefit_takes_the_zone_that_frees_most() {
	crowd_the_cache
	expect_status cleaning_cycles=1
	is_cached $((BUCKET + 1))
	fails is_cached $((ZONE + 1))
}

test_cleaning_by_lru_takes_the_zone_of_the_oldest_bucket() {
	crowd_the_cache cleaning lru
	fails is_cached $((BUCKET + 1))
	is_cached $((11 * ZONE + BUCKET + 1))
}

test_stress_with_buckets_of_16k() {
	small_disk size=22 zone_nr_conv=4
	UNIT=16k create_volume
	survives_stress
}

test_stress_with_buckets_of_4m() {
	null_disk size=72 zone_size=8 zone_nr_conv=2
	UNIT=4m create_volume
	survives_stress 100
}

test_stress_with_promotion_by_mapping() {
	small_disk
	create_volume promotion map
	survives_stress
}

test_stress_with_promotion_by_mapping_buckets_of_4m_and_4_kib_sectors() {
	null_disk size=72 zone_size=8 zone_nr_conv=2 blocksize=4096
	UNIT=4m create_volume promotion map
	survives_stress 100
}

test_stress_with_cleaning_by_lru() {
	small_disk
	create_volume cleaning lru
	survives_stress
}

test_stress_with_a_cache_of_one_bucket() {
	small_disk
	create_volume cache_size 256k
	survives_stress 100
}

# Prints a trace of 512-byte alignment with a hot spot in each zone.
generate_trace() {
	awk -v OFS=, -v seed="$SEED" -v zone="$ZONE" 'BEGIN {
		srand(seed)
		print "version,time,op,size,lbn"
		for (time = 0; time < 3000; time++) {
			lbn = int(rand() * 16) * zone + 1 + int(rand() ^ 4 * (zone - 200))
			print 1, time, rand() < 0.6 ? "2a" : "28", 512 * (1 + int(rand() ^ 3 * 136)), lbn
		}
	}'
}

# Prints how many buckets a trace writes to.
buckets_written() {
	awk -F, -v bucket="$BUCKET" '$3 == "2a" {
		seen[int($5 / bucket)]; seen[int(($5 + $4 / 512 - 1) / bucket)]
	} END { for (each in seen) count++; print count }' "$1"
}

test_a_replay_promotes_each_bucket_once_while_the_cache_holds_all() {
	null_disk size=84 zone_nr_conv=24
	create_volume
	generate_trace >trace
	stl-verify replay trace "$VOLUME" --journal journal
	local buckets
	buckets=$(buckets_written trace)
	expect_status "promotions=$buckets" "cache_used=$buckets" cleaning_cycles=0
	expect "writes that missed" $((STATUS[writes] - STATUS[write_hits])) -le "$buckets"
	restart_volume
	check
}

run_tests "$@"
