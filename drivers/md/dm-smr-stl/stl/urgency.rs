// SPDX-License-Identifier: GPL-2.0

//! How soon the host wants a request, and how the three kinds share what they queue for.

/// How soon the host wants a deferred request. Each kind has its own queues, and they take turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    /// Somebody waits for this very request: direct I/O, a journal, FUA.
    #[default]
    Direct,
    /// It is part of an `fsync`, which may be of one page or of gigabytes.
    Sync,
    /// Nobody waits for it.
    Writeback,
}

impl Urgency {
    /// All kinds, in the order of their turns after this one's.
    pub(super) fn turns_after(self) -> [Self; 3] {
        match self {
            Self::Direct => [Self::Sync, Self::Writeback, Self::Direct],
            Self::Sync => [Self::Writeback, Self::Direct, Self::Sync],
            Self::Writeback => [Self::Direct, Self::Sync, Self::Writeback],
        }
    }
}

/// One `T` for each [`Urgency`].
#[derive(Default)]
pub(super) struct Lanes<T> {
    direct: T,
    sync: T,
    writeback: T,
}

impl<T> Lanes<T> {
    pub(super) fn get(&self, urgency: Urgency) -> &T {
        match urgency {
            Urgency::Direct => &self.direct,
            Urgency::Sync => &self.sync,
            Urgency::Writeback => &self.writeback,
        }
    }

    pub(super) fn get_mut(&mut self, urgency: Urgency) -> &mut T {
        match urgency {
            Urgency::Direct => &mut self.direct,
            Urgency::Sync => &mut self.sync,
            Urgency::Writeback => &mut self.writeback,
        }
    }

    pub(super) fn any(&self, is: impl Fn(&T) -> bool) -> bool {
        is(&self.direct) || is(&self.sync) || is(&self.writeback)
    }
}
