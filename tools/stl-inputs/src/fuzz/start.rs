// SPDX-License-Identifier: GPL-2.0

//! The whole engine on a disk whose metadata has been changed.

use super::mutation::{Input, Subject};
use crate::machine::ExactMachine;
use crate::sample::{self, small_drive, Stop, KINDS};
use crate::volume::{config, Volume};
use smrsim::drive::{Sector, Spec};
use std::sync::LazyLock;
use stl::{Error, Health};

/// More only make a refusal certain.
const MAX_MUTATIONS: u64 = 8;
/// The volume is read and written in pages of so many sectors.
const PAGE: u64 = 8;

/// Each page of a volume, or `None` where a read fails.
type Content = Vec<Option<Vec<Sector>>>;

static SUBJECTS: LazyLock<Vec<Subject>> = LazyLock::new(|| {
    let emulated = Spec {
        write_granule: 8,
        ..small_drive()
    };
    let native = Spec {
        block: 8,
        zone_capacity: 216,
        max_open: 2,
        ..emulated
    };
    let mut subjects = Vec::new();
    for spec in [small_drive(), emulated, native] {
        for kind in KINDS.iter().filter(|kind| kind.has_conventional_metadata()) {
            for stop in [Stop::Unclean, Stop::Clean] {
                subjects.push(Subject::new(sample::write(spec, *kind, stop)));
            }
        }
    }
    subjects
});

/// A disk is refused untouched, or it is a volume like any other: it reads the same at every start
/// and keeps what is written. The machine checks the drive's rules, the memory and that all ends.
pub fn start(input: &[u8]) -> bool {
    let mut input = Input(input);
    let mut subject = input.pick(&SUBJECTS).clone();
    let story: [u8; 8] = std::array::from_fn(|_| input.byte());
    let mut story = Input(&story);
    for _ in 0..MAX_MUTATIONS {
        if !input.0.is_empty() {
            subject.mutate(&mut input);
        }
    }
    let machine = subject.image.machine();
    // With no options, it agrees with as many superblocks as a line can.
    let table = &format!("{} 16k disk", config(&subject.image.table).layout);
    let mut content = match inspect(&machine, table) {
        Ok(content) => content,
        Err(error) => {
            assert!(!error.to_string().is_empty());
            let again = Volume::start(&machine, table, true).err();
            assert_eq!(again, Some(error), "only a read-only table is refused");
            return false;
        }
    };

    let mut volume = Volume::start(&machine, table, true).expect("what starts read-only");
    let all_done = exercise(&mut volume, &mut content, &mut story);
    let health = volume.status().health;
    assert!(all_done || health != Health::Ok, "an error for no reason");
    if story.below(2) == 0 {
        volume.stop();
    } else {
        drop(volume);
    }
    let found = inspect(&machine, table).expect("a volume that the engine itself left");
    if all_done {
        let differs = |(new, old): (_, &Option<_>)| old.is_some() && new != old;
        let page = found.iter().zip(&content).position(differs);
        assert_eq!(page, None, "a page has changed");
    }
    true
}

/// Reads everything through a read-only table.
fn inspect(machine: &ExactMachine, table: &str) -> Result<Content, Error> {
    let before = machine.drive().stats().changes;
    let mut volume = Volume::start(machine, table, false)?;
    let pages = volume.plan().capacity().0 / PAGE;
    let content = (0..pages).map(|page| volume.read(page * PAGE, PAGE).ok());
    let content = content.collect();
    volume.stop();
    let after = machine.drive().stats().changes;
    assert_eq!(after, before, "a read-only table wrote to the drive");
    Ok(content)
}

/// Writes, zeros, perhaps drains, and flushes. Returns whether all of that succeeded.
fn exercise(volume: &mut Volume<'_>, content: &mut Content, story: &mut Input<'_>) -> bool {
    let mut all_done = true;
    for turn in 1..=3 {
        let first = story.below(content.len() as u64);
        let pages = content.iter_mut().skip(first as usize);
        let mut data = Vec::new();
        for page in pages.take(1 + story.below(48) as usize) {
            let fill = Sector::Fill((turn % 3) * ((1 << 48) | data.len() as u64));
            data.extend_from_slice(page.insert(vec![fill; PAGE as usize]));
        }
        all_done &= match turn {
            3 => volume.zero(first * PAGE, data.len() as u64).is_ok(),
            _ => volume.write(first * PAGE, &data).is_ok(),
        };
    }
    if story.below(2) == 0 {
        all_done &= volume.drain().is_ok();
    }
    all_done & volume.flush().is_ok()
}
