#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# md RAID5 over three volumes: a rebuild, the quiet after it, and fstrim.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/quiet.sh
. "$SELFTESTS/lib/quiet.sh"

ARRAY=/dev/md0
MD=/sys/block/md0/md
MEMBER=/dev/mapper/stl-
PASS_DISCARDS=/sys/module/raid456/parameters/devices_handle_discard_safely
export MDADM_NO_UDEV=1

# Usage: on MEMBER COMMAND...
# Runs COMMAND with that member as the volume.
on() {
	local NAME=stl-$1 VOLUME=$MEMBER$1 DISK=/dev/stl-disk$1 DISK_SYSFS=/sys/block/stl-disk$1 TABLE
	TABLE=$(table)
	"${@:2}"
}

# Usage: each 'MEMBER...' COMMAND...
each() {
	local member
	for member in $1; do
		on "$member" "${@:2}"
	done
}

# Usage: add_member MEMBER
add_member() {
	NULL_DISK=$NULL_DISK$1 small_disk size=22 zone_nr_conv=4
	NAME=stl-$1 create_volume
}

# Blank volumes read as zeros, so their parity is right as it is.
create_array() {
	add_member 1
	add_member 2
	add_member 3
	afterwards stop_array
	mdadm --create --quiet --run $ARRAY --level 5 --raid-devices 3 --chunk 64 --size 10M --bitmap none \
		--data-offset 1M --assume-clean "$MEMBER"{1,2,3}
}

stop_array() {
	[[ ! -d $MD ]] || mdadm --stop --quiet $ARRAY
}

# Usage: md_has ATTRIBUTE VALUE
md_has() {
	expect "md's $1" "$(<"$MD/$1")" = "$2"
}

test_a_rebuilt_member_holds_the_data_and_all_go_quiet() {
	allow_log 'md/raid:md0: (Disk failure|Operation continuing)'
	create_array
	# A log takes only what is written, and so fills later.
	VOLUME=$ARRAY stress "$(per_layout 150 450 450)" --max-sectors 128
	mdadm --quiet $ARRAY --fail ${MEMBER}2
	md_has degraded 1
	VOLUME=$ARRAY stress 30 --max-sectors 128

	add_member 4
	mdadm --quiet $ARRAY --remove ${MEMBER}2 --add ${MEMBER}4
	eventually md_has degraded 0
	on 4 expect_status "host_written_bytes>=$((10 << 20))"
	echo check >$MD/sync_action
	eventually md_has sync_action idle
	md_has last_sync_action check
	md_has mismatch_cnt 0
	eventually is_quiet
	each '1 3' expect_status health=ok disk_errors=0 'cleaning_cycles>=2'

	stop_array
	each '3 4' restart_volume
	mdadm --assemble --quiet --run $ARRAY "$MEMBER"{3,4}
	md_has degraded 1
	VOLUME=$ARRAY check
}

count_before_trim() {
	drain
	read_status
	USED[$NAME]=${STATUS[zones_used]}
	REQUESTS[$NAME]=$(disk_count requests)
}

trim_was_cheap_and_freed_zones() {
	local stat requests
	flush
	eventually expect_status health=ok "zones_used<=$((USED[$NAME] - 3))"
	read -ra stat <"/sys/block/$(dmsetup info --columns --noheadings -o blkdevname "$NAME")/stat"
	requests=$(($(disk_count requests) - REQUESTS[$NAME]))
	echo "$NAME: ${stat[11]} discards cost $requests disk requests and freed $((USED[$NAME] - STATUS[zones_used])) zones"
	expect "discards" "${stat[11]}" -ge 1024
	expect "disk requests" $requests -le 64
}

# md hands a trim down in pieces of 4 KiB, and only if it is told that what is
# discarded reads as zeros. A volume does not promise that, so the parity of the
# trimmed stripes may be stale until they are repaired.
test_fstrim_frees_zones_on_every_member() {
	needs_zones
	local -A USED REQUESTS
	modprobe raid456
	afterwards "echo N >$PASS_DISCARDS"
	echo Y >$PASS_DISCARDS
	create_array
	mkfs.ext4 -q -b 4096 -O ^has_journal -E nodiscard,lazy_itable_init=0 $ARRAY
	mount --mkdir $ARRAY mnt
	stl-verify randomise kept 0 $((2 * MiB))
	cp kept mnt
	dd if=/dev/zero of=mnt/deleted bs=1M count=12 oflag=direct status=none
	rm mnt/deleted
	sync --file-system mnt

	each '1 2 3' count_before_trim
	fstrim mnt
	each '1 2 3' trim_was_cheap_and_freed_zones
	cp kept mnt/later
	umount mnt

	stop_array
	each '1 2 3' restart_volume
	mdadm --assemble --quiet --run $ARRAY "$MEMBER"{1,3}
	e2fsck -fn $ARRAY >checker.log 2>&1 || fail "$(<checker.log)"
	mount $ARRAY mnt
	cmp kept mnt/kept
	cmp kept mnt/later
}

run_tests "$@"
