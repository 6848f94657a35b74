// SPDX-License-Identifier: GPL-2.0

//! A disk in a released format opens in every later release.
//!
//! The files in `images` are never rewritten. A new layout or version gets its own, from
//! `cargo test --test formats -- --ignored`.

use smrsim::drive::{Command, Sector};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use stl::format::block::{self, Label};
use stl::format::superblock::{Superblock, VERSION};
use stl::format::{header, Uuid, BLOCK};
use stl::hosted::at_once;
use stl::rescue::{self, Hints};
use stl::units::DiskSector;
use stl::{Event, Health};
use stl_inputs::image::Image;
use stl_inputs::sample::{self, small_drive, Kind, Stop, KINDS};
use stl_inputs::volume::{config, Volume};

fn path(version: u32, kind: &Kind) -> PathBuf {
    let name = format!("images/v{version}-{}.gz", kind.name);
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn images(kinds: &[Kind]) -> impl Iterator<Item = Image> + '_ {
    let paths = (1..=VERSION).flat_map(|version| kinds.iter().map(move |kind| path(version, kind)));
    paths.map(|path| Image::load(&path).unwrap_or_else(|e| panic!("{}: {e}", path.display())))
}

/// The addresses at which a volume fails a read, or differs from `content`.
fn differences(volume: &mut Volume<'_>, content: &[Sector]) -> Vec<usize> {
    let len = volume.plan().capacity().0;
    assert_eq!(len, content.len() as u64, "the capacity");
    let differs = |&at: &usize| volume.read(at as u64, 1).as_deref() != Ok(&content[at..=at]);
    (0..content.len()).filter(differs).collect()
}

/// How many sectors an image reads wrongly once these blocks are wiped.
fn lost_without(mut image: Image, blocks: &[u64]) -> usize {
    for &at in blocks {
        image.poke(at, &[0; BLOCK.size()]);
    }
    let machine = image.machine();
    let mut volume = Volume::start(&machine, &image.table, false).expect("a start");
    differences(&mut volume, &image.content).len()
}

#[test]
fn every_image_recovers_with_every_sector_intact() {
    for image in images(&KINDS) {
        let machine = image.machine();
        for writable in [false, true] {
            let mut volume = Volume::start(&machine, &image.table, writable).expect("a start");
            assert_eq!(machine.take_events(), [Event::Recovered]);
            assert_eq!(differences(&mut volume, &image.content), [0; 0]);
        }
    }
}

#[test]
fn every_image_takes_writes_and_cleaning_and_starts_again() {
    for mut image in images(&KINDS) {
        let machine = image.machine();
        let mut volume = Volume::start(&machine, &image.table, true).expect("a start");
        for (start, run) in (0..).step_by(56).zip(image.content.chunks_mut(56)) {
            run[..8].fill(Sector::Fill(u64::MAX - start));
            volume.write(start, &run[..8]).expect("a write");
        }
        volume.drain().expect("a drain");
        assert_eq!(volume.status().health, Health::Ok);
        volume.stop();
        let mut volume = Volume::start(&machine, &image.table, true).expect("a restart");
        assert_eq!(differences(&mut volume, &image.content), [0; 0]);
    }
}

#[test]
fn every_image_gets_its_superblocks_back_from_its_table_line() {
    for mut image in images(&KINDS) {
        let known = at_once(stl::identify(&&image.machine())).expect("a disk");
        let known = known.expect("a volume");
        for (device, start) in known.plan.superblocks().map(DiskSector::locate) {
            let mut drives = [Some(&mut image.drive), image.cache.as_mut()];
            let drive = drives[device as usize].as_mut().expect("its device");
            let (zone, data, fua) = (drive.spec().zone_of(start), vec![Sector::ZERO; 8], true);
            let wipe = match drive.spec().is_sequential(zone) {
                true => Command::Reset(zone),
                false => Command::Write { start, data, fua },
            };
            drive.run(wipe).expect("a wipe");
        }
        let (machine, lines) = (&image.machine(), [config(&image.table)]);
        let hints = Hints {
            layout_known: true,
            unit_known: true,
            ..Hints::default()
        };
        machine.begin_search();
        let outcome = at_once(rescue::search(&machine, &lines, hints)).expect("a search");
        let [found] = &outcome.candidates[..] else {
            panic!("{}: {outcome:?}", image.table);
        };
        let Superblock { uuid, plan, .. } = found.superblock;
        assert_eq!((uuid, plan.params), (known.uuid, known.plan.params));
        assert_eq!(found.doubts, [], "{}", image.table);
        at_once(rescue::restore(&machine, found)).expect("a repair");
        let mut volume = Volume::start(machine, &image.table, true).expect("a start");
        assert_eq!(differences(&mut volume, &image.content), [0; 0]);
    }
}

#[test]
fn every_image_takes_a_new_uuid() {
    for image in images(&KINDS) {
        let (machine, line, uuid) = (&image.machine(), config(&image.table), Uuid([7; 16]));
        machine.begin_search();
        at_once(rescue::change_uuid(&machine, &line, uuid)).expect("a new UUID");
        let found = at_once(stl::identify(&machine)).expect("a disk");
        assert_eq!(found.map(|superblock| superblock.uuid), Some(uuid));
        let mut volume = Volume::start(machine, &image.table, true).expect("a start");
        assert_eq!(differences(&mut volume, &image.content), [0; 0]);
    }
}

#[test]
fn an_image_with_a_shadow_opens_without_its_cache_device() {
    let kind = KINDS.iter().find(|kind| kind.name == "adaptive-shadow");
    for mut image in images(kind.map(std::slice::from_ref).expect("its kind")) {
        image.cache = None;
        let (machine, table) = (&image.machine(), "adaptive 16k disk 2 cache_size 256k");
        machine.begin_search();
        let old = at_once(stl::identify(&machine)).expect("a disk");
        let old = old.expect("a volume");
        let maps = at_once(rescue::Maps::of_shadow(&machine, &old)).expect("a shadow");
        let new = at_once(rescue::rehoused(&machine, &old, &config(table))).expect("a plan");
        at_once(rescue::rehouse(&machine, &old.plan, &new, &maps)).expect("a switch");
        let mut volume = Volume::start(machine, table, true).expect("a start");
        // Ten writes of a sector or two were in the cache.
        let lost = differences(&mut volume, &image.content).len();
        assert!((1..=19).contains(&lost), "{lost}");
    }
}

#[test]
fn an_image_needs_the_transactions_after_its_checkpoint() {
    for mut image in images(&KINDS[..4]) {
        let mut later = image.find(block::MAGIC);
        later.retain(|&at| Label::decode(&image.peek(at, BLOCK.0)).is_some_and(|l| l.first > 0));
        assert!(lost_without(image, &later) > 0);
    }
}

#[test]
fn an_image_with_promotion_by_copy_needs_its_chain() {
    for mut image in images(&KINDS[..1]) {
        let headers = image.find(header::MAGIC);
        assert_eq!(lost_without(image, &headers), 6, "three writes of two");
    }
}

#[test]
fn saving_an_image_never_replaces_a_file() {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("taken.gz");
    std::fs::write(&path, "taken").expect("a scratch file");
    let saved = sample::write(small_drive(), KINDS[0], Stop::Clean).save(&path);
    assert_eq!(saved.map_err(|e| e.kind()), Err(ErrorKind::AlreadyExists));
    assert_eq!(std::fs::read(&path).expect("the file"), b"taken");
}

#[test]
#[ignore = "adds files to the repository"]
fn write_the_missing_images() {
    for kind in KINDS.iter().filter(|kind| !path(VERSION, kind).exists()) {
        let saved = sample::write(small_drive(), *kind, Stop::Unclean).save(&path(VERSION, kind));
        saved.unwrap_or_else(|error| panic!("{}: {error}", kind.name));
    }
}
