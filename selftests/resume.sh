#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A resume that finds the disk gone, or in another table's hands.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

start_on_a_switch() {
	small_disk
	add_switch
	create_volume
	put 1001 3
	flush
}

all_io_fails() {
	expect_status health=failed mode=ro
	fails get 1001 3
	fails dd if=/dev/zero of="$VOLUME" bs=4k count=1 oflag=direct
	fails flush
	fails drain
}

test_after_a_resume_without_the_disk_io_fails_and_the_volume_can_be_removed() {
	start_on_a_switch
	dmsetup suspend "$NAME"
	fails get 1001 3 &
	cut_disk
	local events
	events=$(event_count)
	dmsetup resume "$NAME"
	wait $!
	expect "events" "$(event_count)" -gt "$events"
	all_io_fails
	remove_volume
	restore_disk
	start_volume
	compare
}

test_so_it_is_after_a_reload_until_a_resume_with_the_disk() {
	start_on_a_switch
	dmsetup load "$NAME" --table "$TABLE"
	dmsetup suspend "$NAME"
	cut_disk
	dmsetup resume "$NAME"
	all_io_fails
	restore_disk
	dmsetup suspend "$NAME"
	dmsetup resume "$NAME"
	expect_status health=ok mode=rw
	put 2001 3
	compare
}

# Sets OTHER to a second path to the disk.
add_second_path() {
	small_disk
	add_switch
	dmsetup create stl-path --table "$(switch_table linear)"
	OTHER=/dev/mapper/stl-path
}

test_a_second_path_gets_no_table_but_by_a_reload() {
	add_second_path
	create_volume
	put 1001 3
	flush
	refused_untouched 'is in use .*second path' "$(DISK=$OTHER table)"
	refused_untouched 'is in use' "$(DISK=$OTHER table)" --readonly
	dmsetup load "$NAME" --table "$(DISK=$OTHER table)"
	dmsetup resume "$NAME"
	refused 'is in use' "$TABLE"
	compare
}

test_of_two_paths_to_a_blank_disk_only_one_formats_it() {
	add_second_path
	find_capacity
	local name status=0
	dmsetup create "$NAME" --notable
	dmsetup create stl-twin --notable
	dmsetup load "$NAME" --table "$(table)"
	dmsetup load stl-twin --table "$(DISK=$OTHER table)"
	for name in "$NAME" stl-twin; do
		dmsetup resume "$name" 2>/dev/null &
	done
	wait -n || status=$((status + 1))
	wait -n || status=$((status + 1))
	expect "failed resumes" $status -eq 1
	expect "the reason" "$(new_log)" '~' 'formatted a blank disk.*is in use'
}

run_tests "$@"
