#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Which requests are joined, which are held back, and which never wait for which.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

SSD=/dev/stl-ssd
CGROUPS=/sys/fs/cgroup

# These tests use both kinds of disk.
remove_disks() {
	local disks=("${NULL_DISK%/*}"/stl-*)
	[[ ! -S $WORK/drive ]] || drive quit
	[[ ! -d ${disks[0]} ]] || rmdir "${disks[@]}"
}

# Usage: volume_with_an_ssd SEQUENTIAL_ZONES
# Writes that go to the cache then need nothing of the disk, which can be held still.
volume_with_an_ssd() {
	only_for adaptive mucache
	NULL_DISK=${NULL_DISK%/*}/stl-ssd null_disk zoned=0 size=8
	served_disk 0 "$1"
	create_volume cache_dev $SSD
	put_in_the_cache 1
	flush
}

# Usage: put_in_the_cache NUMBER
# Writes and reads a block in the last home, which needs nothing of the disk.
put_in_the_cache() {
	local at=$((CAPACITY - $1 * 16))
	put $at 8
	compare $at 8
}

hold_drive() {
	drive hold
	afterwards drive release
}

# Usage: has_in_flight SYSFS_DIRECTORY COUNT
has_in_flight() {
	local reads writes
	read -r reads writes <"$1/inflight"
	expect "requests in flight" $((reads + writes)) -ge "$2"
}

volume_sysfs() {
	echo "/sys/dev/block/$(dmsetup info --columns --noheadings -o major,minor "$NAME" | tr -d ' ')"
}

test_a_stream_of_4k_writes_reaches_the_disk_in_long_commands() {
	only_for adaptive mucache eregion
	null_disk size=384 zone_size=8 zone_nr_conv=2 irqmode=2 completion_nsec=2000000 hw_queue_depth=32
	create_volume
	local stream=(--rw=write --bs=4k --iodepth=256 --iodepth_batch=64 --iodepth_batch_complete_min=64 --size=8m)
	disk_cost writes run_fio "${stream[@]}" --do_verify=0
	expect "KiB in each command to fresh zones" $((8 * 1024 / COST)) -ge 64
	# Over data its first MiB is no stream yet, and mucache makes those writes in place.
	local singles
	singles=$(per_layout 256 0 0)
	disk_cost writes run_fio "${stream[@]}" --do_verify=0
	expect "commands over data" "$COST" -le $((singles + 8 * 1024 / 64))
	run_fio "${stream[@]}" --verify_only
}

test_a_stream_that_waits_holds_up_no_other_write() {
	volume_with_an_ssd 24
	hold_drive
	run_fio --rw=write --bs=32k --iodepth=128 --size=4m &
	eventually has_in_flight "$(volume_sysfs)" 128
	put_in_the_cache 2
	drive release
	wait $!
}

kib_under_writeback() {
	awk '$1 == "Writeback:" { print $2 }' /proc/meminfo
}

has_writeback() {
	expect "KiB under writeback" "$(kib_under_writeback)" -ge "$1"
}

test_writeback_is_bounded_and_a_direct_write_passes_it() {
	volume_with_an_ssd 64
	hold_drive
	dd if=/dev/zero of="$VOLUME" bs=1M count=48 conv=fsync status=none &
	eventually has_writeback 512
	put_in_the_cache 2
	pause 2
	expect "KiB under writeback" "$(kib_under_writeback)" -le $((24 * 1024))
	drive release
	wait $!
}

test_a_disk_with_a_full_queue_holds_up_no_write_to_the_cache_device() {
	volume_with_an_ssd 24
	put 0 "$ZONE"
	# A commit would have to flush the disk, and a hit of mucache's may wait for one.
	flush
	echo none >"$DISK_SYSFS/queue/scheduler"
	echo 0 >"$DISK_SYSFS/queue/zoned_qd1_writes"
	hold_drive
	run_fio --rw=randread --bs=4k --iodepth=128 --size=1m --verify=0 &
	local reader=$! requests
	requests=$(<"$DISK_SYSFS/queue/nr_requests")
	eventually has_in_flight "$DISK_SYSFS" "$requests"
	read_status
	local written=${STATUS["disk_written_bytes"]}
	put "$ZONE" 128 &
	eventually expect_status "disk_written_bytes>=$((written + 128 * 512))"
	put_in_the_cache 2
	drive release
	wait $reader
	wait $!
	compare
}

test_writeback_throttling_leaves_the_volume_s_own_writes_alone() {
	local throttled=/sys/kernel/debug/block
	served_disk
	create_volume
	echo none >"$DISK_SYSFS/queue/scheduler"
	echo 75000 >"$DISK_SYSFS/queue/wbt_lat_usec"
	hold_drive
	put 0 "$ZONE" &
	eventually has_in_flight "$DISK_SYSFS" 1
	expect "the writes that it counts" "$(<"$throttled/${DISK##*/}/rqos/wbt/inflight")" '~' \
		'^0: inflight 0.1: inflight 0.2: inflight 0$'
	drive release
	wait $!
}

# A writer that holds a zone's write pointer would make every other wait for its limit.
test_a_cgroup_s_limit_on_the_disk_leaves_the_volume_s_own_writes_alone() {
	local group=$CGROUPS/stl-limited device
	null_disk
	create_volume
	device=$(<"$DISK_SYSFS/dev")
	mountpoint --quiet $CGROUPS || mount -t cgroup2 cgroup2 $CGROUPS
	echo +io >$CGROUPS/cgroup.subtree_control
	mkdir $group
	afterwards rmdir $group
	echo "$device wbps=$((1 << 20))" >$group/io.max
	(echo $BASHPID >$group/cgroup.procs && put 0 "$ZONE")
	expect "what the group wrote" "$(<$group/io.stat)" '~' "wbytes=$((ZONE * 512)) "
	expect "its writes to the disk" "$(grep -c "^$device .*wbytes=[1-9]" $group/io.stat || true)" -eq 0
	compare
}

run_tests "$@"
