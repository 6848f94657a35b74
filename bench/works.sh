# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The workloads. Each takes at most LIMIT seconds, but for the copies.

LIMIT=${STL_LIMIT:-90}

# Usage: load FIO_OPTION...
load() {
	fio --filename="$VOLUME" --direct=1 --ioengine=libaio --scramble_buffers=0 --runtime="$LIMIT" \
		--output=fio.log "$@" || fail "$(<fio.log)"
}

# Usage: streams COUNT FIRST_SECTOR STRIDE LENGTH
streams() {
	load --name=stream --rw=write --bs=1m --iodepth=4 --thread --numjobs="$1" \
		--offset=$(($2 * 512)) --offset_increment=$(($3 * 512)) --size=$(($4 * 512))
}

one_stream() {
	streams 1 0 0 "$CAPACITY"
}

four_streams() {
	streams 4 0 $((24 * ZONE)) $((24 * ZONE))
}

# Two runs, one after the other, which begin and end within a zone.
mid_zone_runs() {
	streams 1 $((ZONE / 2 + 8)) 0 $((47 * ZONE))
	streams 1 $((48 * ZONE + 3 * ZONE / 4 + 24)) 0 $((47 * ZONE))
}

# Usage: make_file_system ext4|xfs discard|nodiscard
make_file_system() {
	if [[ $1 == ext4 ]]; then
		mkfs.ext4 -qF -b 4096 -E "$2,lazy_itable_init=0,lazy_journal_init=0" "$VOLUME"
	elif [[ $2 == discard ]]; then
		mkfs.xfs -qf "$VOLUME"
	else
		mkfs.xfs -qfK "$VOLUME"
	fi
}

# Usage: copy_files TIMES
# Five files of so many times some 250 MB, through the page cache.
copy_files() {
	local file
	mount --mkdir "$VOLUME" mnt
	for file in 1 2 3 4 5; do
		dd if=/dev/zero of=mnt/$file bs=1M count=$(($1 * (230000000 + file * 7654321)))B status=none
	done
	umount mnt
}

# Of 1 GiB, which begins 1 MiB into each member.
rebuild() {
	local md=/sys/block/md0/md deadline=$((SECONDS + LIMIT)) member
	export MDADM_NO_UDEV=1
	for member in a b; do
		(NULL_DISK=$NULL_DISK-$member RING_ZONES=0 null_disk zoned=0 size=1100)
	done
	afterwards "[[ ! -d $md ]] || mdadm --stop --quiet /dev/md0"
	mdadm --create --quiet --run /dev/md0 --level 5 --raid-devices 3 --size 1G --bitmap none --data-offset 1M \
		/dev/stl-disk-[ab] missing
	echo 10000000 | tee $md/sync_speed_{min,max} >/dev/null
	mdadm --quiet /dev/md0 --add "$VOLUME"
	while (($(<$md/degraded) && SECONDS < deadline)); do sleep 1; done
	mdadm --stop --quiet /dev/md0
	rmdir "$NULL_DISK"-[ab]
}

# Usage: small_requests randread|randwrite SECONDS
# Prints how many requests of 4 KiB a second it serves, all within 8 MiB.
small_requests() {
	load --name=small --rw="$1" --bs=4k --iodepth=8 --offset="$((ZONE * 512))" --size=8m --time_based --runtime="$2" \
		--output-format=terse
	awk -F ';' '{ print $8 + $49 }' fio.log
}

replay_trace() {
	fio --name=trace --read_iolog=requests.log --replay_no_stall=1 --direct=1 --ioengine=psync --runtime="$LIMIT" \
		--output=fio.log || fail "$(<fio.log)"
}

# Usage: scattered_writes MEBIBYTES SEED
scattered_writes() {
	load --name=scattered --rw=randwrite --bs=4k --iodepth=8 --norandommap --io_size="$1m" --randseed="$2"
}
