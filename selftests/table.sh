#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Table lines, messages and status.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

test_device_mapper_loads_the_module_by_the_name_of_the_target() {
	rmmod "$MODULE"
	null_disk
	create_volume
	expect "users of the module" "$(<"/sys/module/$MODULE/refcnt")" -eq 1
}

test_a_bad_line_is_refused_with_its_cause() {
	null_disk
	local line="0 8192 smr-stl"
	refused 'too few' "$line"
	refused 'too few' "$line $LAYOUT $UNIT"
	refused "layout 'shingle'" "$line shingle $UNIT $DISK"
	refused '/dev/missing' "$line $LAYOUT $UNIT /dev/missing"

	local unit
	for unit in 0 -1 256q k 1.5m 99999999999999999999 18446744073709551615t; do
		refused "'$unit'" "$line $LAYOUT $unit $DISK"
	done

	line+=" $LAYOUT $UNIT $DISK"
	refused "option words '3'" "$line 3 $TUNABLE $USUAL"
	refused "option words '$TUNABLE'" "$line $TUNABLE $USUAL"
	refused "unknown option 'colour'" "$line 2 colour blue"
	refused "'$TUNABLE' needs a value" "$line 1 $TUNABLE"
	refused "$TUNABLE 'never'" "$line 2 $TUNABLE never"
	refused "'$TUNABLE' is given twice" "$line 4 $TUNABLE $USUAL $TUNABLE $USUAL"
	refused "unknown option" "$line 2 $(printf 'x%.0s' {1..2000}) 1"
	refused "" "$line 2 "$'\xff\xfe'" %s%n"
	expect "writes to the disk" "$(disk_count writes)" -eq 0
}

test_a_table_may_have_any_length_up_to_the_capacity() {
	null_disk
	find_capacity
	local capacity=$CAPACITY
	CAPACITY=$((capacity + 1))
	refused_untouched "capacity of $capacity sectors" "$(table)"

	CAPACITY=12345
	create_volume
	expect "the size" "$(blockdev --getsz "$VOLUME")" -eq 12345
	expect_status "capacity_sectors=$capacity"
	put 12000 345

	CAPACITY=$capacity
	dmsetup load "$NAME" --table "$(table)"
	dmsetup resume "$NAME"
	put $((capacity - 3)) 3
	compare
}

test_a_blank_disk_gives_up_spares_sooner_than_refuse_a_length() {
	only_for adaptive mucache eregion
	null_disk size=$((2 * 44))
	find_capacity streams 0
	local most=$CAPACITY
	find_capacity
	local usual=$CAPACITY
	expect "the spares for streams" $((most - usual)) -eq $((3 * ZONE))
	refused_untouched "capacity of $usual sectors" "$(CAPACITY=$((most + 1)) table)"

	CAPACITY=$((usual + ZONE + 1))
	create_volume
	expect_status "capacity_sectors=$((usual + 2 * ZONE))"
	put $((CAPACITY - 3)) 3
	restart_volume
	compare $((CAPACITY - 3)) 3
	remove_volume
	refused_untouched "capacity of $((usual + 2 * ZONE)) sectors" "$(CAPACITY=$most table)"
}

test_two_disks_may_share_a_table() {
	scsi_disk
	local first=$DISK
	null_disk
	find_capacity
	dmsetup create "$NAME" <<-EOF
		$(DISK=$first CAPACITY=1001 table)
		1001 $(table | cut -d ' ' -f 2-)
	EOF
	put 900 $((3 * MiB))
	put 20000 700
	compare 0 $((10 * MiB))

	remove_volume
	create_volume
	tail --bytes=+$((1001 * 512 + 1)) image >shifted
	mv shifted image
	compare 0 $((10 * MiB))
}

test_the_printed_table_loads_again() {
	null_disk
	create_volume "$TUNABLE" "$UNUSUAL"
	put 77 100
	TABLE=$(dmsetup table "$NAME")
	expect "the table" "$TABLE" '~' "^0 $CAPACITY smr-stl $LAYOUT .* $TUNABLE $UNUSUAL"
	restart_volume
	expect "the table, again" "$(dmsetup table "$NAME")" = "$TABLE"
	compare
}

test_loading_a_table_writes_nothing() {
	null_disk
	find_capacity
	dmsetup create "$NAME" --notable
	dmsetup load "$NAME" --table "$(table)"
	expect "the inactive status" "$(dmsetup status --inactive "$NAME")" '~' smr-stl
	remove_volume
	expect "writes to the disk" "$(disk_count writes)" -eq 0
}

test_status_counts_what_the_host_and_the_disk_did() {
	needs_zones
	null_disk
	create_volume
	expect_status health=ok mode=rw cache_used=0 'cache_total>=1' cleaning=0 cleaning_cycles=0 \
		reads=0 writes=0 zones_used=0 zones_free=$((18 + RING_ZONES)) zones_failed=0 disk_errors=0 'memory_bytes>=1'

	local read=$((STATUS[disk_read_bytes] - 512 * $(disk_count sectors_read)))
	put 1001 3
	put 1002 1
	compare 1000 8
	expect_status writes=2 host_written_bytes=2048 reads=1 host_read_bytes=4096

	drain
	eventually disk_bytes_agree "$read"
	restart_volume
	expect_status writes=0 host_written_bytes=0 cleaning_cycles=0 zones_used=1 zones_free=$((17 + RING_ZONES))
}

# Usage: disk_bytes_agree READ_OFFSET
disk_bytes_agree() {
	expect_status "disk_written_bytes=$((512 * $(disk_count sectors_written)))" \
		"disk_read_bytes=$((512 * $(disk_count sectors_read) + $1))"
}

test_an_unknown_message_is_refused() {
	null_disk
	create_volume
	put 1001 3
	refused_with drain dmsetup message "$NAME" 0 rinse
	refused_with drain dmsetup message "$NAME" 0 drain now
	refused_with 'wrong arguments' dmsetup message "$NAME" 0 scrub everything
	refused_with 'wrong arguments' dmsetup message "$NAME" 0 lost all
	expect_status health=ok cleaning_cycles=0
}

run_tests "$@"
