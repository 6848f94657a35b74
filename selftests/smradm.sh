#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# smradm's commands and refusals, with and without a cache device.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/smradm.sh
. "$SELFTESTS/lib/smradm.sh"

SSD=/dev/stl-disk-ssd

as_nobody() {
	setpriv --reuid 65534 --regid 65534 --clear-groups "$@"
}

test_a_volume_s_life() {
	small_disk
	untouched exits 1 '^$' smradm probe "$DISK"
	refuses 'holds no smr-stl volume.*smradm format' start "$DISK"
	format
	says "^SMR_STL_UUID=$UUID.SMR_STL_NAME=$NAME.SMR_STL_ROLE=disk\$" probe "$DISK"
	says "$NAME +stopped +- +$LAYOUT .* $DISK +- +$UUID" list

	use_volume
	expect "the device's UUID" "$(dmsetup info -c --noheadings -o uuid "$NAME")" = "SMR-STL-$UUID"
	expect_status "capacity_sectors=$CAPACITY"
	says 'already runs' start "$DISK"
	exits 1 'already runs, and is writable' smradm start --read-only "$DISK"
	says 'ROLE=disk' probe "$DISK"
	says "$NAME +running +ok " list
	says "^Drained $NAME: its cache held [1-9].* now holds 0 B" drain "$NAME"
	expect_status cache_used=0
	stop
	[[ ! -e $VOLUME ]]
	exits 1 'not a running smr-stl volume' smradm stop "$NAME"

	says "^0 $CAPACITY smr-stl $LAYOUT [0-9]+[km] $DISK" table "$DISK"
	TABLE=$SAID start_volume
	compare 0 $((5 * ZONE))
	says '"state": "running".*"uuid": "'"$UUID" list --json
	says "^Stopped $NAME" stop --all
	says '^$' stop --all

	# As a start leaves it when it is killed half way.
	dmsetup create "$NAME" --notable --uuid "SMR-STL-$UUID"
	untouched start --read-only -o "$TUNABLE=$UNUSUAL"
	expect "the table" "$(dmsetup table "$NAME")" '~' "$TUNABLE $UNUSUAL"
	fails put 0 8
	allow_log 'cannot drain'
	refuses 'read-only' drain "$NAME"
	untouched stop
}

test_info_and_status() {
	local zones first second
	small_disk
	zones=$(<"$DISK_SYSFS/queue/nr_zones")
	format
	use_volume
	compare 1000 8
	read_status
	says "$NAME \(running\).*UUID +$UUID.*Health +ok.*$zones zones of 1 MiB" status "$NAME"
	said "Written .* in ${STATUS[writes]} writes" 'Amplification +[0-9]\.[0-9]{2}' ' 0  R+[-+*#.]*#[-+*#.]*\.'
	says '^\{.*"host_written_bytes": '"${STATUS[host_written_bytes]}," status "$VOLUME" --json
	untouched says "smr_stl_writes_total\{name=\"$NAME\"\} ${STATUS[writes]}" status --prometheus
	said "smr_stl_health\{name=\"$NAME\",state=\"ok\"\} 1"
	says '"state": "running"' info "$DISK" --json

	{
		read -r first
		put 1000 8
		read_status
		until [[ ${second-} == *"\"writes\":${STATUS[writes]},"* ]]; do read -r second; done
	} < <(smradm status --watch=0.1 --json --no-zones "$NAME" || true)
	[[ $first != "$second" ]]

	stop
	set_disk "zone_offline=$(((zones - 1) * ZONE))"
	untouched says "$NAME \(stopped\).*Cache +[1-9].*1 failed.*\.X" info "$DISK"
	says '"size_bytes": '$((CAPACITY * 512))',.*"failed": 1,' info "$DISK" --json
}

test_names() {
	small_disk
	other_disk two
	exits 2 'letters, digits' smradm format "$DISK" --name ../sda
	says 'as smr-([0-9a-f]{8}):.* UUID ([0-9a-f]{8})' format "$DISK" --layout "$LAYOUT" --unit "$UNIT"
	expect "the default name" "${BASH_REMATCH[1]}" = "${BASH_REMATCH[2]}"
	says "to $NAME" relabel "$DISK" "$NAME"
	use_volume
	exits 1 "in use.*smradm stop $NAME" smradm relabel "$DISK" stl-other

	DISK=$DISK-two format
	said "the volume on $DISK is called $NAME too.*relabel"
	exits 1 "name $NAME is taken.*relabel" smradm start --auto "$DISK-two"
	compare 0 $((5 * ZONE))
	stop
	says 'to stl-other' relabel "$DISK" stl-other
	[[ $SAID != *too* ]]
	VOLUME=/dev/mapper/stl-other start
	VOLUME=/dev/mapper/stl-other compare 0 $((5 * ZONE))
	DISK=$DISK-two start
	says "Stopped stl-other.*Stopped $NAME" stop --all
}

test_options_are_remembered() {
	written_for adaptive
	small_disk
	UNIT=64k format --map-size 4k --cache-media solid
	start
	expect "the table" "$(dmsetup table "$NAME")" '~' 'adaptive 64k .* cache_media solid'
	# By default it would have over a thousand entries.
	expect_status 'map_total<=600'
}

test_options_of_mucache_are_remembered() {
	written_for mucache
	small_disk
	format_refuses 'mucache has no option sets: it has promotion' --sets 2
	UNIT=64k format --promotion map --cleaning lru --cache-size 1m
	start
	expect "the table" "$(dmsetup table "$NAME")" '~' 'mucache 64k .* promotion map cleaning lru'
	expect_status cache_total=16
}

test_format_says_what_it_would_destroy() {
	null_disk
	scribble $((MiB - 1)) 1
	format_refuses 'holds unknown data in its first MiB.*--force'

	truncate --size 4M ext4
	mkfs.ext4 -q -L photos ext4
	scribble 0 $((4 * MiB)) ext4
	format_refuses 'holds a file system \(ext4\) labelled "photos"'

	truncate --size 4M table
	sfdisk --quiet table <<<'start=2048'
	scribble 0 $((4 * MiB)) table
	format_refuses 'holds a partition table \(dos\)'

	scribble 0 $((4 * MiB)) /dev/zero
	scribble $((21 * ZONE)) 8
	format_refuses 'holds 1 written zone'

	format --force
	format_refuses "holds the smr-stl volume $NAME"
}

test_a_format_that_cannot_succeed_destroys_nothing() {
	small_disk
	format
	UNIT=3k format_refuses "invalid .* '3k'" --force
	UNIT=4m format_refuses 'too small' --force
	exits 2 'possible values: .*mucache' smradm format "$DISK" --force --layout none
	blockdev --setro "$DISK"
	format_refuses 'is read-only' --force
	refuses 'is read-only.*--read-only' start "$DISK"
	blockdev --setrw "$DISK"

	start
	exits 1 "is in use: it is held by $VOLUME" try_format --force
	exits 8 "is in use.*smradm stop $NAME" smradm check "$DISK"
	exits 1 'is in use' smradm export "$DISK" exported
	[[ ! -e exported ]]
	mkfs.ext4 -q "$VOLUME" 2m
	mkdir mnt
	mount "$VOLUME" mnt
	exits 1 "in use: it is mounted on $WORK/mnt" smradm stop --all
	umount mnt
	stop
}

test_a_used_disk_reads_as_zeros_and_can_be_filled() {
	small_disk size=14
	format
	start
	put 0 "$CAPACITY"
	put 1000 8
	stop
	local old=$UUID
	format --force
	[[ $UUID != "$old" ]]
	rm image
	start
	compare
	put 0 "$CAPACITY"
	compare
	expect_status health=ok disk_errors=0
}

test_formatting_14_terabytes_takes_a_few_requests() {
	hc620_disk
	scribble $((50000 * ZONE)) 8
	disk_cost requests format --force
	echo "formatting: $COST disk requests"
	expect "requests" "$COST" -le 100
	expect "the zone" "$(blkzone report --offset $((50000 * ZONE)) --count 1 "$DISK")" '~' '\(em\)'
	disk_cost requests says 'ROLE=disk' probe "$DISK"
	expect "requests of a probe" "$COST" -le 2
}

# SCSI gives conventional and full zones a write pointer of -1.
test_undefined_write_pointers_are_ignored() {
	scsi_disk
	format
	use_volume
	stop
	blkzone finish --offset "$(zones_in 'oi|cl' | sed -n 1p)" --count 1 "$DISK"
	says 'is sound' check --data "$DISK"
	export_matches
}

test_unsuitable_devices_get_advice() {
	null_disk zoned=0 size=8
	format_refuses 'not a host-managed disk.*ordinary or drive-managed.*use it directly' --force
	refuses 'not a host-managed disk' start "$DISK"
	refuses '^$' probe "$DISK"
	sfdisk --quiet "$DISK" <<<'start=2048'
	refuses "is a partition of $DISK,.*whole" format --force "${DISK}1"
	DISK=/dev/null format_refuses 'not a block device'
	DISK=/dev/nowhere format_refuses 'cannot find /dev/nowhere'
	exits 8 'not a host-managed disk' smradm check "$DISK"
	exits 16 'Usage' smradm check
}

test_without_root_it_says_so() {
	small_disk
	format
	local command
	for command in "format --force $DISK" "start $DISK" "info $DISK" "stop $NAME" status list; do
		# shellcheck disable=SC2086
		untouched exits 1 'run this as root' as_nobody smradm $command
	done
}

test_export_needs_no_module_after_a_crash() {
	small_disk
	add_switch
	format
	use_volume
	flush
	cut_disk
	says "Stopped $NAME" stop "$NAME"
	restore_disk

	rmmod "$MODULE"
	echo "install $MODULE /bin/false" >/etc/modprobe.d/smradm-test.conf
	afterwards "rm -f /etc/modprobe.d/smradm-test.conf; modprobe $MODULE"
	allow_log 'device-mapper: (table|ioctl):'
	refuses 'module dm-smr-stl is missing.*smradm export' start "$DISK"
	untouched says 'not stopped cleanly.*is sound' check "$DISK"
	untouched export_matches
	expect "sectors that the copy takes" "$(stat --format %b exported)" -le $((4 * ZONE))
	refuses 'exported exists.*--force' export "$DISK" exported
	smradm export "$DISK" - 2>/dev/null | cmp - image
	refuses 'No space left' export "$DISK" /dev/full --force

	ordinary_disk ssd 32
	DISK=$SSD scribble $((8 * ZONE)) 8
	refuses 'is a block device.*--force' export "$DISK" $SSD
	exits 1 'standard output is a block device' bash -c "smradm export $DISK - >$SSD"
	refuses 'no device /dev/sdzz' export "$DISK" /dev/sdzz --force
	[[ ! -e /dev/sdzz ]]
	refuses 'is zoned' export "$DISK" "$DISK" --force
	says Exported export "$DISK" $SSD --force
	cmp --bytes=$((CAPACITY * 512)) $SSD image

	rm /etc/modprobe.d/smradm-test.conf
	start
	said 'recovered from an unclean stop'
	compare
}

test_a_cache_device_is_found_from_either_side() {
	only_for adaptive mucache
	small_disk
	ordinary_disk ssd
	format --cache-dev $SSD
	says "^SMR_STL_UUID=$UUID.SMR_STL_NAME=$NAME.SMR_STL_ROLE=cache\$" probe $SSD
	says "$NAME +stopped .* $DISK +$SSD +$UUID\$" list
	says " $DISK .*cache_dev $SSD" table $SSD
	use_volume
	says "Cache device +$SSD" status "$NAME"
	stop

	smradm start --auto "$DISK" >first &
	smradm start --auto $SSD >second
	wait $!
	expect "the two starts" "$(sort first second)" '~' "^Started .*$NAME already runs"
	compare 0 $((5 * ZONE))
	stop

	DISK=$SSD scribble 0 8
	exits 4 "superblock at sector 0 of $SSD is bad" smradm check $SSD
	says 'Repaired.*is sound' repair "$DISK"
	DISK=$SSD export_matches
}

test_a_wrong_missing_or_doubled_partner_is_refused() {
	only_for adaptive mucache
	small_disk zone_nr_conv=0
	ordinary_disk ssd
	ordinary_disk spare 10
	other_disk two
	format --cache-dev $SSD
	use_volume
	stop
	says Formatted format "$DISK-two" --layout "$LAYOUT" --name stl-other --cache-dev "$DISK-spare"
	refuses "wrong cache device: it belongs to stl-other" start "$DISK" --cache-dev "$DISK-spare"
	format_refuses "holds the cache of the smr-stl volume stl-other" --cache-dev "$DISK-spare"
	format_refuses 'is zoned' --force --cache-dev "$DISK-two"

	copy_range $SSD "$DISK-spare" 0 $((8 * MiB)) iflag=direct oflag=direct
	refuses 'one is a copy.*--cache-dev' start --auto "$DISK"
	start --cache-dev $SSD
	stop
	refuses 'cache device of stl-other is missing' start "$DISK-two"
	says 'stl-other waits for its cache device' start --auto "$DISK-two"
	says 'stl-other +incomplete' list
	says 'Health +failed.*is missing' info "$DISK-two"
	allow_io_errors
	dmsetup create stl-dead --table '0 2048 error'
	refuses 'is missing.*Not searched: cannot read /dev/mapper/stl-dead' start "$DISK-two"
	dmsetup remove stl-dead

	allow_log 'device-mapper: (smr-stl|table|ioctl):'
	refuses 'a copy from before the volume was last started' start "$DISK" --cache-dev "$DISK-spare"
	copy_range $SSD "$DISK-spare" 0 $((8 * MiB)) iflag=direct oflag=direct
	rmdir "$NULL_DISK-ssd"
	start
	compare 0 $((5 * ZONE))
	stop
	rmdir "$NULL_DISK"
	says "$NAME waits for its zoned disk" start --auto "$DISK-spare"
}

test_a_cache_device_that_holds_something_is_refused() {
	only_for adaptive mucache
	small_disk
	ordinary_disk ssd
	sfdisk --quiet --label gpt $SSD <<<'start=2048'
	# Only the backup is left, at the device's end.
	DISK=$SSD scribble 0 "$MiB" /dev/zero
	format_refuses "$SSD holds a partition table \(gpt\)" --cache-dev $SSD
	format --force --cache-dev $SSD
	expect "signatures" "$(wipefs $SSD)" = ''
	[[ ! -e ${SSD}1 ]]
	start
}

test_a_leg_of_a_mirror_is_not_taken_for_the_cache_device() {
	only_for adaptive mucache
	small_disk
	ordinary_disk ssd
	# This metadata lies at the end, so the leg begins as the array does.
	export MDADM_NO_UDEV=1
	afterwards '[[ ! -d /sys/block/md0/md ]] || mdadm --stop --quiet /dev/md0'
	mdadm --create /dev/md0 --quiet --run --metadata 1.0 --bitmap none --level 1 --raid-devices 2 $SSD missing
	format --cache-dev /dev/md0
	exits 1 '^$' smradm probe $SSD
	says 'cache_dev /dev/md0' table "$DISK"
	mdadm --stop --quiet /dev/md0
	says 'waits for its cache device' start --auto "$DISK"
}

test_a_leg_of_a_mirror_of_lvm_s_is_not_either() {
	only_for adaptive mucache
	small_disk
	ordinary_disk ssd
	local table="0 $((4 * MiB)) linear $SSD $MiB"
	dmsetup create stl-whole --table "$table"
	format --cache-dev /dev/mapper/stl-whole
	dmsetup remove stl-whole
	dmsetup create stl-cache_rimage_0 --uuid LVM-leg --table "$table"
	says 'waits for its cache device' start --auto "$DISK"
}

test_the_manual_and_completions_know_every_flag() {
	local command section flag flags=0 completions
	smradm man | sed 's/\\-/-/g' >manual
	grep -q '^\.TH smradm 8' manual
	smradm completions bash >script
	grep -q 'complete .*smradm' script
	completions=$(grep -oE -- '--[a-z-]+' script | sort -u)$'\n'
	for command in $(smradm --help | sed -nE '/^Commands:/,/^$/s/^  ([a-z]+) .*/\1/p' | grep -vx help); do
		section=$(sed -n "/^\.SS $command\$/,/^\.S[SH] /p" manual)
		[[ -n $section ]] || fail "the manual lacks $command"
		for flag in $(smradm "$command" --help | sed -nE 's/^ {2,6}(-., )?(--[a-z-]+).*/\2/p'); do
			[[ $flag == --help || $section == *"$flag"* ]] || fail "the manual lacks $command $flag"
			[[ $completions == *"$flag"$'\n'* ]] || fail "the completions lack $command $flag"
			flags=$((flags + 1))
		done
	done
	expect "flags" $flags -ge 40
}

run_tests "$@"
