#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The module recovers a disk of each released format. The images are described in
# tools/stl-inputs/src/image.rs.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"

IMAGES=$SELFTESTS/../tools/stl-inputs/images
declare -A HEADER

# Usage: restore SECTOR LENGTH
# Moves the next sectors of standard input to the disk.
restore() {
	(($2 == 0)) || scribble "$1" "$2" /dev/stdin
}

restore_disk_zones() {
	local pointers pointer zone=${HEADER[conventional]}
	read -ra pointers <<<"${HEADER[pointers]}"
	serve --zone-size "${HEADER[zone_size]}" --zone-capacity "${HEADER[zone_capacity]}" \
		--block-size $((HEADER[block] * 512)) --conventional "$zone" --sequential ${#pointers[@]} </dev/null
	restore 0 $((zone * ZONE))
	for pointer in "${pointers[@]}"; do
		restore $((zone++ * ZONE)) "$pointer"
	done
}

# Usage: restore_ordinary NAME SECTORS
# null_blk comes only in whole MiB.
restore_ordinary() {
	null_disk zoned=0
	afterwards "remove_volumes; rmdir $NULL_DISK"
	dmsetup create "$1" --table "0 $2 linear $DISK 0"
	DISK=/dev/mapper/$1
	restore 0 "$2"
}

# Reads an image from standard input: makes its devices, and leaves its content for `compare`.
restore_image() {
	local name value line
	while read -r name value && [[ -n $name ]]; do
		HEADER[$name]=$value
	done
	if [[ -n ${HEADER[pointers]} ]]; then restore_disk_zones; else restore_ordinary stl-anywhere "${HEADER[zone_size]}"; fi
	line=${HEADER[table]/ disk/ $DISK}
	[[ -z ${HEADER[cache_dev]-} ]] || restore_ordinary stl-cache "${HEADER[cache_dev]}"
	cat >image
	CAPACITY=$(($(stat --format=%s image) / 512))
	TABLE="0 $CAPACITY smr-stl ${line/ ssd/ /dev/mapper/stl-cache}"
}

# Usage: recovers IMAGE
recovers() {
	restore_image < <(zcat "$IMAGES/$1.gz")
	start_volume
	compare
	put 1001 3
	drain
	expect_status health=ok disk_errors=0 cache_used=0
	restart_volume
	compare
}

test_v1_mucache_copy() {
	recovers v1-mucache-copy
}

test_v1_mucache_map() {
	recovers v1-mucache-map
}

test_v1_mucache_cache_dev() {
	recovers v1-mucache-cache-dev
}

test_v1_mucache_front() {
	recovers v1-mucache-front
}

test_v1_eregion() {
	recovers v1-eregion
}

test_v1_eregion_zoned() {
	recovers v1-eregion-zoned
}

test_v1_sblock() {
	recovers v1-sblock
}

test_v1_sblock_zoned() {
	recovers v1-sblock-zoned
}

test_v1_adaptive() {
	recovers v1-adaptive
}

test_v1_adaptive_zoned() {
	recovers v1-adaptive-zoned
}

test_v1_adaptive_cache_dev() {
	recovers v1-adaptive-cache-dev
}

test_v1_adaptive_zeros() {
	recovers v1-adaptive-zeros
}

test_v1_vguard() {
	recovers v1-vguard
}

test_v1_caveat() {
	recovers v1-caveat
}

test_v1_strict_append() {
	recovers v1-strict-append
}

test_v1_strict_append_zoned() {
	recovers v1-strict-append-zoned
}

run_tests "$@"
