# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Emulated zoned disks. Making one sets DISK, its path; ZONE, its zone size in
# sectors; and FIRST_SEQUENTIAL, the sector after its conventional zones.

NULL_DISK=/sys/kernel/config/nullb/stl-disk
SWITCH=stl-switch

# Usage: null_disk [ATTRIBUTE=VALUE]...
# The attributes are null_blk's, with sizes in MiB. The default is tiny, so that
# cleaning starts soon: 4 conventional and 18 sequential zones of 2 MiB.
# It rotates, unless it is given zoned=0, as a cache device is.
null_disk() {
	local setting rotates=1
	[[ " $* " != *' zoned=0 '* ]] || rotates=0
	mkdir "$NULL_DISK"
	for setting in size=44 zoned=1 zone_size=2 zone_nr_conv=4 memory_backed=1 max_sectors=2048 \
		rotational=$rotates "$@"; do
		set_disk "$setting"
	done
	set_disk size=$(($(<"$NULL_DISK/size") + $(<"$NULL_DISK/zoned") * RING_ZONES * $(<"$NULL_DISK/zone_size")))
	! is_write_anywhere || set_disk zoned=0
	set_disk power=1
	use_disk "${NULL_DISK##*/}" "$(<"$NULL_DISK/zone_nr_conv")" "$(<"$NULL_DISK/zone_size")"
}

# Usage: other_disk SUFFIX [ATTRIBUTE=VALUE]...
# Makes /dev/stl-disk-SUFFIX, and leaves DISK as it is.
other_disk() (
	NULL_DISK=$NULL_DISK-$1 null_disk "${@:2}"
)

# Usage: ordinary_disk SUFFIX [MEBIBYTES]
ordinary_disk() {
	other_disk "$1" zoned=0 "size=${2:-8}"
}

# As much cache and as many zones, but of 1 MiB, which halves what cleaning costs.
small_disk() {
	null_disk size=26 zone_size=1 zone_nr_conv=8 "$@"
}

# A WD HC620 of 14 TB: a write cache, but no FUA.
hc620_disk() {
	needs_zones
	RING_ZONES=0 null_disk size=$((52156 * 256)) zone_size=256 zone_nr_conv=524 zone_max_open=128 cache_size=64 fua=0
}

# Usage: set_disk ATTRIBUTE=VALUE
set_disk() {
	echo "${1#*=}" >"$NULL_DISK/${1%%=*}"
}

# Usage: scsi_disk [PARAMETER=VALUE]...
scsi_disk() {
	local parameters=/sys/module/scsi_debug/parameters path setting
	local -A sizes=([dev_size_mb]=44 [zone_size_mb]=2)
	for setting; do
		sizes[${setting%%=*}]=${setting#*=}
	done
	local model=managed
	! is_write_anywhere || model=none
	modprobe scsi_debug zbc=$model zone_size_mb=2 zone_nr_conv=4 delay=0 "$@" \
		dev_size_mb=$((sizes[dev_size_mb] + RING_ZONES * sizes[zone_size_mb]))
	eventually compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*' >"$WORK/scsi"
	read -r path <"$WORK/scsi"
	use_disk "${path##*/}" "$(<$parameters/zone_nr_conv)" "${sizes[zone_size_mb]}"
	# What scsi_debug spends on a request grows with the square of its length.
	echo 128 >"$DISK_SYSFS/queue/max_sectors_kb"
	# It always claims to be solid. The kernel gives a rotating zoned disk one write at a time.
	echo 1 >"$DISK_SYSFS/queue/rotational"
	[[ ! -e $DISK_SYSFS/queue/zoned_qd1_writes ]] || echo 1 >"$DISK_SYSFS/queue/zoned_qd1_writes"
}

small_scsi_disk() {
	scsi_disk dev_size_mb=26 zone_size_mb=1 zone_nr_conv=8 "$@"
}

# The NVMe namespace that `scripts/vm --zns` attaches, made blank. It has no
# conventional zones, less capacity than size, and limits on open and active zones.
zns_disk() {
	needs_driver nvme
	modprobe nvme
	eventually find_zns_disk
	blkzone reset "$DISK"
}

find_zns_disk() {
	local block
	for block in /sys/block/nvme*; do
		[[ $block =~ /(nvme[0-9]+n1)$ && $(<"$block/device/serial") == stl-zns* ]] || continue
		use_disk "${BASH_REMATCH[1]}" 0
		return
	done
	fail "found no ZNS disk: run this under scripts/vm --zns 64M"
}

# Usage: use_disk NAME CONVENTIONAL_ZONES [ZONE_MEBIBYTES]
# A write-anywhere disk gets a ZONE too, as a measure for tests, and is unshingled up to FIRST_SEQUENTIAL.
# shellcheck disable=SC2154 # KiB and MiB are set by lib.sh
use_disk() {
	DISK=/dev/$1
	DISK_SYSFS=/sys/block/$1
	ZONE=$(<"$DISK_SYSFS/queue/chunk_sectors")
	FIRST_SEQUENTIAL=$(($2 * ZONE))
	SECOND_SUPERBLOCK=$((FIRST_SEQUENTIAL - 4 * KiB))
	if is_write_anywhere && ((ZONE == 0)); then
		ZONE=$((${3:-1} * MiB)) FIRST_SEQUENTIAL=$((4 * MiB)) SECOND_SUPERBLOCK=$MiB
	fi
	CAPACITY=
	eventually test -b "$DISK"
}

# Usage: inject_scsi_error RULE
inject_scsi_error() {
	local device
	device=$(realpath "$DISK_SYSFS/device")
	touch "$WORK/injected"
	echo "$1" >"/sys/kernel/debug/scsi_debug/${device##*/}/error"
}

# scsi_debug frees such rules from RCU callbacks, and would be unloaded without waiting for those.
free_scsi_errors() {
	rm "$WORK/injected"
	echo -8 >/sys/bus/pseudo/drivers/scsi_debug/add_host
	echo 1 >/sys/module/rcutree/parameters/do_rcu_barrier
}

remove_disks() {
	local holders=(/sys/block/stl-*/holders/*) disks=("${NULL_DISK%/*}"/stl-*)
	[[ ! -e ${holders[0]} ]] || fail "a disk is still held: ${holders[0]}"
	[[ ! -d ${disks[0]} ]] || rmdir "${disks[@]}"
	[[ ! -e $WORK/injected ]] || free_scsi_errors
	[[ ! -d /sys/module/scsi_debug ]] || eventually rmmod scsi_debug
	[[ ! -d /sys/module/nvme ]] || rmmod nvme
}

# Usage: disk_count reads|writes|flushes|requests|sectors_read|sectors_written|sectors
# The block layer's count. A zone reset is a write.
disk_count() {
	local stat
	read -ra stat <"$DISK_SYSFS/stat"
	case $1 in
	reads) echo "${stat[0]}" ;;
	writes) echo "${stat[4]}" ;;
	flushes) echo "${stat[15]}" ;;
	requests) echo $((stat[0] + stat[4] + stat[15])) ;;
	sectors_read) echo "${stat[2]}" ;;
	sectors_written) echo "${stat[6]}" ;;
	sectors) echo $((stat[2] + stat[6])) ;;
	esac
}

# Usage: disk_cost COUNTER COMMAND...
# Runs COMMAND, and sets COST to what it added to the disk's counter.
disk_cost() {
	local before
	before=$(disk_count "$1")
	"${@:2}"
	COST=$(($(disk_count "$1") - before))
}

# Usage: zones_in CONDITION_REGEX
# Prints the first sector of each zone that is empty (em), open (oi, oe), closed (cl) or full (fu).
zones_in() {
	blkzone report "$DISK" | sed -nE "s/^ *start: (0x[0-9a-f]+),.*zcond: *[0-9]+\(($1)\).*/\1/p" |
		while read -r start; do echo $((start)); done
}

# Usage: scribble SECTOR LENGTH [SOURCE]
# Writes on the disk itself.
scribble() {
	dd if="${3:-/dev/urandom}" of="$DISK" bs=$(($2 * 512)) count=1 seek=$(($1 * 512))B \
		iflag=fullblock oflag=direct conv=notrunc status=none
}

# Puts a device-mapper table between the volume and the disk, to cut the disk away with.
add_switch() {
	SWITCHED=$DISK SWITCHED_SIZE=$(<"$DISK_SYSFS/size")
	dmsetup create $SWITCH --table "$(switch_table linear)"
	DISK=/dev/mapper/$SWITCH
}

switch_table() {
	echo "0 $SWITCHED_SIZE $1 $SWITCHED 0"
}

# Holds back every request until the disk is released, cut or restored.
hold_disk() {
	dmsetup suspend --noflush --nolockfs $SWITCH
}

release_disk() {
	dmsetup resume --noflush --nolockfs $SWITCH
}

cut_disk() {
	allow_io_errors
	dmsetup load $SWITCH --table "$(switch_table error)"
	release_disk
}

restore_disk() {
	dmsetup load $SWITCH --table "$(switch_table linear)"
	release_disk
}
