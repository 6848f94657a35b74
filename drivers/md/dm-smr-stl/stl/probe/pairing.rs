// SPDX-License-Identifier: GPL-2.0

//! Whether a disk and a cache device of one volume belong to the same moment.
//!
//! The cache device holds the maps of what lies on the disk, so an old copy of either would serve
//! wrong data. Both bear a random token, which changes when the volume does. The cache device gets
//! the new one first, and names the old one until the disk has followed.

use crate::stl::base::PartnerError;
use crate::stl::format::superblock::{Moment, Superblock, FIRST, UNFINISHED};
use core::cmp::Ordering;

/// How a cache device stands to its disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pairing {
    /// Both are at one moment.
    Settled,
    /// The move to this moment was cut short.
    Moving(Moment),
    /// The cache device has no token, and is one revision ahead. Either a start was cut short,
    /// which leaves no clean stop in the journal, or the disk is an old copy.
    Ahead,
}

/// Fails unless the superblocks of a volume's disk and of its cache device are of one moment.
pub fn check_pair(disk: &Superblock, cache: &Superblock) -> Result<(), PartnerError> {
    judge(disk, cache).map(drop)
}

#[inline(never)]
pub(super) fn judge(disk: &Superblock, cache: &Superblock) -> Result<Pairing, PartnerError> {
    let (token, moment) = (disk.moment.token, cache.moment);
    let lead = cache.revision.checked_sub(disk.revision);
    let pairing = if moment.token == 0 {
        // Formatting finishes the disk first.
        let formatting = (disk.revision, cache.revision) == (FIRST, UNFINISHED);
        match lead {
            Some(1) => Some(Pairing::Ahead),
            _ => (token == 0 && (lead == Some(0) || formatting)).then_some(Pairing::Settled),
        }
    } else if moment.previous == 0 {
        (token == moment.token && lead.is_some()).then_some(Pairing::Settled)
    } else {
        let follows = token.max(Moment::NO_TOKEN) == moment.previous;
        ((token == moment.token || follows) && lead.is_some()).then_some(Pairing::Moving(moment))
    };
    pairing.ok_or(match cache.revision.cmp(&disk.revision) {
        Ordering::Less => PartnerError::Stale,
        Ordering::Equal => PartnerError::Parted,
        Ordering::Greater => PartnerError::StaleDisk,
    })
}
