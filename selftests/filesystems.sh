#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# ext4, XFS and btrfs take a real tree, give zones back with fstrim, and pass
# their checkers after a restart.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TREE=${STL_TREE:-/opt/kernel/source/drivers/md}

# Usage: takes_a_tree CHECKER...
takes_a_tree() {
	mount --mkdir -o nodiscard "$VOLUME" mnt
	cp -a "$TREE" mnt/kept
	cp -a "$TREE" mnt/deleted
	touch mnt/deleted/large
	# Copy on write would turn the scattered writes below into a stream.
	[[ $(stat --file-system --format=%T mnt) != btrfs ]] || chattr +C mnt/deleted/large
	dd if=/dev/zero of=mnt/deleted/large bs=1M count=$((4 * ZONE / MiB)) oflag=direct status=none
	# Writeback may send a tree as streams, which leave the caches of these nothing to clean.
	[[ $LAYOUT != @(adaptive|eregion|sblock) ]] ||
		fio --name=scatter --filename=mnt/deleted/large --rw=randwrite --bs=32k --direct=1 --output=fio.log
	sync --file-system mnt
	rm -r mnt/deleted
	sync --file-system mnt
	# For vguard, files that are written in order move too few tracks to need cleaning.
	! has_cache || expect_status "$(per_layout cleaning_cycles{,,,} promotions)>=1"
	frees_zones 2 fstrim mnt
	cp -a "$TREE" mnt/later
	umount mnt
	expect_status health=ok

	restart_volume
	"$@" "$VOLUME" >checker.log 2>&1 || fail "$(<checker.log)"
	mount "$VOLUME" mnt
	expect "files" "$(find mnt/kept -type f | wc -l)" -ge 100
	diff -r "$TREE" mnt/kept
	diff -r "$TREE" mnt/later
}

test_ext4() {
	null_disk size=512 zone_size=4 zone_nr_conv=2
	# The whole tree would fit in the log of adaptive.
	if [[ $LAYOUT == adaptive ]]; then create_volume cache_size 1m; else create_volume; fi
	mkfs.ext4 -q "$VOLUME"
	takes_a_tree e2fsck -fn
}

test_xfs() {
	scsi_disk dev_size_mb=384 physblk_exp=3
	create_volume cache_size 2560k
	mkfs.xfs -q "$VOLUME"
	takes_a_tree xfs_repair -n
}

test_btrfs() {
	needs_driver btrfs
	null_disk size=200 zone_nr_conv=2
	create_volume
	# Its bio slabs would count as a leak.
	modprobe btrfs
	afterwards rmmod btrfs
	mkfs.btrfs --quiet "$VOLUME"
	takes_a_tree btrfs check --readonly --check-data-csum
}

run_tests "$@"
