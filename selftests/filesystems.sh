#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# ext4 and XFS take a real tree, and pass their checkers after a restart.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TREE=${STL_TREE:-/opt/kernel/source/drivers/md}

# Usage: takes_a_tree CHECKER...
takes_a_tree() {
	mount --mkdir "$VOLUME" mnt
	cp -a "$TREE" mnt/kept
	cp -a "$TREE" mnt/deleted
	sync --file-system mnt
	rm -r mnt/deleted
	sync --file-system mnt
	fstrim mnt
	cp -a "$TREE" mnt/later
	umount mnt
	expect_status health=ok 'cleaning_cycles>=1'

	restart_volume
	"$@" "$VOLUME" >checker.log 2>&1 || fail "$(<checker.log)"
	mount "$VOLUME" mnt
	expect "files" "$(find mnt/kept -type f | wc -l)" -ge 100
	diff -r "$TREE" mnt/kept
	diff -r "$TREE" mnt/later
}

test_ext4() {
	null_disk size=512 zone_size=4 zone_nr_conv=2
	create_volume
	mkfs.ext4 -q "$VOLUME"
	takes_a_tree e2fsck -fn
}

test_xfs() {
	scsi_disk dev_size_mb=384 physblk_exp=3
	create_volume
	mkfs.xfs -q "$VOLUME"
	takes_a_tree xfs_repair -n
}

run_tests "$@"
