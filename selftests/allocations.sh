#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A start survives the failure of any allocation, and I/O that of all. This needs
# the fault injection of the kernel that `make test-debug` builds.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

INJECTORS=(/sys/kernel/debug/{failslab,fail_page_alloc})
PLENTY=1000000000
# Up to this one, every allocation is tried. Beyond it, they are a tenth apart.
EACH_UP_TO=${STL_EACH_UP_TO:-200}

# Usage: set_injectors ATTRIBUTE=VALUE...
set_injectors() {
	local injector setting
	for injector in "${INJECTORS[@]}"; do
		for setting; do
			echo "${setting#*=}" >"$injector/${setting%%=*}"
		done
	done
}

# Only allocations with the module in their call stack count.
aim_at_the_module() {
	local code pool
	mapfile -t code < <(awk -v module="[$MODULE]" '$4 == module && $2 ~ /[tT]/ { print "0x" $1 }' /proc/kallsyms | sort)
	set_injectors ignore-gfp-wait=0 verbose=0 "require-start=${code[0]}" "require-end=${code[-1]}"
	echo 0 >"${INJECTORS[1]}/min-order"
	echo 0 >"${INJECTORS[1]}/ignore-gfp-highmem"
	# These would use up fail-nth too. No call stack has an address below 1.
	for pool in /sys/kernel/debug/fail_mempool_alloc*/require-end; do
		[[ ! -e $pool ]] || echo 1 >"$pool"
	done
}

failures_injected() {
	echo $((2 * PLENTY - $(<"${INJECTORS[0]}/times") - $(<"${INJECTORS[1]}/times")))
}

# Usage: start_failing N
# Starts the volume with its Nth allocation failing. Sets STRUCK to whether it made so many.
start_failing() {
	local status=0
	set_injectors times=$PLENTY
	(
		echo "$1" >/proc/self/fail-nth
		exec dmsetup create "$NAME" --table "$TABLE" 2>error
	) || status=$?
	STRUCK=$(failures_injected)
	return $status
}

test_a_start_that_is_denied_memory_is_refused_or_works() {
	local nth=1 tried=0 refusals=0
	allow_log 'device-mapper: (smr-stl|table|ioctl):|workqueue: Failed'
	null_disk
	create_volume
	put 1000 8
	remove_volume
	aim_at_the_module
	STRUCK=1
	while ((STRUCK)); do
		if start_failing $nth; then
			compare 1000 8
			remove_volume
		else
			expect "a failure injected" "$STRUCK" -eq 1
			expect "the error" "$(<error)" '~' 'Cannot allocate memory'
			refusals=$((refusals + 1))
		fi
		tried=$((tried + 1))
		nth=$((nth + 1 + (nth >= EACH_UP_TO) * nth / 10))
	done
	echo "tried $tried of fewer than $nth allocations: $refusals refused the start"
	expect refusals $refusals -ge 5
}

# Unlike null_blk, scsi_debug allocates nothing in the thread that gives it a request.
# The block layer needs a write plug for each partly written zone, and reserves only as many as
# may be open.
test_a_running_volume_needs_no_allocation_to_succeed() {
	scsi_disk zone_max_open=0
	create_volume
	aim_at_the_module
	trap 'set_injectors probability=0' EXIT
	set_injectors times=$PLENTY probability=100
	stress 200
	drain
	check
	set_injectors probability=0
	expect_status health=ok disk_errors=0 "$(caching_key)>=10" 'cleaning_cycles>=5' cache_used=0
	echo "failed $(failures_injected) allocations in ${STATUS[cleaning_cycles]} cleaning cycles"
	expect "failures injected" "$(failures_injected)" -ge 100
	restart_volume
	check
}

run_tests "$@"
