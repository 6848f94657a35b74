# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What is measured: a layout; "no-idle", which is adaptive without idle work; dm-zoned;
# or "conventional", which is dm-linear on a disk without zones. TARGET says which. Each
# becomes VOLUME, on DISK, which rotates.

# Usage: make_disk NULL_BLK_ATTRIBUTE...
make_disk() {
	local zoned=1
	[[ $TARGET != conventional ]] || zoned=0
	RING_ZONES=0 null_disk rotational=1 "$@" zoned=$zoned
}

start_target() {
	local sectors=$(($(<"$DISK_SYSFS/size"))) options=(--layout "$TARGET")
	[[ $TARGET != no-idle ]] || options=(--layout adaptive --idle-budget 0)
	case $TARGET in
	conventional) dmsetup create "$NAME" --table "0 $sectors linear $DISK 0" ;;
	dm-zoned)
		dmzadm --format "$DISK" --force >/dev/null
		dmsetup create "$NAME" --table "0 $sectors zoned $DISK"
		;;
	*)
		smradm format "$DISK" "${options[@]}" --name "$NAME" ${STREAMS:+--streams "$STREAMS"} >/dev/null 2>&1
		smradm start "$DISK" >/dev/null
		;;
	esac
	CAPACITY=$(blockdev --getsz "$VOLUME")
}

# dm-zoned frees its conventional zones once it has been idle for ten seconds.
reclaim_dm_zoned() {
	local before idle=0
	until [[ $(dmsetup status "$NAME") =~ \ ([0-9]+)/([0-9]+)\ random && ${BASH_REMATCH[1]} == "${BASH_REMATCH[2]}" ]]; do
		before=$(disk_count sectors)
		dmsetup message "$NAME" 0 reclaim
		sleep 1
		idle=$(($(disk_count sectors) == before ? idle + 1 : 0))
		((idle < 15)) || break
	done
}

# Does all the cleaning that is owed.
clean_target() {
	flush
	case $TARGET in
	conventional) ;;
	dm-zoned) reclaim_dm_zoned ;;
	*) drain ;;
	esac
}

# The sectors that the host has read and written.
host_count() {
	DISK_SYSFS=/sys/block/$(dmsetup info --columns --noheadings -o blkdevname "$NAME") disk_count sectors
}
