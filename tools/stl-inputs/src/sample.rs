// SPDX-License-Identifier: GPL-2.0

//! Small volumes that hold some of everything that the format has.

use crate::host::Host;
use crate::image::Image;
use crate::volume::Volume;
use fastrand::Rng;
use smrsim::drive::{Drive, Sector, Spec};

/// In sectors, as all lengths here are.
const BUCKET: u64 = 32;

/// A drive with room for 8 homes.
pub fn small_drive() -> Spec {
    Spec {
        used: false,
        ..Spec::new(8 * BUCKET, 20, 10)
    }
}

/// How a volume was last stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Its table was removed.
    Clean,
    /// The host crashed just after a flush.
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
        let (home_size, block) = (plan.home_size().0, plan.shape.block.0);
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
/// the transactions after it change both. With promotion by copy, an unclean stop leaves three
/// promotions that only the chain records.
pub fn write(spec: Spec, promotion: &str, stop: Stop) -> Image {
    let table = format!("mucache 16k disk 4 promotion {promotion} cache_size 256k");
    let host = Host::new(Drive::new(spec, 1), 1);
    let mut volume = Volume::start(&host, &table, true).expect("a blank disk");
    let (home, block) = (volume.plan().home_size().0, spec.block);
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
    assert!(volume.status().counters.cleaning_cycles.0 >= 2);
    writer.promote(&mut volume, [0, 2, 5], 1);
    volume.stop();

    let mut volume = Volume::start(&host, &table, true).expect("a restart");
    writer.write(&mut volume, home + 2 * BUCKET, BUCKET);
    writer.write(&mut volume, 6 * home, 2 * BUCKET);
    volume.flush().expect("a flush");
    writer.zero(&mut volume, 2 * home, home);
    writer.promote(&mut volume, [0, 3, 5], 3);
    writer.write(&mut volume, 4 * BUCKET - block, block);
    volume.flush().expect("a flush");
    writer.promote(&mut volume, [0, 3, 7], 5);
    volume.flush().expect("a flush");
    match stop {
        Stop::Clean => volume.stop(),
        Stop::Unclean => drop(volume),
    }

    let drive = host.drive().clone();
    Image {
        table,
        drive,
        content: writer.content,
    }
}
