// SPDX-License-Identifier: GPL-2.0

//! Reads and writes the copies of the superblock, and the floor that they carry.
//!
//! A copy is named by its position in `Plan::superblocks`. One is written and flushed at a time,
//! and a bad one before the good one beside it.

use crate::stl::base::{Device, DiskSector, Error, Event, IoError, IoResult, Sectors, Uuid, BLOCK};
use crate::stl::format::floor::Floor;
use crate::stl::format::superblock::{Decoded, Superblock, UNFINISHED};
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Data, Platform};
use crate::stl::runtime::{BufferOf, Core, Cx, Runtime};

/// What became of a write to one copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Written {
    Durably,
    /// It was left as it is: its zone would have to be reset, and the other copy is bad.
    Spared,
    Failed,
}

#[inline(never)]
fn address(plan: &Plan, copy: usize) -> DiskSector {
    plan.superblocks().nth(copy).unwrap_or_default()
}

fn journal_device(plan: &Plan) -> Device {
    let [first, _] = plan.mirrors;
    first.locate().0
}

/// A device's two copies, in the order in which to write them if these are `good`.
pub(crate) fn copies_on(device: Device, good: [bool; 4]) -> [usize; 2] {
    match (device, good) {
        (Device::Disk, [true, false, ..]) => [1, 0],
        (Device::Disk, _) => [0, 1],
        (Device::Cache, [.., true, false]) => [3, 2],
        (Device::Cache, _) => [2, 3],
    }
}

/// Reads a copy's block to the start of the buffer.
async fn read<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>, at: DiskSector) -> IoResult {
    let zone = cx.plan().superblock_zone(at);
    if zone.is_some_and(|zone| io::with_zones(cx, |zones| zones.written(zone)) < BLOCK) {
        let block = buffer.head().get_mut(..BLOCK.size()).unwrap_or_default();
        block.fill(0);
        return Ok(());
    }
    io::read(cx, at, BLOCK, buffer, Sectors::ZERO).await
}

/// The revision of the superblock in a device's block, if it is the volume's.
#[inline(never)]
fn revision_in(block: &[u8], device: Device, uuid: Uuid) -> Option<u64> {
    match &Superblock::decode(device, block) {
        Ok(Decoded::Found(found)) if found.uuid == uuid => Some(found.revision),
        _ => None,
    }
}

/// The revision that a copy has on the disk, if it is sound.
pub(super) async fn read_revision<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copy: usize,
) -> Option<u64> {
    let at = address(cx.plan(), copy);
    read(cx, buffer, at).await.ok()?;
    let uuid = cx.with(|core, _| core.env.commits.uuid());
    revision_in(buffer.head(), at.locate().0, uuid)
}

/// Keeps the superblock and the floor of a device's block, each if it is the newest so far.
#[inline(never)]
fn learn<R: Runtime>(cx: &Cx<'_, R>, block: &[u8], device: Device, uuid: Uuid) {
    let (decoded, floor) = (
        Superblock::decode(device, block),
        Floor::decode(uuid, block),
    );
    cx.with(|Core { redundancy, .. }, _| {
        redundancy.floor = redundancy.floor.max(floor.unwrap_or_default());
        let known = redundancy.superblock().map(|known| known.revision);
        match &decoded {
            Ok(Decoded::Found(found)) if found.uuid == uuid && Some(found.revision) > known => {
                redundancy.set_superblock(found);
            }
            _ => {}
        }
    });
}

/// Reads the copies beside the journal of the volume `uuid`, and returns the higher floor.
pub(super) async fn read_floor<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    uuid: Uuid,
) -> Result<Floor, Error> {
    let (device, mut outcome) = (
        journal_device(cx.plan()),
        Err(Error::Io("reading the superblock")),
    );
    for copy in copies_on(device, [true; 4]) {
        if read(cx, buffer, address(cx.plan(), copy)).await.is_ok() {
            learn(cx, buffer.head(), device, uuid);
            outcome = Ok(cx.with(|core, _| core.redundancy.floor));
        }
    }
    outcome
}

/// Records that the journal is durable up to `end`. Fails unless a superblock takes that.
pub(super) async fn raise_floor<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    end: Position,
) -> IoResult {
    let (generation, index) = (end.epoch.generation, end.index);
    let good = cx.with(|core, _| {
        core.redundancy.floor = Floor { generation, index };
        core.findings.superblocks
    });
    let mut outcome = Err(IoError);
    for copy in copies_on(journal_device(cx.plan()), good) {
        if rewrite_superblock(cx, buffer, copy, false).await? == Written::Durably {
            outcome = Ok(());
        }
    }
    outcome
}

/// Tries to write the copies that are bad, while no zone of the journal is active.
pub(super) async fn mend_superblocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let (plan, geometry) = (cx.plan(), cx.platform().geometry());
    // Beside a cache device the pool may have every zone that the drive lets be open or active. A
    // copy in a zone then waits for the next start.
    let is_crowded = plan.shape.has_zoned_superblocks()
        && !plan.is_log_zoned()
        && (geometry.max_open, geometry.max_active) != (0, 0);
    for copy in if is_crowded { 2 } else { 0 }..plan.superblocks().count() {
        if cx.with(|core, _| core.findings.superblocks.get(copy) == Some(&false)) {
            rewrite_superblock(cx, buffer, copy, false).await?;
        }
    }
    Ok(())
}

/// Writes one copy as [`write_superblock`] does, and notes whether it is good now. A `blank` disk
/// has no other copy to keep.
pub(crate) async fn rewrite_superblock<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copy: usize,
    blank: bool,
) -> IoResult<Written> {
    let at = address(cx.plan(), copy);
    if !blank
        && cx.plan().superblock_zone(at).is_some()
        && read_revision(cx, buffer, copy ^ 1).await <= Some(UNFINISHED)
    {
        return Ok(Written::Spared);
    }
    let written = write_superblock(cx, buffer, at).await?;
    let was_good = cx.with(|core, _| {
        let good = core.findings.superblocks.get_mut(copy);
        good.is_some_and(|good| core::mem::replace(good, written))
    });
    if written {
        return Ok(Written::Durably);
    }
    // The operator hears of it once in each start.
    if !blank && (was_good || !cx.with(|core, _| core.env.is_running())) {
        cx.degrade(Event::UnwritableCopy("superblock"));
    }
    Ok(Written::Failed)
}

/// Writes the core's superblock `at` an address, and returns whether it is durable there. If that
/// is in a sequential zone, the caller has seen to it that one more may be active.
pub(crate) async fn write_superblock<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    at: DiskSector,
) -> IoResult<bool> {
    let (device, _) = at.locate();
    let len = BLOCK.max(cx.platform().geometry().write_granule);
    let block = buffer.head().get_mut(..len.size()).unwrap_or_default();
    let encoded = cx.with(|Core { redundancy, .. }, _| {
        let superblock = redundancy.superblock()?;
        superblock.encode(device, block);
        if device == journal_device(cx.plan()) {
            redundancy.floor.encode(superblock.uuid, block);
        }
        Some(())
    });
    encoded.ok_or(IoError)?;
    let data = Data::Buffer(&*buffer, Sectors::ZERO);
    let written = match cx.plan().superblock_zone(at) {
        Some(zone) => {
            let written = io::empty_fixed_zone(cx, zone).await.is_ok()
                && io::write_zone(cx, zone, len, data).await.is_ok();
            io::close_fixed_zone(cx, zone).await?;
            written
        }
        None => io::write(cx, at, BLOCK, data).await.is_ok(),
    };
    io::flush(cx).await.map(|()| written)
}
