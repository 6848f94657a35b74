// SPDX-License-Identifier: GPL-2.0

//! A write-anywhere drive: it takes any write, and destroys what shingling would.
//!
//! The damage is done as a write takes effect, and no power cut undoes it, even if that loses the
//! write. Nothing reports it. An unshingled start neither suffers nor causes any.

use rustc_hash::FxHashMap;
use std::ops::Range;

/// Tracks have so many lengths.
const STEPS: u64 = 16;
/// Each is a multiple of this.
const TRACK_GRAIN: u64 = 8;

/// What a write harms. Lengths are in sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// The worst that Caveat-Scriptor's two distances allow.
    Distances {
        /// A write destroys so much behind its end.
        did: u64,
        /// It also destroys data so far before it, if it is the second there since that was written.
        dpid: u64,
    },
    /// A write destroys what lies beside it on the next track, unless it is on the last of a band.
    /// The guard tracks between bands have no addresses.
    Tracks {
        /// The length of the first tracks. It falls in sixteen steps, each for as much of the drive.
        outer: u64,
        /// That of the last.
        inner: u64,
        /// The tracks of a band, all of one length.
        band: u64,
        /// A sector bears so many writes beside it on the next track, or any number if this is 0.
        wear: u64,
    },
}

/// How a write-anywhere drive is shingled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shingles {
    /// The sectors at its start that are not.
    pub unshingled: u64,
    /// See [`Harm`].
    pub harm: Harm,
}

/// What has been written where: for each sector the time of its last write, or its wear since.
#[derive(Clone, Default)]
pub(super) struct History {
    sectors: FxHashMap<u64, u64>,
    clock: u64,
}

/// The band that holds a sector, of those that follow each other from `start` to about `size`.
fn band_of(
    sector: u64,
    (start, size): (u64, u64),
    (outer, inner): (u64, u64),
    tracks: u64,
) -> Range<u64> {
    let (mut from, mut len) = (start, 0);
    for step in 0..STEPS {
        len = (outer - (outer - inner) * step / (STEPS - 1)) / TRACK_GRAIN * TRACK_GRAIN * tracks;
        let edge = start + (size - start) * (step + 1) / STEPS;
        let end = from + (edge - from) / len * len;
        if sector < end {
            break;
        }
        from = end;
    }
    let first = from + (sector - from) / len * len;
    first..first + len
}

impl History {
    /// Notes a write on a drive of `size`, and gives the runs of other sectors that it destroys.
    pub(super) fn write(
        &mut self,
        shingles: Shingles,
        size: u64,
        written: Range<u64>,
    ) -> Vec<Range<u64>> {
        let Range { start, end } = written;
        let (first, mut lost) = (shingles.unshingled, Vec::new());
        if end <= start.max(first) {
            return lost;
        }
        let start = start.max(first);
        match shingles.harm {
            Harm::Distances { did, dpid } => {
                lost.push(end..end + did);
                let time = |sector| self.sectors.get(&sector).copied().unwrap_or(0);
                let mut latest = 0;
                for reach in start..start + dpid {
                    latest = latest.max(if reach < end { time(reach) } else { 0 });
                    let victim = reach.checked_sub(dpid).filter(|&it| it >= first);
                    lost.extend(victim.filter(|&it| latest > time(it)).map(|it| it..it + 1));
                }
                for sector in start..end {
                    self.clock += 1;
                    self.sectors.insert(sector, self.clock);
                }
            }
            Harm::Tracks {
                outer,
                inner,
                band,
                wear,
            } => {
                let mut at = start;
                while at < end {
                    let whole = band_of(at, (first, size), (outer, inner), band);
                    let (track, part) = ((whole.end - whole.start) / band, at..end.min(whole.end));
                    lost.push((part.start + track).max(end)..(part.end + track).min(whole.end));
                    for sector in part.clone().filter(|_| wear > 0) {
                        self.sectors.remove(&sector);
                        if let Some(worn) =
                            sector.checked_sub(track).filter(|&it| it >= whole.start)
                        {
                            let writes = self.sectors.entry(worn).or_default();
                            *writes += 1;
                            lost.extend((*writes > wear).then_some(worn..worn + 1));
                        }
                    }
                    at = part.end;
                }
            }
        }
        join(lost.into_iter().map(|run| run.start..run.end.min(size)))
    }
}

fn join(runs: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut joined: Vec<Range<u64>> = Vec::new();
    for run in runs.filter(|run| !run.is_empty()) {
        match joined.last_mut() {
            Some(last) if last.end == run.start => last.end = run.end,
            _ => joined.push(run),
        }
    }
    joined
}
