# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Runs a program's tests and reports them in KTAP.

KSFT_FAIL=1
# A test that takes longer has hung.
TEST_SECONDS=${STL_TEST_SECONDS:-300}

# Usage: run_tests [NAME...]
# Runs the functions test_NAME, by default all in the order of the file, and
# then checks that they left nothing in the kernel.
run_tests() {
	local names=("$@") name number=0 result failures=0
	(($#)) || mapfile -t names < <(sed -n 's/^test_\([a-z0-9_]*\)() {$/\1/p' "$0")
	names+=(nothing_is_left_in_the_kernel)

	echo "KTAP version 1"
	echo "1..${#names[@]}"
	prepare_kernel || bail_out "cannot load the drivers: run this as root, under scripts/vm"
	for name in "${names[@]}"; do
		WORK=$(mktemp -d)
		SECONDS=0
		# Not in a condition, which would turn off `set -e` for the test.
		run_test "$name"
		result=$?
		if [[ $result == 0 && -e $WORK/skipped ]]; then
			echo "ok $((++number)) $name # SKIP $(<"$WORK/skipped")"
		elif ((result == 0)); then
			echo "ok $((++number)) $name # $SECONDS s"
		else
			new_log >/dev/null
			tail -n 80 "$WORK/log" | sed 's/^/# /'
			echo "not ok $((++number)) $name"
			failures=$((failures + 1))
			[[ ! -e $WORK/stuck ]] || bail_out "the kernel is in no state to go on"
		fi
		rm -rf "$WORK"
	done
	rm -f "$RESOURCES"
	return $((failures ? KSFT_FAIL : 0))
}

# Usage: skip REASON
# Ends the test, which counts as neither passed nor failed.
skip() {
	echo "$*" >"$WORK/skipped"
	exit 0
}

bail_out() {
	echo "Bail out! $*"
	exit $KSFT_FAIL
}

prepare_kernel() {
	RESOURCES=$(mktemp)
	modprobe null_blk nr_devices=0 && modprobe "$MODULE" &&
		echo "${STL_HUNG_SECONDS:-60}" >/proc/sys/kernel/hung_task_timeout_secs &&
		echo -1 >/proc/sys/kernel/hung_task_warnings &&
		list_resources >"$RESOURCES" && dmesg --clear
}

# Usage: run_test NAME
run_test() {
	local result
	supervise "test_$1"
	result=$?
	if [[ ! -e $WORK/stuck ]]; then
		supervise clean_up
		# shellcheck disable=SC2181
		(($? == 0)) || touch "$WORK/stuck"
	fi
	kernel_is_content >>"$WORK/output" 2>&1 || result=1
	[[ ! -s $WORK/output ]] || sed 's/^/# /' "$WORK/output"
	[[ $result == 0 && ! -e $WORK/stuck ]]
}

# Usage: supervise FUNCTION
# The hung task detector overlooks waits for direct I/O, hence a limit of our own.
supervise() {
	local test watchdog finished result
	strictly "$1" >>"$WORK/output" 2>&1 </dev/null &
	test=$!
	# A signal that comes as it starts may be lost, and it must not keep the report open then.
	pause "$TEST_SECONDS" &>/dev/null &
	watchdog=$!
	wait -n -p finished $test $watchdog
	result=$?
	if ((finished == watchdog)); then
		echo "$1 has hung" >>"$WORK/output"
		echo w >/proc/sysrq-trigger
		touch "$WORK/stuck"
		return 1
	fi
	kill $watchdog
	return $result
}

# Usage: strictly COMMAND...
# Ends the calling shell at the first command that fails, and says where that was.
strictly() {
	set -Eeuo pipefail
	shopt -s inherit_errexit
	trap show_stack ERR
	trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
	cd "$WORK"
	"$@"
}

show_stack() {
	local frame
	for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
		[[ ${FUNCNAME[frame]} != strictly ]] || break
		echo "  at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]} in ${FUNCNAME[frame]}" >&2
	done
}

# Usage: afterwards COMMAND...
# Has COMMAND evaluated when the test has ended, however it ends, before the volumes are removed.
afterwards() {
	echo "$*" >>"$WORK/afterwards"
}

clean_up() {
	[[ ! -d $WORK/mnt ]] || ! mountpoint --quiet "$WORK/mnt" || umount "$WORK/mnt"
	[[ ! -e $WORK/afterwards ]] || eval "$(tac "$WORK/afterwards")"
	remove_volumes
	remove_disks
}

test_nothing_is_left_in_the_kernel() {
	expect "users of the module" "$(<"/sys/module/$MODULE/refcnt")" -eq 0
	# Some of it is freed after a grace period.
	eventually no_objects_are_left
	eventually no_resources_are_left "$RESOURCES"
	rmmod "$MODULE"
}
