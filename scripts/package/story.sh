# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the stories of a guest with systemd share.
set -Eeuo pipefail
shopt -s inherit_errexit
# shellcheck source=selftests/lib/expect.sh
. "$(dirname "$0")/expect.sh"

WORK=/root
TEST_SECONDS=300

failed() {
	echo "not ok: line $1"
	journalctl --boot --no-pager --lines=150 --output=short-monotonic | sed 's/^/# /'
	lsblk --fs | sed 's/^/# /'
}

check() {
	"$@"
	echo "ok $* # at $(cut -d. -f1 /proc/uptime) s"
}

# Usage: property DEVICE NAME
property() {
	udevadm info --query=property --property="$2" --value "$1"
}

# Waits for udev, and for whatever it has asked of systemd.
settle() {
	udevadm settle
	eventually no_starts_are_queued
}

no_starts_are_queued() {
	[[ -z $(systemctl list-jobs --no-legend 'smr-stl@*') ]]
}

# Usage: is_stopped VOLUME
is_stopped() {
	settle
	fails dmsetup info "$1"
}

# Usage: plant_decoy DISK
# Has the last zone, of 4 MiB, end as an md member does. A user's data may.
plant_decoy() {
	local disk=$1 loop size zone=$((4 << 20))
	size=$(blockdev --getsize64 "$disk")
	truncate --size="$size" /run/member
	loop=$(losetup --find --show /run/member)
	mdadm --create /dev/md/decoy --quiet --run --metadata=1.0 --bitmap=none --level=1 --raid-devices=2 "$loop" missing
	udevadm settle
	mdadm --stop --quiet /dev/md/decoy
	losetup --detach "$loop"
	dd if=/run/member of="$disk" bs=$zone skip=$((size / zone - 1)) seek=$((size / zone - 1)) oflag=direct status=none
	expect "what blkid makes of it" "$(blkid --probe --output value --match-tag TYPE "$disk")" = linux_raid_member
}

then_do() {
	echo '# end of the story'
	"$@"
}

# Usage: tell STORY
tell() {
	trap 'failed $LINENO >&2' ERR
	udevadm settle --timeout=$TEST_SECONDS
	"story_$1"
}
