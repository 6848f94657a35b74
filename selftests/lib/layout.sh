# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The layout under test, and how the layouts differ in what a test may expect.

# As a table line gives them.
LAYOUT=${STL_LAYOUT:-mucache}
UNIT=${STL_UNIT:-256k}

# Usage: per_layout MUCACHE EREGION SBLOCK
# Prints the one for the layout under test.
per_layout() {
	case $LAYOUT in
	mucache) echo "$1" ;;
	eregion) echo "$2" ;;
	sblock) echo "$3" ;;
	*) fail "unknown layout $LAYOUT" ;;
	esac
}

# Usage: only_for LAYOUT...
# Ends a test of something that the layout under test does not have.
only_for() {
	[[ " $* " != *" $LAYOUT "* ]] || return 0
	touch "$WORK/skipped"
	exit 0
}

# Usage: use_layout LAYOUT
use_layout() {
	LAYOUT=$1
	# The sequential zones that its rings take. Disks get so many more, to hold as much.
	RING_ZONES=$(per_layout 0 2 4)
	# The fewest open zones, and active ones, under which it works with a zone to spare.
	FEW_OPEN=$(per_layout 2 3 4)
	FEW_ACTIVE=$((FEW_OPEN + 1))
	# An option that each table may choose anew, its default, and another value.
	read -r TUNABLE USUAL UNUSUAL < <(per_layout 'cleaning benefit lru' 'recovery strict salvage' 'destage tail most')
}
use_layout "$LAYOUT"

# Usage: create_promoting_volume copy|map [OPTION...]
# The first argument applies only to a layout that promotes.
create_promoting_volume() {
	if [[ $LAYOUT == mucache ]]; then create_volume "${@:2}" promotion "$1"; else create_volume "${@:2}"; fi
}

# Usage: vacate SECTOR LENGTH
# A drain moves a home that has anything cached, but only those S-blocks that have.
vacate() {
	[[ $LAYOUT != sblock ]] || put "$1" "$2"
}
