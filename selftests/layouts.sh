#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each layout but the default carries ext4 through a power cut, as in power.sh.
#
# Guest: light

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/lib/drive.sh
. "$SELFTESTS/lib/drive.sh"
# shellcheck source=selftests/lib/power.sh
. "$SELFTESTS/lib/power.sh"

CUTS=${STL_CUTS:-1}

# Usage: ext4_survives_a_cut LAYOUT [PROMOTION]
ext4_survives_a_cut() {
	use_layout "$1"
	survives_cuts ext4 "${2:-copy}"
}

test_mucache_with_promotion_by_copy() {
	ext4_survives_a_cut mucache
}

test_mucache_with_promotion_by_mapping() {
	ext4_survives_a_cut mucache map
}

test_eregion() {
	ext4_survives_a_cut eregion
}

test_sblock() {
	ext4_survives_a_cut sblock
}

test_vguard() {
	ext4_survives_a_cut vguard
}

test_caveat() {
	ext4_survives_a_cut caveat
}

test_strict_append() {
	ext4_survives_a_cut strict-append
}

run_tests "$@"
