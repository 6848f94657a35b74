# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash source-path=SCRIPTDIR
#
# What every selftest program starts with.

# Under emulation, loading a locale is much of what a short program costs.
export LC_ALL=C

# Sizes are in sectors.
KiB=2
MiB=$((1024 * KiB))
GiB=$((1024 * MiB))

SELFTESTS=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
. "$SELFTESTS/lib/expect.sh"
. "$SELFTESTS/lib/layout.sh"
. "$SELFTESTS/lib/kernel.sh"
. "$SELFTESTS/lib/disk.sh"
. "$SELFTESTS/lib/volume.sh"
. "$SELFTESTS/lib/data.sh"
. "$SELFTESTS/lib/ktap.sh"
