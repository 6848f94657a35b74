#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# smradm and a disk that shows twice, as a dual-ported one does.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

# Usage: add_paths NAME DEVICE
# Makes /dev/mapper/stl-NAME1 and stl-NAME2.
add_paths() {
	local path
	for path in 1 2; do
		dmsetup create "stl-$1$path" --table "0 $(blockdev --getsz "$2") linear $2 0"
	done
}

disk_with_two_paths() {
	small_disk
	add_paths path "$DISK"
	DISK=/dev/mapper/stl-path1 OTHER=/dev/mapper/stl-path2
}

# Usage: is_listed STATE
is_listed() {
	says "$NAME +$1 " list
	expect "lines of the list" "$(grep -c "$NAME" <<<"$SAID")" -eq 1
}

# Usage: nothing_writes_to DEVICE
# The count of writes is that of DISK_SYSFS, which an idle volume leaves alone.
nothing_writes_to() {
	refuses "is in use.*smradm stop $NAME" relabel "$1" stl-other
	refuses "is in use.*smradm stop $NAME" format "$1" --layout "$LAYOUT" --unit "$UNIT" --force
	untouched exits 8 "is in use.*smradm stop $NAME" smradm repair "$1"
}

test_nothing_writes_through_the_second_path() {
	disk_with_two_paths
	format
	use_volume
	restart_with_dmsetup
	nothing_writes_to $OTHER
	exits 8 'is in use' smradm check $OTHER
	refuses 'is in use' export $OTHER exported
	stop
	DISK=$OTHER start
	compare 0 $((5 * ZONE))
}

# Nothing but the target then knows the volume's UUID.
restart_with_dmsetup() {
	stop
	TABLE=$(smradm table "$DISK")
	start_volume
}

test_the_volume_is_listed_once_and_starts_once() {
	disk_with_two_paths
	format
	[[ $SAID != *too* ]]
	is_listed stopped
	smradm start --auto "$DISK" >first &
	smradm start --auto $OTHER >second
	wait $!
	expect "the two starts" "$(sort first second)" '~' "^Started .*$NAME already runs"
	is_listed running
	says "$NAME \(running\)" info $OTHER
	says "^Stopped $NAME" stop $OTHER
}

test_so_it_is_with_two_paths_to_a_cache_device_too() {
	only_for adaptive mucache
	ordinary_disk ssd 32
	add_paths ssd /dev/stl-disk-ssd
	disk_with_two_paths
	format --cache-dev /dev/mapper/stl-ssd1
	is_listed stopped
	says "Started $VOLUME" start --auto /dev/mapper/stl-ssd2
	is_listed running

	(NULL_DISK=$NULL_DISK-two small_disk)
	exits 1 'is in use' smradm format /dev/stl-disk-two --cache-dev /dev/mapper/stl-ssd1 --force
	says Formatted format /dev/stl-disk-two --name stl-other
	exits 1 'is in use' smradm export /dev/stl-disk-two /dev/mapper/stl-ssd1 --force
}

# With its first path dead, the volume's UUID is all that ties the two together.
test_a_path_that_sysfs_does_not_show_is_known_by_the_uuid() {
	small_disk
	local size raw=$DISK
	size=$(<"$DISK_SYSFS/size")
	add_switch
	dmsetup create stl-path --table "$(switch_table linear)"
	format
	use_volume
	restart_with_dmsetup
	dmsetup load $SWITCH --table "0 $((size - ZONE)) error $raw 0"
	release_disk
	allow_io_errors
	nothing_writes_to /dev/mapper/stl-path
	said 'a second path to that, or a copy'
}

test_two_scsi_ports_are_known_by_their_world_wide_name() {
	scsi_disk add_host=2 vpd_use_hostno=0
	local ports
	eventually test -b /dev/sdb
	ports=(/dev/sd[ab])
	format
	is_listed stopped
	start
	is_listed running
	[[ ${ports[0]} != "$DISK" ]] || ports=("${ports[1]}")
	says 'already runs' start --auto "${ports[0]}"
	DISK_SYSFS=/sys/block/${ports[0]##*/} nothing_writes_to "${ports[0]}"
}

test_nor_through_a_second_path_to_the_device_that_the_cache_is_a_part_of() {
	only_for adaptive mucache
	ordinary_disk ssd 32
	(NULL_DISK=$NULL_DISK-two small_disk)
	add_paths ssd /dev/stl-disk-ssd
	dmsetup create stl-part --table "0 $((8 * MiB)) linear /dev/mapper/stl-ssd1 $((2 * MiB))"
	small_disk
	format --cache-dev /dev/mapper/stl-part
	start
	exits 1 'is a second path to /dev/mapper/stl-ssd1, which is held by /dev/mapper/stl-part' \
		smradm format /dev/stl-disk-two --cache-dev /dev/mapper/stl-ssd2 --force
}

test_an_export_does_not_overwrite_its_own_cache_device() {
	only_for adaptive mucache
	ordinary_disk ssd 32
	add_paths ssd /dev/stl-disk-ssd
	small_disk
	format --cache-dev /dev/mapper/stl-ssd1
	refuses 'which is being exported' export "$DISK" /dev/mapper/stl-ssd2 --force
}

run_tests "$@"
