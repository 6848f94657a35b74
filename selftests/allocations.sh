#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A start survives the failure of any allocation. This needs the fault injection
# of the kernel that `make test-debug` builds.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

INJECTORS=(/sys/kernel/debug/{failslab,fail_page_alloc})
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
	local code
	mapfile -t code < <(awk -v module="[$MODULE]" '$4 == module && $2 ~ /[tT]/ { print "0x" $1 }' /proc/kallsyms | sort)
	set_injectors ignore-gfp-wait=0 verbose=0 "require-start=${code[0]}" "require-end=${code[-1]}"
	echo 0 >"${INJECTORS[1]}/min-order"
	echo 0 >"${INJECTORS[1]}/ignore-gfp-highmem"
}

# Usage: start_failing N
# Starts the volume with its Nth allocation failing. Sets STRUCK to whether it made so many.
start_failing() {
	local status=0
	set_injectors times=1
	(
		echo "$1" >/proc/self/fail-nth
		exec dmsetup create "$NAME" --table "$TABLE" 2>error
	) || status=$?
	STRUCK=$(($(<"${INJECTORS[0]}/times") + $(<"${INJECTORS[1]}/times") < 2))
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

run_tests "$@"
