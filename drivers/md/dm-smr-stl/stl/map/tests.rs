// SPDX-License-Identifier: GPL-2.0

//! The maps, and their way through the journal.

#![allow(clippy::unwrap_used, clippy::panic)]

use super::{
    BlockMap, CommitState, Discarded, Durability, Home, Homes, LostList, Pieces, Position,
    ZoneMapping,
};
use crate::stl::base::{BlockId, HomeId, HostSector, Sectors, Span, Uuid, ZoneId};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::Record;
use crate::stl::platform::Task;
use crate::stl::zone::Pool;
use crate::testing::{change, extent, Bare, Woken, ZONE};

fn span(start: u64, end: u64) -> Span {
    Span::between(Sectors(start), Sectors(end))
}

fn mapping(zone: u32, spans: &[(u64, u64)]) -> ZoneMapping {
    let add = |pieces: Pieces, &(start, end): &(u64, u64)| pieces.with(span(start, end));
    ZoneMapping::new(
        ZoneId(zone),
        spans.iter().try_fold(Pieces::default(), add).unwrap(),
    )
}

#[test]
fn a_list_that_cleaning_has_filled_has_room_for_recovery() {
    let (machine, plan) = (Bare::new(), Bare::new().plan());
    let mut list = LostList::new(&machine, &plan).unwrap();
    list.clear(&plan);
    let mut runs = (0..).map(|run| extent(2 * run, 1));
    while list.add(runs.next().unwrap(), change()) {}
    assert_eq!(list.totals().0, 3072);
    while list.insert(runs.next().unwrap(), change()) {}
    assert_eq!((list.totals().0, list.room()), (4096, 0));
}

#[test]
fn no_change_can_be_made_while_the_maps_are_encoded() {
    let (mut commits, mut woken) = (CommitState::new(Uuid::default()), Woken::default());
    commits.freeze();
    assert!(commits.thawed().is_none());
    commits.thaw(&mut woken);
    assert!(commits.thawed().is_some() && woken.waiting);
}

#[test]
fn a_change_is_settled_by_its_own_transaction_and_no_earlier_one() {
    let (mut commits, mut woken) = (CommitState::new(Uuid::default()), Woken::default());
    commits.freeze();
    commits.thaw(&mut woken);
    let stamp = commits
        .record(commits.thawed().unwrap(), Durability::Flush)
        .stamp();
    assert!(commits.is_dirty() && !commits.needs_commit());
    let transaction = commits.want(&mut woken);
    assert!(woken.tasks.contains(Task::COMMITTER));
    for settled in [false, true] {
        commits.finish(Position::default()).announce(&mut woken);
        assert_eq!(commits.is_settled(stamp), settled);
        assert_eq!(commits.is_durable(transaction), settled);
        commits.freeze();
    }
}

#[test]
fn pieces_lie_in_the_zone_in_the_order_of_writing() {
    let mapping = mapping(1, &[(16, 24), (0, 8)]);
    assert_eq!(mapping.find(Sectors(18)), Ok(span(2, 8)));
    assert_eq!(mapping.find(Sectors(0)), Ok(span(8, 16)));
    assert_eq!(mapping.find(Sectors(10)), Err(Sectors(6)));
    assert!(mapping
        .pieces
        .holes(Sectors(32))
        .eq([span(8, 16), span(24, 32)]));
    assert_eq!(mapping.pieces.with(span(12, 20)), None);
}

#[test]
fn a_front_becomes_the_home_once_it_hides_all_of_the_base() {
    let home = Home::default().with(mapping(1, &[(0, 16)]));
    assert!(home.with(mapping(2, &[(0, 8)])).front.is_some());
    let replaced = home.with(mapping(2, &[(0, 16)]));
    assert!(replaced.front.is_none() && !replaced.has(ZoneId(1)));
}

#[test]
fn a_home_retires_the_zone_that_it_gives_up() {
    let machine = Bare::new();
    let mut homes = Homes::new(&machine, &machine.plan(), 1).unwrap();
    let mut zones = Pool::unlimited(&machine, 4, ZONE).unwrap();
    for zone in [1, 2] {
        let home = Home::default().with(mapping(zone, &[(0, 8)]));
        homes.replace(HomeId(3), home, change(), Sectors::ZERO, &mut zones);
    }
    assert_eq!((zones.mapped(), zones.spare(), homes.changed()), (1, 1, 1));
}

#[test]
fn a_home_with_a_front_comes_back_from_its_record() {
    let (machine, mut bytes) = (Bare::new(), [0; 256]);
    let (plan, id) = (machine.plan(), HomeId(3));
    let [mut before, mut after] = [(); 2].map(|()| Homes::new(&machine, &plan, 1).unwrap());
    let home = Home::default()
        .with(mapping(1, &[(0, 64)]))
        .with(mapping(2, &[(32, 40), (8, 16)]));
    let mut zones = Pool::unlimited(&machine, 4, ZONE).unwrap();
    before.replace(id, home, change(), Sectors::ZERO, &mut zones);
    assert!(before.encode(&mut HomeId(0), &mut Writer(&mut bytes)));
    let record = Record::decode(&mut Reader(&bytes)).unwrap().unwrap();
    after.replay(&plan, record, Sectors::ZERO).unwrap();
    assert!(after.at(id) == home);
    assert_eq!(
        (before.changed(), after.fronts().next(HomeId(0))),
        (0, Some(id))
    );
}

#[test]
fn a_home_beyond_the_volume_is_not_replayed() {
    let machine = Bare::new();
    let plan = machine.plan();
    let record = Record::Home {
        home: HomeId(plan.homes),
        zone: Some(ZoneId(9)),
        valid: Sectors(8),
        more: &[],
    };
    let mut homes = Homes::new(&machine, &plan, 1).unwrap();
    assert_eq!(homes.replay(&plan, record, Sectors::ZERO), None);
}

#[test]
fn a_block_map_comes_back_from_its_pages() {
    let (machine, mut bytes) = (Bare::new(), [0; 512]);
    let [mut before, mut after] = [(); 2].map(|()| BlockMap::new(&machine, 200).unwrap());
    before.set(BlockId(130), Some(0), change());
    before.begin_commit(false);
    assert!(before.encode(&mut Writer(&mut bytes)));
    let Ok(Some(Record::Page { number, places })) = Record::decode(&mut Reader(&bytes)) else {
        panic!("no page was written");
    };
    after.replay(number, places).unwrap();
    assert_eq!(
        [129, 130].map(|block| after.at(BlockId(block))),
        [None, Some(0)]
    );
    assert_eq!(after.replay(4, places), None);
}

#[test]
fn discards_add_up_until_a_write_parts_them() {
    let mut discarded = Discarded::new(&Bare::new()).unwrap();
    for start in [0, 16, 8] {
        discarded.add(extent(start, 8));
    }
    assert_eq!(discarded.run_at(HostSector(0)), extent(0, 24));
    discarded.remove(extent(8, 1));
    assert_eq!(discarded.run_at(HostSector(20)), extent(9, 15));
    assert!(discarded.run_at(HostSector(8)).is_empty());
}
