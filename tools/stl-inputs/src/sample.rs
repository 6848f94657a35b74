// SPDX-License-Identifier: GPL-2.0

//! Small volumes that hold some of everything that the format has.

use crate::image::{harmless, Image};
use crate::machine::ExactMachine;
use crate::volume::{config, Volume};
use fastrand::Rng;
use smrsim::drive::{Drive, Sector, Spec};

/// In sectors, as all lengths here are.
const BUCKET: u64 = 32;

/// The kind whose map has entries of zeros.
const WITH_ZEROS: &str = "adaptive-zeros";

/// What the drives of all [`KINDS`] are, but for their counts of zones.
pub fn small_drive() -> Spec {
    Spec {
        used: false,
        ..Spec::new(8 * BUCKET, 20, 10)
    }
}

/// A kind of volume.
#[derive(Clone, Copy)]
pub struct Kind {
    /// What its image is called.
    pub name: &'static str,
    /// Its table line, from the layout on.
    pub table: &'static str,
    /// Its conventional and its sequential zones, which leave room for 8 homes or more. With none of the
    /// second, it is a write-anywhere disk of that size.
    zones: (u32, u32),
}

const fn kind(name: &'static str, table: &'static str, conventional: u32, sequential: u32) -> Kind {
    Kind {
        name,
        table,
        zones: (conventional, sequential),
    }
}

/// Each layout, in each way that it can lie on its drives.
pub const KINDS: [Kind; 18] = [
    kind(
        "mucache-copy",
        "mucache 16k disk 4 promotion copy cache_size 256k",
        20,
        10,
    ),
    kind(
        "mucache-map",
        "mucache 16k disk 4 promotion map cache_size 256k",
        20,
        10,
    ),
    kind("eregion", "eregion 16k disk 2 sets 2", 20, 14),
    kind("sblock", "sblock 16k disk 2 sections 2", 20, 18),
    kind("eregion-zoned", "eregion 16k disk", 0, 26),
    kind("sblock-zoned", "sblock 16k disk", 0, 28),
    kind(
        "mucache-cache-dev",
        "mucache 16k disk 4 cache_size 256k cache_dev ssd",
        0,
        12,
    ),
    kind(
        "mucache-front",
        "mucache 16k disk 4 cache_size 256k streams 2",
        20,
        12,
    ),
    kind("adaptive", "adaptive 16k disk 2 cache_size 256k", 20, 10),
    kind("adaptive-zoned", "adaptive 16k disk", 0, 28),
    kind(
        "adaptive-cache-dev",
        "adaptive 16k disk 4 cache_size 256k cache_dev ssd",
        0,
        12,
    ),
    kind(
        "vguard",
        "vguard 16k disk 6 unshingled 2304k inner_track 12k band_tracks 4",
        32,
        0,
    ),
    kind(
        "caveat",
        "caveat 16k disk 6 unshingled 2304k did 16k dpid 16k",
        36,
        0,
    ),
    kind(
        "strict-append",
        "strict-append 16k disk 8 unshingled 2304k did 16k dpid 16k band 64k",
        32,
        0,
    ),
    kind("strict-append-zoned", "strict-append 16k disk", 20, 13),
    // The images of those above have none of feature bit 2.
    kind("eregion-manifests", "eregion 16k disk 2 sets 2", 20, 14),
    kind(
        "adaptive-shadow",
        "adaptive 16k disk 4 cache_size 256k cache_dev ssd",
        32,
        10,
    ),
    kind(WITH_ZEROS, "adaptive 16k disk 2 cache_size 256k", 20, 10),
];

impl Kind {
    /// Whether its metadata lies on the disk, where it can be overwritten.
    pub fn has_conventional_metadata(&self) -> bool {
        self.zones.0 > 0 && !config(self.table).cache_dev
    }
}

/// How a volume was last stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Its table was removed.
    Clean,
    /// The machine crashed just after a flush.
    Unclean,
}

/// What a volume must hold, kept up as it is written.
struct Writer {
    content: Vec<Sector>,
    writes: u64,
}

impl Writer {
    /// Each sector names its write and its address.
    fn write(&mut self, volume: &mut Volume<'_>, start: u64, len: u64) {
        self.writes += 1;
        let place = &mut self.content[start as usize..][..len as usize];
        for (sector, address) in place.iter_mut().zip(start..) {
            *sector = Sector::Fill((self.writes << 32) | address);
        }
        volume.write(start, place).expect("a write");
    }

    fn zero(&mut self, volume: &mut Volume<'_>, start: u64, len: u64) {
        self.content[start as usize..][..len as usize].fill(Sector::ZERO);
        volume.zero(start, len).expect("a write of zeros");
    }

    /// Brings a bucket of each of these homes into the cache, with a write that is no append.
    fn promote(&mut self, volume: &mut Volume<'_>, homes: [u64; 3], bucket: u64) {
        let plan = volume.plan();
        let (home_size, block) = (plan.home_size().0.max(6 * BUCKET), plan.shape.block.0);
        for home in homes {
            self.write(
                volume,
                home * home_size + bucket * BUCKET + block,
                2 * block,
            );
        }
    }
}

/// Formats a drive and uses it.
///
/// Homes are full, partly written, cleaned and empty. The last checkpoint has homes and slots, and
/// the transactions after it change both. Unless promotion is by mapping, an unclean stop leaves
/// three writes that only the chain records.
pub fn write(mut spec: Spec, kind: Kind, stop: Stop) -> Image {
    let (table, (conventional, sequential)) = (kind.table.to_owned(), kind.zones);
    (spec.conventional, spec.size) = (conventional, spec.zone_start(conventional + sequential));
    if sequential == 0 {
        spec = harmless(spec);
    }
    let cache = Spec {
        used: false,
        ..Spec::ordinary(20 * spec.zone_size)
    };
    let cache = config(&table).cache_dev.then(|| Drive::new(cache, 1));
    let machine = ExactMachine::new(Drive::new(spec, 1), cache, 1);
    let mut volume = Volume::start(&machine, &table, true).expect("a blank disk");
    let (home, block) = (volume.plan().home_size().0.max(6 * BUCKET), spec.block);
    let mut writer = Writer {
        content: vec![Sector::ZERO; volume.plan().capacity().0 as usize],
        writes: 0,
    };

    writer.write(&mut volume, 0, home + 2 * BUCKET);
    let mut rng = Rng::with_seed(1);
    for _ in 0..40 {
        let start = 2 * home + block * rng.u64(..2 * home / block);
        writer.write(&mut volume, start, block * rng.u64(1..4));
    }
    volume.drain().expect("a drain");
    let has_homes = !volume.plan().has_shingles();
    assert!(volume.status().counters.cleaning_cycles.0 >= 2 || !has_homes);
    writer.promote(&mut volume, [0, 2, 5], 1);
    volume.stop();

    let mut volume = Volume::start(&machine, &table, true).expect("a restart");
    writer.write(&mut volume, home + 2 * BUCKET, BUCKET);
    writer.write(&mut volume, 6 * home, 2 * BUCKET);
    if config(&table).streams.is_some() {
        writer.write(&mut volume, 0, 6 * BUCKET);
        // These leave holes: one in the front, and one in a home that had no data.
        writer.write(&mut volume, 6 * BUCKET + 8, 8);
        writer.write(&mut volume, 4 * home + BUCKET, 4 * BUCKET);
        let status = volume.status();
        assert_eq!((status.fronts, status.counters.promotions.0), (1, 0));
    }
    volume.flush().expect("a flush");
    writer.zero(&mut volume, 2 * home, home);
    if kind.name == WITH_ZEROS {
        writer.zero(&mut volume, BUCKET + 2 * block, BUCKET);
    }
    writer.promote(&mut volume, [0, 3, 5], 3);
    writer.write(&mut volume, 4 * BUCKET - block, block);
    volume.flush().expect("a flush");
    let commits = volume.status().counters.commits;
    writer.promote(&mut volume, [0, 3, 7], 5);
    volume.flush().expect("a flush");
    // With longer records, a log comes to the end of a segment, which takes a transaction.
    let chains = has_homes
        && !table.contains("map")
        && (spec.write_granule == 1 || !volume.plan().has_rings());
    assert!(
        volume.status().counters.commits == commits || !chains,
        "{table}"
    );
    match stop {
        Stop::Clean => volume.stop(),
        Stop::Unclean => drop(volume),
    }

    let drive = machine.drive().clone();
    Image {
        table,
        drive,
        cache: machine.cache(),
        content: writer.content,
    }
}
