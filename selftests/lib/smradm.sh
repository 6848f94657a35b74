# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Runs smradm and looks at what it says.

# Usage: exits STATUS REGEX COMMAND...
# Sets SAID to its output and its errors.
exits() {
	local status=0
	SAID=$("${@:3}" 2>&1) || status=$?
	expect "the exit status of '${*:3}', which said '$SAID'" $status -eq "$1" || return
	said "$2"
}

# Usage: said REGEX...
said() {
	local pattern
	for pattern; do
		expect "the output" "$SAID" '~' "$pattern" || return
	done
}

# Usage: says REGEX ARGUMENT...
says() {
	exits 0 "$1" smradm "${@:2}"
}

# Usage: untouched COMMAND...
untouched() {
	disk_cost writes "$@"
	expect "writes to the disk" "$COST" -eq 0
}

# Usage: refuses REGEX ARGUMENT...
refuses() {
	untouched exits 1 "$1" smradm "${@:2}"
}

# Usage: try_format [FLAG...]
try_format() {
	smradm format "$DISK" --layout "$LAYOUT" --unit "$UNIT" --name "$NAME" "$@"
}

# Usage: format [FLAG...]
format() {
	exits 0 "^Formatted $DISK as $NAME: .* UUID ([-0-9a-f]{36})" try_format "$@"
	UUID=${BASH_REMATCH[1]}
}

# Usage: format_refuses REGEX [FLAG...]
format_refuses() {
	untouched exits 1 "$1" try_format "${@:2}"
}

# Usage: start [FLAG...]
start() {
	says "Started $VOLUME " start "$DISK" "$@"
	CAPACITY=$(blockdev --getsz "$VOLUME")
}

stop() {
	says "^Stopped $NAME" stop "$NAME"
}

# Leaves a running volume with some zones at home and two ranges in the cache.
use_volume() {
	start
	put 0 $((2 * ZONE + ZONE / 2))
	put 1000 8
	put $((4 * ZONE + 1000)) 704
}

# Exports the volume, and compares every sector with the image.
export_matches() {
	says "Exported $NAME" export "$DISK" exported --force
	truncate --size ">$((CAPACITY * 512))" image
	cmp exported image
}
