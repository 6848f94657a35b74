#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A volume with its cache and its metadata on a second device.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: ssd NAME [ATTRIBUTE=VALUE]...
# Makes the ordinary disk /dev/stl-NAME.
ssd() {
	local DISK DISK_SYSFS ZONE FIRST_SEQUENTIAL CAPACITY NULL_DISK=${NULL_DISK%/*}/stl-$1
	null_disk zoned=0 size=8 "${@:2}"
}

SSD=/dev/stl-ssd
export MDADM_NO_UDEV=1

# Usage: on_ssd COMMAND...
on_ssd() {
	DISK=$SSD DISK_SYSFS=/sys/block/stl-ssd "$@"
}

all_writes() {
	local stats stat sum=0
	for stats in /sys/block/stl-*/stat; do
		read -ra stat <"$stats"
		sum=$((sum + stat[4]))
	done
	echo $sum
}

# Usage: partner_is_refused REASON_REGEX [DEVICE]
partner_is_refused() {
	local writes
	writes=$(all_writes)
	refused "$1" "$(CAPACITY=$MiB table ${2:+cache_dev "$2"})"
	expect "writes to any device" "$(all_writes)" -eq "$writes"
}

test_stress_on_a_disk_with_conventional_zones() {
	small_disk
	ssd ssd
	create_volume cache_dev $SSD
	survives_stress 200
	# The superblocks are at the ends of the conventional zones, and the shadow in the middle.
	local start length=$((3 * MiB - 4 * KiB))
	for start in $((4 * KiB)) $((5 * MiB)); do
		copy_range "$DISK" conventional $start $length iflag=direct
		stl-verify compare conventional zeros $start $length
	done
}

test_stress_on_a_disk_without_them_and_an_ssd_of_4_kib_sectors() {
	small_disk size=20 zone_nr_conv=0
	ssd ssd blocksize=4096 cache_size=2
	create_volume cache_dev $SSD
	expect "the block size" "$(blockdev --getss "$VOLUME")" -eq 4096
	survives_stress 200
}

test_stress_on_zns() {
	zns_disk
	expect "the limit on active zones" "$(<"$DISK_SYSFS/queue/max_active_zones")" -gt 0
	expect "the disk's capacity" $(($(blkzone capacity "$DISK"))) -lt "$(<"$DISK_SYSFS/size")"
	ssd ssd
	create_volume cache_dev $SSD
	survives_stress 200
}

test_stress_with_mucache() {
	written_for mucache
	small_disk size=20 zone_nr_conv=0
	ssd ssd
	create_volume cache_dev $SSD
	survives_stress 200
}

# The chunks of these devices have nothing to do with zones.
test_stress_with_a_striped_cache_device() {
	small_disk
	ssd left size=4
	ssd right size=4
	dmsetup create stl-stripes --table "0 $((8 * MiB)) striped 2 $((64 * KiB)) /dev/stl-left 0 /dev/stl-right 0"
	create_volume cache_dev /dev/mapper/stl-stripes
	survives_stress 150
}

test_stress_with_a_mirrored_cache_device_that_then_loses_a_half() {
	allow_log 'md/raid1:md0: (Disk failure|Operation continuing)'
	small_disk
	ssd left size=9
	ssd right size=9
	mdadm --create --quiet --run /dev/md0 --level 1 --raid-devices 2 --metadata 1.2 --bitmap none \
		--data-offset 1M --assume-clean /dev/stl-{left,right}
	afterwards 'remove_volumes && mdadm --stop --quiet /dev/md0'
	create_volume cache_dev /dev/md0
	survives_stress 150
	stress 30
	mdadm --quiet /dev/md0 --fail /dev/stl-left
	restart_volume
	check
}

test_a_device_that_cannot_become_a_partner_is_refused() {
	small_disk
	ssd ssd
	ssd tiny size=1
	ssd zoned zoned=1 size=44
	partner_is_refused /dev/missing /dev/missing
	partner_is_refused 'too small: cache device.*found 1m' /dev/stl-tiny
	partner_is_refused 'cache device: it is zoned' /dev/stl-zoned
	partner_is_refused 'named twice' "$DISK"
	on_ssd scribble $((MiB - 1)) 1
	partner_is_refused "cache device is not blank: sector $((MiB - 1))" $SSD
	mkfs.ext4 -q $SSD
	partner_is_refused 'cache device: it holds .*ext' $SSD
	mount --mkdir -o ro $SSD mnt
	partner_is_refused $SSD $SSD
}

test_only_its_own_partner_starts_a_volume() {
	local uuid='[0-9a-f-]{36}' other=$NULL_DISK-other
	ssd ssd
	ssd spare
	ssd short size=7
	small_disk
	create_volume cache_dev $SSD
	put 1001 3
	local own_table=$TABLE own_disk=$DISK

	NULL_DISK=$other small_disk
	partner_is_refused 'in use' $SSD
	remove_volume
	partner_is_refused "belongs to volume $uuid, and the disk is blank" $SSD
	DISK=$own_disk partner_is_refused "cache device of volume $uuid is missing"
	DISK=$own_disk partner_is_refused "no superblock of volume $uuid" /dev/stl-spare
	copy_range $SSD /dev/stl-short 0 $((7 * MiB)) iflag=direct oflag=direct
	DISK=$own_disk partner_is_refused 'size is 7m.*was 8m' /dev/stl-short

	create_volume cache_dev /dev/stl-spare
	remove_volume
	DISK=$own_disk partner_is_refused "belongs to volume $uuid, and the disk to $uuid" /dev/stl-spare

	TABLE=$own_table start_volume
	compare 0 "$MiB"
}

test_a_volume_formatted_without_a_partner_takes_none() {
	small_disk
	ssd ssd
	create_volume
	remove_volume
	partner_is_refused 'formatted without a cache device' $SSD
}

test_the_printed_table_reloads_under_load() {
	small_disk
	ssd ssd
	create_volume cache_dev $SSD
	TABLE=$(dmsetup table "$NAME")
	expect "the table" "$TABLE" '~' " cache_dev $(</sys/block/stl-ssd/dev)( |$)"
	start_stress
	dmsetup load "$NAME" --table "$TABLE"
	await_writes 30
	dmsetup resume "$NAME"
	await_writes 30
	stop_stress
	restart_volume
	expect "the table, again" "$(dmsetup table "$NAME")" = "$TABLE"
	check
}

hit_and_flush() {
	put 1002 1
	flush
	compare 1001 3
}

hits_leave_the_disk_alone() {
	small_disk cache_size=2
	ssd ssd cache_size=2
	create_volume cache_dev $SSD
	put 0 "$ZONE"
	put 1001 3
	# Only what is committed is overwritten in place.
	restart_volume
	local requests
	requests=$(disk_count requests)
	on_ssd disk_cost flushes hit_and_flush
	expect "flushes of the cache device" "$COST" -ge 1
	expect "requests to the disk" "$(disk_count requests)" -eq "$requests"
	expect_status write_hits=1 read_hits=1

	put "$ZONE" 8
	disk_cost flushes flush
	expect "flushes of the disk after an append" "$COST" -ge 1
}

test_a_hit_and_its_flush_leave_the_disk_alone() {
	hits_leave_the_disk_alone
}

test_a_hit_of_mucache_and_its_flush_leave_the_disk_alone() {
	written_for mucache
	hits_leave_the_disk_alone
}

has_health() {
	read_status
	expect "the health" "${STATUS[health]}" '~' "^($1)\$"
}

# Usage: survives_a_cut HEALTH_PATTERN
survives_a_cut() {
	start_stress
	eventually expect_status 'cleaning_cycles>=3'
	cut_disk
	stress_is_refused
	eventually has_health "$1"
	remove_volume
	restore_disk
	start_volume
	expect_status health=ok
	check
	drain
	check
}

test_the_disk_is_cut_away() {
	small_disk
	ssd ssd
	add_switch
	create_volume cache_dev $SSD
	# The journal is still written, so it fails only if cleaning goes on to use up the spares.
	survives_a_cut 'degraded|failed'
}

test_the_cache_device_is_cut_away() {
	small_disk
	ssd ssd
	on_ssd add_switch
	create_volume cache_dev "/dev/mapper/$SWITCH"
	survives_a_cut failed
}

run_tests "$@"
