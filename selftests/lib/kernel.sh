# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Watches the kernel for warnings, hung tasks and leaks.

MODULE=dm_smr_stl

# Never acceptable.
SPLAT='WARNING:|BUG[: ]|Oops|Call Trace:|blocked (in I/O wait )?for more than|detected stall|panicked at'
# Acceptable only where a test has said so.
COMPLAINT='^kern *:(emerg|alert|crit|err) *:|^kern *:warn *:.*(device-mapper|I/O error|[Zz]one|XFS|EXT4)'

# Prints what the kernel has logged since the last call.
new_log() {
	dmesg --read-clear --decode --notime | tee -a "$WORK/log"
}

# Usage: allow_log REGEX
allow_log() {
	echo "$1" >>"$WORK/allowed"
}

allow_io_errors() {
	allow_log 'device-mapper: smr-stl:|error, dev |I/O error|Aborting plugged BIOs'
}

kernel_is_content() {
	new_log >/dev/null
	touch "$WORK/allowed"
	grep -E "$SPLAT" "$WORK/log" >"$WORK/complaints" || true
	grep -E "$COMPLAINT" "$WORK/log" | grep -vEf "$WORK/allowed" >>"$WORK/complaints" || true
	[[ ! -s $WORK/complaints ]] || fail "the kernel complained: $(head -n 5 "$WORK/complaints")"
}

# KASAN keeps freed objects in a quarantine, where they look as if they were in use.
has_kasan() {
	[[ -e /sys/kernel/debug/kmemleak ]]
}

# Usage: needs_driver MODULE
# The debug kernel has few drivers. On any other, a missing one is a failure.
needs_driver() {
	! has_kasan || modprobe --quiet --dry-run "$1" || skip "the debug kernel has no $1"
}

# Usage: end_quarantine CACHE_DIRECTORY...
end_quarantine() {
	local cache
	has_kasan || return 0
	for cache; do
		echo 1 >"$cache/shrink"
	done
}

# A stock kernel has no kmemleak, but with slab_debug=U it keeps the call stack
# of each live object. What the module allocates as it loads is not counted, nor
# are the allocator's own caches of free objects.
no_objects_are_left() {
	local traces=(/sys/kernel/debug/slab/kmalloc-*/alloc_traces)
	[[ -e ${traces[0]} ]] || fail "cannot see leaks: boot with slab_debug=U,kmalloc-*" || return
	end_quarantine /sys/kernel/slab/kmalloc-*
	awk -v RS= -v module="[$MODULE]" \
		'index($0, module) && !/do_one_initcall|init_module|__pcs_|sheaf/ { print; left = 1 } END { exit left }' \
		"${traces[@]}" >&2
}

# What a volume takes besides kmalloc objects: vmalloc areas, the slabs of bio
# sets, workqueue rescuers and threads.
list_resources() {
	awk '$3 ~ /vrealloc|kvmalloc|kvrealloc|Kernel|kernel.*alloc/ || /\[dm_smr_stl\]/ { print "vmalloc", $2, $3 }' \
		/proc/vmallocinfo | sort
	awk '/^bio-/ { print "slab", $1 }' /proc/slabinfo | sort
	grep -hsE 'R-.*stl|^smr-stl/' /proc/[0-9]*/comm || true
}

# Usage: no_resources_are_left FILE
# FILE is an earlier output of list_resources.
no_resources_are_left() {
	! list_resources | grep -vxFf "$1" >&2
}

# Freed vmalloc areas keep their KASAN shadow until the kernel purges them, which it puts
# off until they add up to 32 MiB or more. Loading a module has it purge them at once.
purge_vmalloc() {
	modprobe --remove dm-zero
	modprobe dm-zero
}

# Prints the KiB that are neither free nor a process's nor the page cache's.
# Under KASAN, slabs are left out too, and so is the ninth part that shadows the rest.
kernel_memory() {
	local others='nr_free_pages|count:|nr_anon_pages|nr_file_pages' ninths=9
	! has_kasan || others+='|nr_slab_.*' ninths=8
	! has_kasan || purge_vmalloc
	echo 3 >/proc/sys/vm/drop_caches
	echo 1 >/proc/sys/vm/stat_refresh
	awk -v others="^($others)$" -v ninths=$ninths '$1 == "managed" { pages += $2 }
	     $1 ~ others { pages -= $2 }
	     END { printf "%d\n", pages * 4 * ninths / 9 }' /proc/zoneinfo
}
