// SPDX-License-Identifier: GPL-2.0

//! Devices that serve one command at a time, in the order sent: the model `simple`, and an SSD.

use super::Access;
use crate::drive::{Spec, Timing, SECTOR_BYTES, ZONE_COMMAND};
use std::collections::VecDeque;

/// The SSD takes this long over each read or write besides its transfer, and over a flush.
const SOLID_COMMAND: u64 = 20_000;
const SOLID_FLUSH: u64 = 1_000_000;
/// 500 MB/s.
const SOLID_NS_PER_BYTE: u64 = 2;

enum Medium {
    Rotating {
        timing: Timing,
        size: u64,
        head: u64,
    },
    Solid,
}

impl Medium {
    fn time(&mut self, access: &Access) -> u64 {
        use Access::{Flush, ForcedWrite, Read, Write, Zone};
        match (self, access) {
            (_, Zone) => ZONE_COMMAND.as_nanos() as u64,
            (Self::Rotating { .. }, Flush) => 0,
            (Self::Rotating { timing, size, head }, Read(it) | Write(it) | ForcedWrite(it)) => {
                let from = std::mem::replace(head, it.end);
                let time = timing.access(*size, from, it.start, it.end - it.start);
                time.as_nanos() as u64
            }
            (Self::Solid, Flush) => SOLID_FLUSH,
            (Self::Solid, Read(it) | Write(it) | ForcedWrite(it)) => {
                let flush = u64::from(matches!(access, ForcedWrite(_))) * SOLID_FLUSH;
                let bytes = (it.end - it.start) * SECTOR_BYTES as u64;
                SOLID_COMMAND + bytes * SOLID_NS_PER_BYTE + flush
            }
        }
    }
}

pub(super) struct InOrder<T> {
    medium: Medium,
    /// Each with the time at which it ends.
    queue: VecDeque<(u64, T)>,
    pub(super) free_at: u64,
    pub(super) busy: u64,
}

impl<T> InOrder<T> {
    pub(super) fn drive(&Spec { timing, size, .. }: &Spec) -> Self {
        let head = 0;
        Self {
            medium: Medium::Rotating { timing, size, head },
            ..Self::solid()
        }
    }

    pub(super) fn solid() -> Self {
        Self {
            medium: Medium::Solid,
            queue: VecDeque::new(),
            free_at: 0,
            busy: 0,
        }
    }

    pub(super) fn send(&mut self, now: u64, access: &Access, tag: T) {
        let time = self.medium.time(access);
        self.free_at = self.free_at.max(now) + time;
        self.busy += time;
        self.queue.push_back((self.free_at, tag));
    }

    pub(super) fn due(&self) -> Option<u64> {
        self.queue.front().map(|&(at, _)| at)
    }

    pub(super) fn next(&mut self, until: u64) -> Option<(u64, T)> {
        self.due().filter(|&at| at <= until)?;
        self.queue.pop_front()
    }

    pub(super) fn park(&mut self) {
        if let Medium::Rotating { head, .. } = &mut self.medium {
            *head = 0;
        }
    }
}
