# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The volume under test, on DISK.

NAME=stl-volume
VOLUME=/dev/mapper/$NAME
declare -A STATUS

# Usage: table [OPTION...]
# Prints a line of length CAPACITY. A first option cache_size is left out if there is no cache.
table() {
	local options=
	[[ ${1-} != cache_size ]] || has_cache || shift 2
	set -- "$@" "${GEOMETRY[@]}"
	(($# == 0)) || options=" $# $*"
	echo "0 $CAPACITY smr-stl $LAYOUT $UNIT $DISK$options"
}

# Usage: find_capacity [OPTION...]
# Sets CAPACITY as a user would: from the refusal of a table that is too long.
find_capacity() {
	CAPACITY=$((1 << 50))
	allow_log 'device-mapper: (smr-stl|table|ioctl):'
	fails dmsetup create stl-other --table "$(table "$@")"
	expect "the reason" "$(new_log)" '~' "device-mapper: smr-stl:[^"$'\n'"]*capacity of ([0-9]+) sectors"
	CAPACITY=${BASH_REMATCH[1]}
}

# Usage: create_volume [OPTION...]
create_volume() {
	[[ -n $CAPACITY ]] || find_capacity "$@"
	TABLE=$(table "$@")
	start_volume
}

# Usage: start_volume [DMSETUP_OPTION...]
# Starts the volume again, with the table that it was created with.
start_volume() {
	dmsetup create "$NAME" --table "$TABLE" "$@"
}

remove_volume() {
	dmsetup remove "$NAME"
}

restart_volume() {
	remove_volume
	start_volume
}

# Removes every device whose name begins with "stl-".
remove_volumes() {
	[[ ! -e /dev/mapper/$SWITCH ]] || release_disk
	eventually remove_unused_volumes
}

# Succeeds once none is left. Those that others are stacked on take another call.
remove_unused_volumes() {
	local block name used=() unused=() holders
	for block in /sys/block/dm-*; do
		[[ -e $block ]] || continue
		read -r name <"$block/dm/name"
		[[ $name == stl-* ]] || continue
		holders=("$block"/holders/*)
		if [[ -e ${holders[0]} ]]; then used+=("$name"); else unused+=("$name"); fi
	done
	((${#unused[@]} == 0)) || dmsetup remove "${unused[@]}" || return
	((${#used[@]} == 0)) || fail "still in use: ${used[*]}"
}

drain() {
	dmsetup message "$NAME" 0 drain
}

# Usage: refused REASON_REGEX TABLE [DMSETUP_OPTION...]
refused() {
	refused_with "$1" dmsetup create stl-other --table "${@:2}"
}

# Usage: refused_with REASON_REGEX COMMAND...
# The command must fail, and the target must log the reason.
refused_with() {
	allow_log 'device-mapper: (smr-stl|table|ioctl):'
	new_log >/dev/null
	fails "${@:2}"
	expect "the reason" "$(new_log)" '~' "device-mapper: smr-stl:[^"$'\n'"]*$1"
}

# Usage: refused_untouched REASON_REGEX TABLE [DMSETUP_OPTION...]
refused_untouched() {
	disk_cost writes refused "$@"
	expect "writes to the disk" "$COST" -eq 0
}

# Fills STATUS, by key.
read_status() {
	local line field
	line=$(dmsetup status --noflush "$NAME")
	STATUS=()
	for field in $line; do
		[[ $field != *=* ]] || STATUS[${field%%=*}]=${field#*=}
	done
}

# Usage: expect_status CONDITION...
# A condition is KEY=WORD, KEY>=NUMBER or KEY<=NUMBER. Leaves STATUS filled.
expect_status() {
	local condition key
	local -A operators=(['=']='=' ['>=']=-ge ['<=']=-le)
	read_status
	for condition; do
		[[ $condition =~ ^([a-z_]+)([<>]?=)(.+)$ ]] || fail "not a condition: $condition" || return
		key=${BASH_REMATCH[1]}
		expect "status $key" "${STATUS[$key]-}" "${operators[${BASH_REMATCH[2]}]}" "${BASH_REMATCH[3]}" || return
	done
}

event_count() {
	dmsetup info --columns --noheadings -o events "$NAME" | tr -d ' '
}
