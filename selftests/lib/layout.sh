# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The layout under test, and how the layouts differ in what a test may expect.

# As a table line gives them.
LAYOUT=${STL_LAYOUT:-adaptive}

# Usage: per_layout MUCACHE EREGION SBLOCK [ADAPTIVE [OTHERS]]
# Prints the one for the layout under test. By default adaptive is like eregion,
# and the others, which have no homes, are like sblock.
per_layout() {
	case $LAYOUT in
	mucache) echo "$1" ;;
	eregion) echo "$2" ;;
	sblock) echo "$3" ;;
	adaptive) echo "${4-$2}" ;;
	vguard | caveat | strict-append) echo "${5-$3}" ;;
	*) fail "unknown layout $LAYOUT" ;;
	esac
}

# Usage: only_for LAYOUT...
# Ends a test of something that the layout under test does not have.
only_for() {
	[[ " $* " != *" $LAYOUT "* ]] || return 0
	skip "does not apply to $LAYOUT"
}

# Usage: written_for LAYOUT
# Begins a test of that layout alone. It is skipped only if STL_LAYOUT asks for another.
written_for() {
	[[ -n ${STL_LAYOUT-} ]] || use_layout "$1"
	only_for "$1"
}

# Usage: needs_zones
# Ends a test of zones or homes, if the layout under test runs on a write-anywhere disk.
needs_zones() {
	only_for mucache eregion sblock adaptive
}

# Usage: use_layout LAYOUT
use_layout() {
	LAYOUT=$1 UNIT=${STL_UNIT:-$(LAYOUT=$1 per_layout 256k 256k 256k 256k 64k)}
	# The sequential zones that its rings take. Disks get so many more, to hold as much.
	RING_ZONES=$(per_layout 0 2 4 0 4)
	# The fewest open zones, and active ones, under which it works with a zone to spare.
	FEW_OPEN=$(per_layout 2 3 4 2)
	FEW_ACTIVE=$((FEW_OPEN + 1))
	# An option that each table may choose anew, its default, and another value.
	read -r TUNABLE USUAL UNUSUAL < <(per_layout 'cleaning benefit lru' 'recovery strict salvage' \
		'destage tail most' 'recovery strict salvage' 'unshingled 4m 4m')
	# What describes a write-anywhere disk, to the table line and to `smrsim serve`.
	GEOMETRY=() SHINGLES=()
	case $1 in
	vguard) GEOMETRY=(band_tracks 4 wear 8) SHINGLES=(tracks --band-tracks 4 --wear 8) ;;&
	caveat | strict-append) GEOMETRY=(did 64k dpid 32k) SHINGLES=(distances --did 64k --dpid 32k) ;;&
	vguard) TUNABLE=alpha USUAL=20% UNUSUAL=40% ;;
	strict-append) GEOMETRY+=(band 512k) ;;
	esac
}
use_layout "$LAYOUT"

is_write_anywhere() {
	((${#GEOMETRY[@]}))
}

has_cache() {
	[[ $LAYOUT != caveat && $LAYOUT != strict-append ]]
}

# Prints the key of the status that counts what enters the cache.
caching_key() {
	per_layout promotions log_records log_records log_records promotions
}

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
