// SPDX-License-Identifier: GPL-2.0

//! What each sector of the drive holds. Only what was written takes memory.

use super::sector::Sector;
use rustc_hash::FxHashMap;
use std::ops::Range;

const PAGE: u64 = 32;
/// The first MiB of a used drive has been wiped.
const WIPED: u64 = 2048;

#[derive(Clone)]
pub(super) struct Media {
    pages: FxHashMap<u64, Box<[Sector]>>,
    used: bool,
}

/// The pages that a run of sectors touches, each with its part of the run.
fn pages(start: u64, len: u64) -> impl Iterator<Item = (u64, Range<usize>)> {
    let end = start + len;
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let base = page * PAGE;
        let part = start.saturating_sub(base) as usize..(end - base).min(PAGE) as usize;
        (page, part)
    })
}

fn unwritten(used: bool, page: u64) -> Sector {
    if used && page * PAGE >= WIPED {
        Sector::garbage(page)
    } else {
        Sector::ZERO
    }
}

impl Media {
    pub(super) fn new(used: bool) -> Self {
        let pages = FxHashMap::default();
        Self { pages, used }
    }

    pub(super) fn read(&self, start: u64, len: u64) -> Vec<Sector> {
        let mut data = Vec::with_capacity(len as usize);
        for (page, part) in pages(start, len) {
            match self.pages.get(&page) {
                Some(sectors) => data.extend_from_slice(&sectors[part]),
                None => data.resize(data.len() + part.len(), unwritten(self.used, page)),
            }
        }
        data
    }

    pub(super) fn write(&mut self, start: u64, mut data: &[Sector]) {
        for (page, part) in pages(start, data.len() as u64) {
            let (new, rest) = data.split_at(part.len());
            data = rest;
            if let Some(sectors) = self.pages.get_mut(&page) {
                sectors[part].clone_from_slice(new);
                continue;
            }
            let unwritten = unwritten(self.used, page);
            if new.iter().any(|sector| *sector != unwritten) {
                let mut sectors = vec![unwritten; PAGE as usize];
                sectors[part].clone_from_slice(new);
                self.pages.insert(page, sectors.into());
            }
        }
    }
}
