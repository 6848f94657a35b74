#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is stacked on a volume keeps its data through cleaning and a restart.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Usage: stress_on DEVICE REQUESTS
# Each device has a journal of its own.
stress_on() {
	VOLUME=$1 JOURNAL=journal-${1##*/} stress "$2"
}

# Usage: check_on DEVICE
check_on() {
	VOLUME=$1 JOURNAL=journal-${1##*/} check
}

restart_after_cleaning() {
	expect_status health=ok disk_errors=0
	! has_cache || expect_status 'cleaning_cycles>=2'
	restart_volume
}

open_luks() {
	cryptsetup open --key-file key --allow-discards "$VOLUME" stl-crypt
}

test_luks2() {
	local plain=/dev/mapper/stl-crypt
	small_disk size=22 zone_nr_conv=4
	create_volume
	echo secret >key
	cryptsetup luksFormat --batch-mode --type luks2 --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \
		--luks2-keyslots-size 256k --offset $((CAPACITY - 12 * MiB)) "$VOLUME" key >/dev/null
	open_luks
	# Zeros on the volume decrypt to noise.
	blkdiscard --zeroout $plain
	stress_on $plain 150
	cryptsetup close stl-crypt

	restart_after_cleaning
	open_luks
	check_on $plain
	frees_zones 8 blkdiscard $plain
}

# Usage: lvm_do COMMAND ARGUMENT...
lvm_do() {
	LVM_SYSTEM_DIR=$WORK/lvm LVM_SUPPRESS_FD_WARNINGS=1 lvm "$1" --devices "$VOLUME" "${@:2}" >lvm.log 2>&1 ||
		fail "$(<lvm.log)"
}

test_lvm() {
	small_disk size=22 zone_nr_conv=4
	create_volume
	mkdir lvm
	cat >lvm/lvm.conf <<-EOF
		devices { issue_discards = 1 obtain_device_list_from_udev = 0 }
		activation { udev_sync = 0 udev_rules = 0 monitoring = 0 reserved_memory = 0 }
		backup { backup = 0 archive = 0 }
	EOF
	lvm_do vgcreate --physicalextentsize 1m stl "$VOLUME"
	lvm_do lvcreate --size 3m --name grown stl
	lvm_do lvcreate --size 6m --name removed stl
	lvm_do lvextend --size 6m stl/grown
	stress_on /dev/stl/grown 100
	stress_on /dev/stl/removed 100
	lvm_do vgchange --activate n stl

	restart_after_cleaning
	lvm_do vgchange --activate y stl
	check_on /dev/stl/removed
	frees_zones 4 lvm_do lvremove --yes stl/removed
	check_on /dev/stl/grown
	lvm_do vgchange --activate n stl
}

# The partitions share a bucket with each other, and one with each copy of the table.
test_gpt_partitions() {
	small_disk size=22 zone_nr_conv=4
	create_volume
	sfdisk --quiet --no-reread --no-tell-kernel "$VOLUME" <<-EOF
		label: gpt
		first-lba: 34
		start=35, size=$((7 * MiB))
		start=$((7 * MiB + 35)), size=$((CAPACITY - 7 * MiB - 35 - 33))
	EOF
	sfdisk --dump "$VOLUME" >partitions
	kpartx -a -n -p - "$VOLUME"
	stress_on "$VOLUME-1" 100
	stress_on "$VOLUME-2" 100
	kpartx -d -n -p - "$VOLUME"

	restart_after_cleaning
	# Damage to either copy is a warning.
	expect "the table" "$(sfdisk --dump "$VOLUME" 2>&1)" = "$(<partitions)"
	kpartx -a -n -p - "$VOLUME"
	check_on "$VOLUME-1"
	check_on "$VOLUME-2"
}

# The frequent syncs and the dropping of cached pages make fsx reach the volume.
test_fsx() {
	small_disk size=22 zone_nr_conv=4
	create_volume
	mkfs.ext4 -q -b 4096 -J size=4 "$VOLUME"
	mount --mkdir "$VOLUME" mnt
	cat >fsx.toml <<-EOF
		flen = $((8 << 20))
		[weights]
		fsync = 4
		fdatasync = 4
		posix_fadvise = 12
		posix_fallocate = 1
		punch_hole = 2
		copy_file_range = 2
	EOF
	fsx -f fsx.toml -N 600 -S "$SEED" mnt/file >fsx.log 2>&1 || fail "$(tail -n 20 fsx.log)"
	# The same seed makes the same file, here in memory.
	fsx -f fsx.toml -N 600 -S "$SEED" expected >fsx.log 2>&1 || fail "$(tail -n 20 fsx.log)"
	umount mnt

	restart_after_cleaning
	e2fsck -fn "$VOLUME" >checker.log 2>&1 || fail "$(<checker.log)"
	mount "$VOLUME" mnt
	cmp expected mnt/file
}

NVMET=/sys/kernel/config/nvmet
NQN=nqn.2026-01.test.smr-stl:volume

# Sets REMOTE to the volume as an NVMe host sees it.
export_volume() {
	local subsystem=$NVMET/subsystems/$NQN
	mkdir $subsystem $subsystem/namespaces/1 $NVMET/ports/1
	echo 1 >$subsystem/attr_allow_any_host
	echo -n "$VOLUME" >$subsystem/namespaces/1/device_path
	echo 1 >$subsystem/namespaces/1/enable
	echo loop >$NVMET/ports/1/addr_trtype
	ln -s $subsystem $NVMET/ports/1/subsystems
	echo "transport=loop,nqn=$NQN" >/dev/nvme-fabrics
	eventually find_remote
}

find_remote() {
	local block
	for block in /sys/block/nvme*; do
		[[ $block =~ /(nvme[0-9]+n1)$ && $(<"$block/device/subsysnqn") == "$NQN" ]] || continue
		REMOTE=/dev/${BASH_REMATCH[1]}
		[[ ! -b $REMOTE ]] || return 0
	done
	return 1
}

withdraw_volume() {
	local controller
	[[ -d $NVMET/subsystems/$NQN ]] || return 0
	for controller in /sys/class/nvme-fabrics/ctl/nvme*; do
		[[ ! -e $controller ]] || echo 1 >"$controller/delete_controller"
	done
	rm -f $NVMET/ports/1/subsystems/$NQN
	rmdir $NVMET/ports/1 $NVMET/subsystems/$NQN{/namespaces/1,}
}

test_nvme_over_fabrics() {
	small_disk size=22 zone_nr_conv=4
	create_volume
	modprobe nvme-loop
	afterwards withdraw_volume
	export_volume
	expect "the write cache" "$(<"/sys/block/${REMOTE##*/}/queue/write_cache")" = 'write back'
	VOLUME=$REMOTE stress 200
	withdraw_volume

	restart_after_cleaning
	check
	export_volume
	VOLUME=$REMOTE check
	frees_zones 8 blkdiscard "$REMOTE"
}

# Usage: start_volumes FIRST LAST
start_volumes() {
	local number volumes=()
	for ((number = $1; number <= $2; number++)); do
		volumes+=("stl-$number,,,rw,$(DISK=/dev/stl-disk$number table)")
	done
	local IFS=';'
	dmsetup create --concise "${volumes[*]}"
}

# Stripes the first sectors of the sixty volumes into one device.
join_volumes() {
	dmsetup create "$NAME" --table "0 $((60 * 2 * ZONE)) striped 60 $((64 * KiB)) $(echo /dev/mapper/stl-{1..60}' 0')"
}

# Usage: volumes_whose_status_has REGEX
volumes_whose_status_has() {
	dmsetup status --noflush --target smr-stl | grep -cE "$1"
}

test_sixty_volumes_work_and_take_memory_in_proportion() {
	needs_zones
	local number none ten sixty row=$((60 * 64 * KiB))
	for number in {1..60}; do
		NULL_DISK=$NULL_DISK$number small_disk size=22 zone_nr_conv=4
	done
	find_capacity
	start_volumes 1 60
	join_volumes
	put 0 $((2 * row))
	put 1001 $row
	for number in {1..60}; do
		NAME=stl-$number drain
	done
	expect "volumes that cleaned" "$(volumes_whose_status_has 'health=ok .* cleaning_cycles=[1-9]')" -eq 60
	dmsetup remove "$NAME" stl-{1..60}

	none=$(kernel_memory)
	start_volumes 1 10
	ten=$(($(kernel_memory) - none))
	start_volumes 11 60
	sixty=$(($(kernel_memory) - none))
	NAME=stl-1 read_status
	echo "memory: $ten KiB for ten, $sixty KiB for sixty, $((STATUS[memory_bytes] / 1024)) KiB for one by status"
	expect "KiB for sixty" $sixty -le $((6 * ten * 11 / 10))
	expect "KiB for sixty" $sixty -ge $((6 * ten * 8 / 10))
	expect "KiB for each" $((sixty / 60)) -le $((STATUS[memory_bytes] / 1024 + 2048))
	join_volumes
	compare 0 $((3 * row))
}

run_tests "$@"
