# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The drive model of `smrsim serve` as DISK, for the programs that use no other
# disk. A test fails if anything breaks a rule of the drive.

declare -A DRIVE

# Usage: served_disk [CONVENTIONAL_ZONES [SEQUENTIAL_ZONES [SERVE_OPTION...]]]
# The zones are of 1 MiB, so that cleaning starts soon and is cheap.
served_disk() {
	local shingles=()
	! is_write_anywhere || shingles=(--write-anywhere "${SHINGLES[@]}" --track "$UNIT")
	serve --zone-size 1m --conventional "${1:-4}" --sequential $((${2:-18} + RING_ZONES)) "${shingles[@]}" "${@:3}"
	FIRST_SEQUENTIAL=$((${1:-4} * ZONE))
}

# Usage: serve [SERVE_OPTION...]
# The server outlives the test, so that the volume can be removed from it.
serve() {
	local path
	modprobe ublk_drv
	read -r path < <(setsid --fork smrsim serve "$WORK/drive" --seed "$SEED" "$@")
	use_disk "${path##*/}" 0
}

# Usage: drive ORDER...
drive() {
	smrsim control "$WORK/drive" "$@"
}

power_on() {
	expect "the disk" "$(drive power-on)" = "$DISK"
}

# Usage: expect_drive [KEY OPERATOR EXPECTED]...
# Leaves the drive's counts in DRIVE, by key.
expect_drive() {
	local line field
	line=$(drive stats) || return
	for field in $line; do
		DRIVE[${field%%=*}]=${field#*=}
	done
	while (($#)); do
		expect "the drive's $1" "${DRIVE[$1]-}" "$2" "$3" || return
		shift 3
	done
}

# Usage: cut_power_when CONDITION...
# The drive is held while the status is read, so the conditions are true of the cut itself.
cut_power_when() {
	eventually is_held_when "$@"
	new_log >/dev/null
	drive cut
}

is_held_when() {
	drive hold
	expect_status "$@" && return
	drive release
	return 1
}

# Drops what the kernel has said of a disk without power, unless it has done more than complain.
forgive_the_cut() {
	local log
	log=$(dmesg --read-clear --decode --notime)
	[[ ! $log =~ $SPLAT ]] || fail "$log"
}

# Takes the place of the function in disk.sh.
remove_disks() {
	[[ ! -S $WORK/drive ]] || drive quit
}

# Follows a cut under start_stress: restarts the volume, and checks what the drive has kept.
stress_survives_the_cut() {
	stress_is_refused
	remove_volume
	forgive_the_cut
	power_on
	start_volume
	check
}
