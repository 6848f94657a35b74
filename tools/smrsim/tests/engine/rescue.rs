// SPDX-License-Identifier: GPL-2.0

//! Copies of a disk, and disks without superblocks.
