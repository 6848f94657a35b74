#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Copies of a disk, images of one, and a disk that has lost its superblocks.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

SSD=/dev/stl-disk-ssd
COPY=/dev/stl-disk-copy

# Usage: copy_disk TO
# A zoned disk gets every zone written to its end.
copy_disk() {
	dd if="$DISK" of="$1" bs=1M iflag=direct oflag=direct conv=notrunc status=none
}

image_of() {
	dd if="$1" of="$2" bs=1M iflag=direct conv=sparse status=none
}

# Usage: used_disk [FORMAT_FLAG...]
used_disk() {
	format "$@"
	use_volume
	stop
}

has_its_data() {
	compare 0 $((5 * ZONE))
}

wipe_superblocks() {
	scribble 0 "$MiB" /dev/zero
	scribble "$SECOND_SUPERBLOCK" 8 /dev/zero
}

test_an_old_copy_of_the_disk_is_refused() {
	only_for adaptive mucache
	allow_log 'device-mapper: (smr-stl|table|ioctl):'
	small_disk
	ordinary_disk ssd
	used_disk --cache-dev $SSD
	other_disk copy size=26 zone_size=1 zone_nr_conv=8
	copy_disk $COPY
	image_of $SSD before
	start --cache-dev $SSD
	stop
	image_of $SSD ssd
	DISK_SYSFS=/sys/block/stl-disk-copy refuses 'wrong disk.*older than the cache device' start $COPY --cache-dev $SSD
	cmp ssd $SSD
	refuses 'older than the disk' export "$DISK" --cache-dev before exported
	says Exported export $COPY --cache-dev before exported
	DISK_SYSFS=/sys/block/stl-disk-copy refuses 'one is a copy' cache detach $COPY --force
	refuses 'copy of the cache device with --cache-dev' relabel "$DISK" --new-uuid
	start --cache-dev $SSD
	has_its_data
}

test_a_copy_on_a_larger_disk_runs_beside_the_original() {
	needs_zones
	small_disk
	used_disk
	other_disk copy size=40 zone_size=1 zone_nr_conv=14
	copy_disk $COPY
	says 'stl-other now has the UUID' relabel $COPY stl-other --new-uuid
	start
	says Started start $COPY
	has_its_data
	local NAME=stl-other VOLUME=/dev/mapper/stl-other
	put 8 $((3 * ZONE))
	drain
	expect_status health=ok disk_errors=0
	has_its_data
}

test_an_image_is_read_and_never_written() {
	needs_zones
	small_disk
	used_disk
	image_of "$DISK" disk.img
	ordinary_disk copy 40
	copy_disk $COPY
	DISK=$COPY export_matches
	DISK_SYSFS=/sys/block/stl-disk-copy refuses 'is an image' start $COPY
	DISK_SYSFS=/sys/block/stl-disk-copy untouched exits 8 'is an image' smradm repair $COPY --force
	says "$UUID.*Health +ok.*is an image" info disk.img
	refuses 'is the image that is being exported' export disk.img disk.img --force
	refuses 'is an image' relabel disk.img stl-other
	dd if=/dev/zero of=disk.img bs=4k count=1 conv=notrunc status=none
	exits 4 'superblock at sector 0 of disk.img is bad' smradm check disk.img
	DISK=disk.img export_matches
	truncate --size $(((FIRST_SEQUENTIAL + ZONE) * 512)) disk.img
	refuses 'cut short.*could not be read' export disk.img exported --force
}

test_lost_superblocks_are_rebuilt() {
	needs_zones
	allow_log 'device-mapper: (smr-stl|table|ioctl):'
	null_disk
	create_volume
	put 0 $((2 * ZONE))
	put 1000 8
	remove_volume
	wipe_superblocks
	refused_untouched "not blank.*smradm repair" "$TABLE"
	refuses 'holds no smr-stl volume.*smradm repair' start "$DISK"
	untouched exits 4 "fits one volume:.*$LAYOUT, .*Repair will" smradm repair --dry-run "$DISK"
	truncate --size 4M partitioned
	sfdisk --quiet --label dos partitioned <<<'start=2048'
	scribble 0 8 partitioned
	says "now holds a partition table.*Rebuilt.*$NAME is sound" repair "$DISK" --name "$NAME" --unit "$UNIT"
	start_volume
	has_its_data
}

test_a_repair_needs_the_flags_of_format_and_spares_another_program() {
	written_for adaptive
	null_disk
	used_disk --cache-size 2m --map-size 64k
	wipe_superblocks
	untouched exits 4 'No table line.*flags.*Nothing was written' smradm repair "$DISK" --force
	truncate --size 1M swap
	mkswap --quiet swap
	scribble 0 8 swap
	untouched exits 4 "UUID $UUID.*holds .*swap.*--force" smradm repair "$DISK" --cache-size 2m --map-size 64k
	says 'is sound' repair "$DISK" --cache-size 2m --map-size 64k --name "$NAME" --force
	start
	has_its_data
}

run_tests "$@"
