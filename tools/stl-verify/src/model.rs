// SPDX-License-Identifier: GPL-2.0

//! What each sector may hold: the last write that is certain to have reached it, or a later one.

use std::collections::BTreeMap;
use std::{error, fmt};

use crate::device::{Extent, SECTOR_BYTES};
use crate::journal::{Journal, Payload, WriteId};
use crate::stamp::Content;

const CHUNK_SECTORS: u64 = 128;

/// A sector's history. Write 0 stands for the zeros that it starts with.
#[derive(Clone, Copy, Debug, Default)]
struct History {
    certain: WriteId,
    last_data: WriteId,
    last_zeros: WriteId,
}

impl History {
    fn allows(self, sector: u64, content: Content) -> bool {
        match content {
            Content::Zeros => self.last_zeros >= self.certain,
            Content::Stamp { sector: to, write } => {
                to == sector && (self.certain..=self.last_data).contains(&write)
            }
            Content::Garbage => false,
        }
    }
}

/// A sector holds what it must not.
#[derive(Debug)]
pub struct WrongData {
    sector: u64,
    found: Content,
    history: History,
}

impl fmt::Display for WrongData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let history = self.history;
        write!(f, "sector {} holds {}; expected ", self.sector, self.found)?;
        match history.certain {
            0 => write!(f, "zeros")?,
            write if write == history.last_zeros => write!(f, "the zeros of write {write}")?,
            write => write!(f, "write {write}")?,
        }
        match history.last_data.max(history.last_zeros) {
            last if last > history.certain => write!(f, " or a later write, up to {last}"),
            _ => Ok(()),
        }
    }
}

impl error::Error for WrongData {}

/// Takes memory only for the parts of the device that were written.
#[derive(Default)]
pub struct Model {
    chunks: BTreeMap<u64, Box<[History; CHUNK_SECTORS as usize]>>,
}

impl Model {
    /// What may be left of the journal's writes after a power cut.
    pub fn after(journal: &Journal) -> Self {
        let mut model = Self::default();
        for (write, entry) in journal.entries() {
            model.record(write, entry.payload, entry.extent(), entry.durable);
        }
        model
    }

    /// Adds a write, which is `certain` if no read can return anything older.
    pub fn record(&mut self, write: WriteId, payload: Payload, extent: Extent, certain: bool) {
        for sector in extent.range() {
            let chunk = self
                .chunks
                .entry(sector / CHUNK_SECTORS)
                .or_insert_with(|| Box::new([History::default(); CHUNK_SECTORS as usize]));
            let history = &mut chunk[(sector % CHUNK_SECTORS) as usize];
            match payload {
                Payload::Data => history.last_data = write,
                Payload::Zeros => history.last_zeros = write,
            }
            if certain {
                history.certain = write;
            }
        }
    }

    /// Checks `data`, which was read from `extent`.
    pub fn check(&self, extent: Extent, data: &[u8]) -> Result<(), WrongData> {
        for (sector, data) in extent.range().zip(data.chunks_exact(SECTOR_BYTES)) {
            let chunk = self.chunks.get(&(sector / CHUNK_SECTORS));
            let history = chunk.map_or_else(History::default, |chunk| {
                chunk[(sector % CHUNK_SECTORS) as usize]
            });
            let found = Content::of(data);
            if !history.allows(sector, found) {
                return Err(WrongData {
                    sector,
                    found,
                    history,
                });
            }
        }
        Ok(())
    }

    /// Extents that cover every write.
    pub fn written(&self) -> impl Iterator<Item = Extent> + '_ {
        self.chunks
            .keys()
            .map(|chunk| Extent::new(chunk * CHUNK_SECTORS, CHUNK_SECTORS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stamp;

    const HERE: Extent = Extent {
        start: 300,
        sectors: 1,
    };

    /// Which of zeros (0) and the writes 1 to 4 may be read after these writes to one sector.
    fn allowed(writes: &[(Payload, bool)]) -> Vec<WriteId> {
        let mut model = Model::default();
        for (write, &(payload, certain)) in (1..).zip(writes) {
            model.record(write, payload, HERE, certain);
        }
        let is_allowed = |&write: &WriteId| {
            let mut data = [0; SECTOR_BYTES];
            if write > 0 {
                stamp::fill(&mut data, HERE, write);
            }
            model.check(HERE, &data).is_ok()
        };
        (0..=4).filter(is_allowed).collect()
    }

    #[test]
    fn an_unwritten_sector_holds_only_zeros() {
        assert_eq!(allowed(&[]), [0]);
    }

    #[test]
    fn an_unflushed_write_may_be_lost() {
        assert_eq!(allowed(&[(Payload::Data, false)]), [0, 1]);
    }

    #[test]
    fn nothing_older_than_a_durable_write_may_return() {
        let writes = [true, true, false].map(|certain| (Payload::Data, certain));
        assert_eq!(allowed(&writes), [2, 3]);
    }

    #[test]
    fn zeroing_is_a_write_like_any_other() {
        let zeroed = |certain| allowed(&[(Payload::Data, true), (Payload::Zeros, certain)]);
        assert_eq!(zeroed(false), [0, 1]);
        assert_eq!(zeroed(true), [0]);
    }

    #[test]
    fn the_data_of_another_sector_is_wrong() {
        let mut model = Model::default();
        model.record(1, Payload::Data, Extent::new(300, 2), true);
        let mut data = [0; SECTOR_BYTES];
        stamp::fill(&mut data, Extent::new(301, 1), 1);

        assert_eq!(
            model.check(HERE, &data).unwrap_err().to_string(),
            "sector 300 holds what write 1 put in sector 301; expected write 1"
        );
    }
}
