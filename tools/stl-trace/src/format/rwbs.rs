// SPDX-License-Identifier: GPL-2.0

//! The letters in which Linux logs what a request asks, such as `FWFS`.
//!
//! As `blk_fill_rwbs()` writes them: F if a flush precedes the request, then the operation, then F
//! for FUA and hints that change nothing here.

use super::{Flow, Record};
use crate::fields::text;
use crate::{Op, Request};
use anyhow::{Context, Result};

/// Read-ahead, synchronous, metadata, atomic, and an old kernel's barrier and secure erase.
const HINTS: &[u8] = b"ASMUBE";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Do(Op),
    /// A write at a zone's write pointer. Its address is the zone's.
    Append,
    ResetZone,
    ResetAllZones,
    /// Any other command, which moves none of the disk's data.
    Other,
}

/// What a request asks, apart from where.
#[derive(Clone, Copy)]
pub(super) struct Rwbs {
    /// Whether a flush comes first. One that is all of a request is followed by [`Action::Other`].
    pub(super) flush: bool,
    pub(super) action: Action,
    pub(super) fua: bool,
}

impl From<Action> for Rwbs {
    fn from(action: Action) -> Self {
        let flush = action == Action::Do(Op::Flush);
        Self {
            flush,
            action: if flush { Action::Other } else { action },
            fua: false,
        }
    }
}

impl Rwbs {
    /// What the letters say, and whether all of them are known.
    fn decode(letters: &[u8]) -> Option<(Self, bool)> {
        let mut upper = [0; 12];
        let upper = upper.get_mut(..letters.len())?;
        upper.copy_from_slice(letters);
        upper.make_ascii_uppercase();
        let flush = *upper.first()? == b'F';
        let (action, rest) = match &upper[flush.into()..] {
            // Like a discard, write-zeroes gives up the sectors' data and sends none.
            [b'W', b'Z', rest @ ..] | [b'D', rest @ ..] => (Action::Do(Op::Discard), rest),
            [b'W', rest @ ..] => (Action::Do(Op::Write), rest),
            [b'R', rest @ ..] => (Action::Do(Op::Read), rest),
            [b'Z', b'A', rest @ ..] => (Action::Append, rest),
            [b'Z', b'R', b'A', rest @ ..] => (Action::ResetAllZones, rest),
            [b'Z', b'R', rest @ ..] => (Action::ResetZone, rest),
            [b'Z', _, rest @ ..] | [b'N', rest @ ..] => (Action::Other, rest),
            rest @ ([] | [b'F' | b'S' | b'M', ..]) if flush => (Action::Other, rest),
            _ => return None,
        };
        let fua = rest.contains(&b'F');
        let known = rest.iter().all(|it| *it == b'F' || HINTS.contains(it));
        Some((Self { flush, action, fua }, known))
    }

    /// Reads letters that the kernel wrote, which may have gained hints.
    pub(super) fn parse(letters: &[u8]) -> Result<Self> {
        let decoded = Self::decode(letters).with_context(|| {
            let letters = text(letters);
            format!("the flags are {letters:?}; expected them to begin with R, W, D, F, Z or N")
        });
        Ok(decoded?.0)
    }

    /// Reads a field that may as well be any other word.
    pub(super) fn recognise(letters: &[u8]) -> Option<Self> {
        Self::decode(letters).and_then(|(rwbs, known)| known.then_some(rwbs))
    }

    pub(super) fn op(self) -> Option<Op> {
        match self.action {
            Action::Do(op) => Some(op),
            Action::Append => Some(Op::Write),
            _ => None,
        }
    }

    /// Gives `take` the flush, if any, and the request for `sectors` from `start`.
    pub(super) fn give(
        self,
        record: Record<'_>,
        (start, sectors): (u64, u64),
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        let request = self.op().filter(|_| sectors > 0).map(|op| Request {
            fua: self.fua && op == Op::Write,
            ..Request::new(op, start, sectors)
        });
        if self.flush {
            let flow = take(record.asking(Some(Request::FLUSH)))?;
            if flow.is_break() || request.is_none() {
                return Ok(flow);
            }
        }
        take(record.asking(request))
    }
}
