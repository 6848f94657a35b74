# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Tells whether the volumes leave their disks and the processor in peace.

TRACING=/sys/kernel/tracing
# Longer than any pause between two ticks of a target that still looks out for work.
QUIET_SECONDS=8

# Prints the clock ticks that kernel threads have used.
kernel_ticks() {
	cat /proc/[0-9]*/stat 2>/dev/null | awk '$4 == 2 { ticks += $15 } END { print ticks }'
}

# Usage: tracing_work COMMAND...
tracing_work() {
	local switch=$TRACING/events/workqueue/workqueue_execute_start/enable status=0
	[[ -e $switch ]] || mount -t tracefs tracefs $TRACING
	: >$TRACING/trace
	echo 1 >$switch
	"$@" || status=$?
	echo 0 >$switch
	return $status
}

# Prints how many of the module's work items have been traced.
work_items() {
	grep -c "$MODULE" $TRACING/trace || true
}

# Prints the requests that the tests' disks have taken, all together.
all_requests() {
	local DISK_SYSFS sum=0
	for DISK_SYSFS in /sys/block/stl-*; do
		sum=$((sum + $(disk_count requests)))
	done
	echo $sum
}

stays_still() {
	local second requests
	requests=$(all_requests)
	for ((second = 0; second < QUIET_SECONDS; second++)); do
		pause 1
		expect "disk requests" $(($(all_requests) - requests)) -eq 0 || return
		expect "work items" "$(work_items)" -eq 0 || return
	done
}

is_quiet() {
	local ticks
	ticks=$(kernel_ticks)
	tracing_work stays_still &&
		expect "ticks of kernel threads" $(($(kernel_ticks) - ticks)) -lt $((QUIET_SECONDS * 25))
}
