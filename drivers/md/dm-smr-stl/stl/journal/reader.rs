// SPDX-License-Identifier: GPL-2.0

//! Reads blocks of the journal from whichever mirror has them.

use super::medium;
use crate::stl::base::{Error, IoError, IoResult, Sectors, Uuid, BLOCK};
use crate::stl::format::block::{Epoch, Label};
use crate::stl::format::codec::Reader;
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::plan::sizes::LABEL_BYTES;
use crate::stl::platform::Buffer;
use crate::stl::platform::Data;
use crate::stl::runtime::{BufferOf, Cx, Runtime};
use core::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mirror {
    First,
    Second,
}

pub(super) const MIRRORS: [Mirror; 2] = [Mirror::First, Mirror::Second];

impl Mirror {
    pub(super) fn pick<T>(self, [first, second]: [T; 2]) -> T {
        match self {
            Self::First => first,
            Self::Second => second,
        }
    }
}

/// What is known of a mirror, as offsets into it.
#[derive(Default)]
struct Window {
    /// This is in the buffer.
    held: Range<Sectors>,
    /// Reading this at once has failed, so it is read a block at a time.
    bad: Range<Sectors>,
}

/// A sound block.
pub(super) struct Block {
    pub(super) label: Label,
    pub(super) mirror: Mirror,
    /// Where it is in the buffer, until the next is read.
    at: Sectors,
}

pub(super) struct BlockReader<'a, R: Runtime> {
    cx: &'a Cx<'a, R>,
    buffer: &'a mut BufferOf<R>,
    uuid: Uuid,
    /// It reads no further ahead than to this block.
    end: u32,
    windows: [Window; 2],
}

impl<'a, R: Runtime> BlockReader<'a, R> {
    pub(super) fn new(cx: &'a Cx<'a, R>, buffer: &'a mut BufferOf<R>, uuid: Uuid) -> Self {
        Self {
            cx,
            buffer,
            uuid,
            end: u32::MAX,
            windows: Default::default(),
        }
    }

    /// The same, for the blocks before `end` alone.
    pub(super) fn up_to(self, end: u32) -> Self {
        Self { end, ..self }
    }

    /// How many blocks of a mirror it reads with one request. Each mirror has half of the buffer.
    pub(super) fn blocks_at_once(&mut self) -> u32 {
        (self.buffer.head().len() / 2 / BLOCK.size()) as u32
    }

    /// Block `index` of a generation's half in one mirror, if it is this volume's and belongs
    /// there.
    pub(super) async fn read(
        &mut self,
        mirror: Mirror,
        generation: u64,
        index: u32,
    ) -> IoResult<Option<Block>> {
        let Some(at) = self.load(mirror, generation, index).await? else {
            return Ok(None);
        };
        let label = Label::decode(self.bytes(at)).filter(|label| {
            label.uuid == self.uuid
                && label.index == index
                && label.epoch.generation % 2 == generation % 2
        });
        Ok(label.map(|label| Block { label, mirror, at }))
    }

    /// An epoch's block, from either mirror. Fails if neither can be read, since the block might
    /// have been there.
    pub(super) async fn find(&mut self, epoch: Epoch, index: u32) -> Result<Option<Block>, Error> {
        let mut outcome = Err(Error::Io("reading both mirrors of the log"));
        for mirror in MIRRORS {
            match self.read(mirror, epoch.generation, index).await {
                Ok(Some(block)) if block.label.epoch == epoch => return Ok(Some(block)),
                Ok(_) => outcome = Ok(None),
                Err(_) => {}
            }
        }
        outcome
    }

    /// Whether a mirror has an epoch's block.
    pub(super) async fn has(&mut self, mirror: Mirror, epoch: Epoch, index: u32) -> bool {
        let own = self.read(mirror, epoch.generation, index).await;
        own.is_ok_and(|block| block.is_some_and(|block| block.label.epoch == epoch))
    }

    /// Whether each mirror has all of an epoch's blocks before `end`.
    pub(super) async fn are_whole(&mut self, epoch: Epoch, end: u32) -> [bool; 2] {
        let mut whole = [true; 2];
        for (mirror, whole) in MIRRORS.into_iter().zip(&mut whole) {
            for index in 0..end {
                *whole = *whole && self.has(mirror, epoch, index).await;
            }
        }
        whole
    }

    /// Gives a mirror the other's copy of an epoch's block, and returns whether that was written.
    /// Fails if the other has none to be read.
    pub(super) async fn copy_to(
        &mut self,
        mirror: Mirror,
        epoch: Epoch,
        index: u32,
    ) -> IoResult<bool> {
        let other = mirror.pick([Mirror::Second, Mirror::First]);
        let block = self.read(other, epoch.generation, index).await?;
        let block = block.filter(|block| block.label.epoch == epoch);
        let data = Data::Buffer(&*self.buffer, block.ok_or(IoError)?.at);
        let (to, uuid) = (mirror.pick(self.cx.plan().mirrors), self.uuid);
        let start = Position { uuid, epoch, index };
        let written = medium::write_mirror(self.cx, to, start, index.saturating_add(1), data);
        Ok(written.await.is_ok())
    }

    /// Drops what it has read ahead.
    pub(super) fn forget(&mut self) {
        self.windows = Default::default();
    }

    pub(super) fn records(&mut self, block: &Block) -> Reader<'_> {
        Reader(self.bytes(block.at).get(LABEL_BYTES..).unwrap_or_default())
    }

    fn bytes(&mut self, at: Sectors) -> &[u8] {
        let range = at.size()..(at + BLOCK).size();
        self.buffer.head().get(range).unwrap_or_default()
    }

    /// Brings a block into the buffer, and says where. `None` if it was never written.
    async fn load(
        &mut self,
        mirror: Mirror,
        generation: u64,
        index: u32,
    ) -> IoResult<Option<Sectors>> {
        let plan = self.cx.plan();
        let offset = plan.log_offset(generation, index);
        let from = mirror.pick(plan.mirrors) + offset;
        let half = BLOCK.times(self.blocks_at_once().into());
        let ahead = half.min(BLOCK.times(self.end.saturating_sub(index).into()));
        let base = mirror.pick([Sectors::ZERO, half]);
        let window = mirror.pick(self.windows.each_mut());
        if !window.held.contains(&offset) {
            let mut len = ahead.min(medium::readable(self.cx, from, index)?);
            if len.is_zero() {
                return Ok(None);
            }
            window.held = Range::default();
            if len > BLOCK
                && !window.bad.contains(&offset)
                && io::read(self.cx, from, len, self.buffer, base)
                    .await
                    .is_err()
            {
                window.bad = offset..offset + len;
            }
            if len == BLOCK || window.bad.contains(&offset) {
                len = BLOCK;
                io::read(self.cx, from, len, self.buffer, base).await?;
            }
            window.held = offset..offset + len;
        }
        Ok(Some(base + (offset - window.held.start)))
    }
}
