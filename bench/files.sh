# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# File work on a disk of 14 TB. What reaches the disk in each phase is logged, for the
# host to time. TARGET is btrfs or f2fs on the disk itself, or else is under XFS.

TRACING=/sys/kernel/tracing

# The kernel places zone appends itself, as it does for SATA and SAS drives, so the log
# has their addresses.
mount_target() {
	make_disk size=$((52156 * 256)) zone_size=256 zone_nr_conv=524 zone_max_open=128 \
		blocksize=4096 cache_size=64 fua=0 zone_append_max_sectors=0
	local device=$DISK
	case $TARGET in
	btrfs) mkfs.btrfs --quiet --nodiscard "$DISK" >/dev/null ;;
	f2fs) mkfs.f2fs -m "$DISK" >mkfs.log || fail "$(<mkfs.log)" ;;
	*)
		start_target
		mkfs.xfs -q -l size=128m "$VOLUME"
		device=$VOLUME
		;;
	esac
	mount --mkdir "$device" mnt
}

watch_disk() {
	local major minor event=$TRACING/events/block/block_rq_issue
	mountpoint --quiet $TRACING || mount -t tracefs none $TRACING
	IFS=: read -r major minor <"$DISK_SYSFS/dev"
	echo 60000 >$TRACING/buffer_size_kb
	echo 0 >$TRACING/options/context-info
	echo "dev == $((major << 20 | minor))" >$event/filter
	echo 1 >$event/enable
}

# Usage: phase NAME COMMAND...
# It starts with nothing in the page cache, and lasts until a layout has committed.
phase() {
	sync
	echo 3 >/proc/sys/vm/drop_caches
	: >$TRACING/trace
	"${@:2}"
	sync
	sleep 7
	! grep -q '^overrun: [^0]' $TRACING/per_cpu/*/stats || fail "the log of '$1' has lost requests"
	mkdir -p "$RESULTS/$TARGET"
	cat $TRACING/trace >"$RESULTS/$TARGET/$1"
	printf '%s\t%s\n' "$TARGET" "$1" >>"$RESULTS/logs"
}

unpack_trees() {
	local tree
	for tree in mnt/tree{1,2,3}; do
		mkdir "$tree"
		tar -C "$tree" -xf tree.tar
	done
}

# Given /dev/null itself, tar reads nothing.
read_trees() {
	tar -cf - mnt/tree{1,2,3} | cat >/dev/null
}

# Usage: file_job FILE FIO_OPTION...
file_job() {
	fio --name=file --directory=mnt --filename="$1" --fallocate=none --size=1g --output=fio.log "${@:2}" ||
		fail "$(<fio.log)"
}

file_work() {
	[[ -f tree.tar ]] || tar -C /usr/share -cf tree.tar perl perl5 doc
	mount_target
	watch_disk
	phase 'unpack small files' unpack_trees
	phase 'read them' read_trees
	phase 'write 1 GiB' file_job large --rw=write --bs=1m
	phase 'read it' file_job large --rw=read --bs=1m
	phase 'download 1 GiB' file_job download --rw=randwrite --bs=256k --fallocate=native --fsync=64
	phase 'read the download' file_job download --rw=read --bs=1m
	phase 'update in place' file_job large --rw=randwrite --bs=16k --io_size=64m --fdatasync=8
	phase 'read the updated file' file_job large --rw=read --bs=1m
	phase 'append with fsync' file_job journal --rw=write --bs=4k --size=4m --fsync=1 --create_on_open=1
	echo 0 >$TRACING/events/block/block_rq_issue/enable
	umount mnt
}
