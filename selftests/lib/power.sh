# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Power cuts under a busy file system, on the drive of drive.sh.

# In each test.
CUTS=${STL_CUTS:-2}
FSYNCS_BEFORE_A_CUT=20
# The cache is a third of what the files take, so cleaning hardly stops.
CACHE=(cache_size 1m)

make_ext4() {
	mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 "$VOLUME" 32m
	CHECKER=(e2fsck -fn)
}

# No smaller one is allowed.
make_xfs() {
	mkfs.xfs -q -d size=300m,agcount=2 "$VOLUME"
	CHECKER=(xfs_repair -n -P -o bhash=64)
}

# One process serves the whole test, since starting it costs more than its work.
start_files() {
	mkdir mnt shadow
	coproc FILES { exec "$SELFTESTS/lib/fsync-files" mnt shadow; }
}

# Usage: ask ORDER...
# Sets ANSWER.
ask() {
	echo "$@" >&"${FILES[1]}"
	read -r -u "${FILES[0]}" ANSWER
}

# Usage: prepare FILE_SYSTEM PROMOTION [SERVE_OPTION...]
prepare() {
	UNIT=${STL_UNIT:-64k}
	served_disk 4 "$(per_layout 310 310 310 310 390)" "${@:3}"
	create_promoting_volume "$2" "${CACHE[@]}"
	"make_$1"
	start_files
	FSYNCS=0 CHECKED=0 CLEANED=0
}

# Returns once files are being synced.
start_writing() {
	mount "$VOLUME" mnt
	ask write $((++SEED)) $FSYNCS_BEFORE_A_CUT
	expect "the writer" "$ANSWER" = "under way"
}

# Takes everything down after a cut, and starts the volume on what the drive has kept.
power_cycle() {
	local fsyncs error
	read -r -u "${FILES[0]}" fsyncs error
	expect "what stopped the writer" "$error" '~' 'Input/output error|Read-only file system'
	FSYNCS=$((FSYNCS + fsyncs))
	umount mnt
	remove_volume
	forgive_the_cut
	power_on
	start_volume
}

# Mounting replays the file system's own journal.
check_files() {
	mount "$VOLUME" mnt
	ask check
	expect "the synced files" "$ANSWER" '~' '^intact ([1-9][0-9]*)$'
	CHECKED=$((CHECKED + BASH_REMATCH[1]))
	umount mnt
}

check_file_system() {
	"${CHECKER[@]}" "$VOLUME" >checker.log 2>&1 || fail "$(<checker.log)"
}

# Usage: survives_cuts FILE_SYSTEM PROMOTION [SERVE_OPTION...]
survives_cuts() {
	local cut first_seed=$SEED busy=(cleaning=1 'cleaning_cycles>=1')
	# Without a cache, a volume so empty has nothing to clean.
	has_cache || busy=()
	prepare "$@"
	for ((cut = 0; cut < CUTS; cut++)); do
		start_writing
		cut_power_when "${busy[@]}" health=ok disk_errors=0
		CLEANED=$((CLEANED + STATUS["cleaning_cycles"]))
		power_cycle
		check_files
		check_file_system
	done
	drain
	expect_status health=ok disk_errors=0 cache_used=0
	check_file_system
	expect_drive cuts -eq "$CUTS" reordered -ge 1 violations -eq 0
	echo "seed=$first_seed cuts=${DRIVE[cuts]} fsyncs=$FSYNCS files_checked=$CHECKED zones_cleaned=$CLEANED"
}
