# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Two ways to put data on the volume and check it. A test uses one or the other.
#
# `stress` sends random requests and keeps a journal, which `check` reads.
# `put` and `zero` change one range, and the same of an image, which `compare` reads.

SEED=${STL_SEED:-1}
JOURNAL=journal

# Usage: stress REQUESTS [STL_VERIFY_OPTION...]
stress() {
	start_stress --requests "$@"
	wait "$STRESS"
}

# Usage: start_stress [STL_VERIFY_OPTION...]
start_stress() {
	SEED=$((SEED + 1))
	stl-verify stress "$VOLUME" --journal "$JOURNAL" --seed "$SEED" "$@" >/dev/null &
	STRESS=$!
}

stop_stress() {
	kill "$STRESS"
	wait "$STRESS"
}

# Waits for the stress to end with an I/O error, having read nothing wrong.
stress_is_refused() {
	local status=0
	wait "$STRESS" || status=$?
	expect "stl-verify's exit status" $status -eq 3
}

# Usage: await_writes COUNT
# Waits until the volume has taken so many more writes.
await_writes() {
	read_status
	local before=${STATUS["writes"]}
	eventually expect_status "writes>=$((before + $1))"
}

# Checks every sector of the volume against the journal.
check() {
	expect "the check" "$(stl-verify check "$VOLUME" --journal "$JOURNAL" "$@")" '~' 'durable=[1-9]'
}

# Usage: survives_stress [REQUESTS]
# The story that every kind of disk and table must get through.
survives_stress() {
	local round
	# Some layouts absorb more than others before they clean.
	for ((round = 0; round < 8; round++)); do
		stress "${1:-500}"
		read_status
		((STATUS["cleaning_cycles"] < 5)) || break
	done
	expect_status health=ok disk_errors=0 'cleaning_cycles>=5'
	restart_volume
	check
	stress 100
	drain
	expect_status health=ok disk_errors=0 cache_used=0
	check
}

# Usage: copy_range FROM TO SECTOR LENGTH [DD_OPERAND...]
# In one request, since dd gives up direct I/O for a last block that is short.
copy_range() {
	dd if="$1" of="$2" bs=$(($4 * 512)) skip=$(($3 * 512))B seek=$(($3 * 512))B count=$(($4 * 512))B \
		conv=notrunc status=none "${@:5}"
}

# Usage: put SECTOR LENGTH [DD_OPERAND...]
# shellcheck disable=SC2154 # MiB is set by lib.sh
put() {
	local pieces=()
	# The kernel cuts a long request at any page, and only whole S-blocks bypass the cache.
	[[ $LAYOUT != sblock ]] || (($2 % MiB)) || pieces=(bs=1M)
	stl-verify randomise image "$1" "$2"
	copy_range image "$VOLUME" "$1" "$2" oflag=direct "${pieces[@]}" "${@:3}"
}

# Usage: zero SECTOR LENGTH
zero() {
	blkdiscard --force --zeroout --offset $(($1 * 512)) --length $(($2 * 512)) "$VOLUME" 2>/dev/null
	forget "$1" "$2"
}

# Usage: discard SECTOR LENGTH [BLKDISCARD_OPTION...]
discard() {
	blkdiscard --force --offset $(($1 * 512)) --length $(($2 * 512)) "${@:3}" "$VOLUME" 2>/dev/null
}

# Usage: forget SECTOR LENGTH
# Zeros a range of the image alone.
forget() {
	truncate --size ">$((CAPACITY * 512))" image
	fallocate --punch-hole --offset $(($1 * 512)) --length $(($2 * 512)) image
}

# Usage: get SECTOR LENGTH
get() {
	dd if="$VOLUME" bs=1M skip=$(($1 * 512))B count=$(($2 * 512))B iflag=direct status=none
}

# Usage: compare [SECTOR LENGTH]
compare() {
	stl-verify compare "$VOLUME" image "${1:-0}" "${2:-$CAPACITY}"
}

flush() {
	sync "$VOLUME"
}

# Usage: frees_zones COUNT COMMAND...
frees_zones() {
	if is_write_anywhere; then
		"${@:2}"
		return
	fi
	drain
	read_status
	local used=${STATUS["zones_used"]}
	eventually leaves_at_most $((used - $1)) "${@:2}"
}

# A file system may free a deleted file's blocks only later, and its journal may take a zone meanwhile.
leaves_at_most() {
	"${@:2}" && flush && expect_status "zones_used<=$1"
}

# Usage: run_fio OPTION...
# fio verifies what it has written, unless told otherwise.
run_fio() {
	fio --name=selftest --filename="$VOLUME" --direct=1 --ioengine=libaio --randseed="$SEED" \
		--verify=crc32c --verify_fatal=1 --verify_state_save=0 --output=fio.log "$@" ||
		fail "$(<fio.log)"
}
