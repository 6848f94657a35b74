// SPDX-License-Identifier: GPL-2.0

//! The fast path, which sends a request straight to the disk if no map needs to change.
//!
//! It is the one part of the engine that is compiled for each layout, so that a hit makes no call
//! through a pointer.

use super::engine::Engine;
use super::layouts::{dispatch, AnyState};
use crate::stl::base::{Counters, Extent, IoError, IoResult, Sectors};
use crate::stl::map::{Hit, Lookup};
use crate::stl::platform::{Command, Geometry, Op, Pinned, Platform, Request, Route};
use crate::stl::runtime::{locked, unpin, Core, Routing, Source, State};

impl<P: Platform, L> Engine<P, L> {
    /// Routes a request. It neither waits nor allocates, and may be called in any context.
    pub fn map(&self, command: Command) -> Route {
        let Command { op, extent, fua } = command;
        let (platform, block) = (self.platform(), self.plan().shape.block);
        let sound = extent.end().offset() <= self.plan().capacity()
            && extent.start.offset().remainder(block).is_zero()
            && extent.len.remainder(block).is_zero();
        dispatch!(&self.volume.state, lock => locked(platform, lock, |State { core, layout }| match op {
            _ if !core.env.is_running() => Route::Fail,
            Op::Flush => Route::Defer,
            _ if !sound => Route::Fail,
            Op::Read => route_read(core, layout, platform.geometry(), extent),
            _ if !self.writable || core.env.has_failed() => Route::Fail,
            Op::Write => route_write(core, layout, platform, extent, fua),
            Op::Discard | Op::WriteZeroes => Route::Defer,
        }))
    }

    /// Ends a remapped request, before the host hears of it. It may be called in any context.
    pub fn end_io(&self, pinned: Pinned, result: IoResult) {
        dispatch!(&self.volume.state, lock => locked(self.platform(), lock, |State { core, layout }| {
            unpin(&mut core.env, layout, pinned);
            if result.is_err() {
                core.note_disk_error();
            }
        }));
    }

    /// Takes over a request that [`Engine::map`] deferred.
    pub fn submit(&self, request: P::Request) {
        let mut waiting = Some(request);
        self.control().with(|core, _| {
            let Some(request) = waiting.take_if(|_| core.env.is_running()) else {
                return;
            };
            core.env.note_deferred();
            match request.command().op {
                Op::Flush => core.queue_flush(request),
                Op::Read => core.queue_read(request),
                _ => core.intake.push(request, &mut core.env.sleepers),
            }
        });
        if let Some(refused) = waiting {
            refused.complete(Err(IoError));
        }
    }
}

fn route_read<P: Platform>(
    core: &mut Core<P>,
    layout: &mut impl Routing<P>,
    geometry: &Geometry,
    extent: Extent,
) -> Route {
    if extent.is_empty() {
        return Route::Zeros(Sectors::ZERO);
    }
    let mut part = extent;
    if core.gatherings.len() > 0 {
        match core.gatherings.first_in(extent) {
            Some((held, _)) if held.start == extent.start => {
                count_read(&mut core.env.counters, extent, held.len, true);
                return Route::Serve(held.len);
            }
            Some((held, _)) => part = Extent::between(extent.start, held.start),
            None => {}
        }
    }
    if core.env.lost.first_in(part).is_some() {
        return Route::Fail;
    }
    if let Some(len) = layout.defer_read(extent).filter(|_| core.reader_runs) {
        note_split(core, extent, len);
        count_read(&mut core.env.counters, extent, len, true);
        return Route::Serve(len);
    }
    let found = layout.read(&mut core.env, part);
    route_found(core, geometry, extent, found)
}

/// Notes that a fragment holds the first `len` sectors of a read. If it ends with its unit, the next
/// may well follow it on the disk.
fn note_split<P: Platform>(core: &mut Core<P>, extent: Extent, len: Sectors) {
    let plan = &core.env.plan;
    if len < extent.len && len < extent.within(plan.params.unit).len {
        core.heat.note_split_read(plan.home_of(extent.start).0);
    }
}

/// Routes a read to where the layout has `found` its start.
fn route_found<P: Platform>(
    core: &mut Core<P>,
    geometry: &Geometry,
    extent: Extent,
    found: Lookup,
) -> Route {
    let Hit {
        at: to,
        len,
        pinned,
    } = match found {
        Lookup::Lost => return Route::Fail,
        Lookup::Cache(hit) => {
            note_split(core, extent, hit.len);
            hit
        }
        Lookup::Native(hit) => hit,
        Lookup::Zeros(len) => return route_zeros(core, extent, len),
        Lookup::Home(len) => match core.locate(extent.first(len)) {
            (len, Source::Disk(at, zone)) => Hit {
                at,
                len,
                pinned: Pinned::Zone(zone),
            },
            (len, Source::Zeros) => return route_zeros(core, extent, len),
            (_, Source::Lost) => return Route::Fail,
        },
    };
    core.env.note_remap(to);
    let (len, counters) = (geometry.part_in_zone(to, len), &mut core.env.counters);
    counters.disk_read += len;
    count_read(counters, extent, len, matches!(found, Lookup::Cache(_)));
    Route::Remap { to, len, pinned }
}

fn route_zeros<P: Platform>(core: &mut Core<P>, extent: Extent, len: Sectors) -> Route {
    count_read(&mut core.env.counters, extent, len, false);
    Route::Zeros(len)
}

/// Counts the first `len` sectors of a read. The read itself counts with its last part.
fn count_read(counters: &mut Counters, extent: Extent, len: Sectors, cached: bool) {
    counters.host_read += len;
    if len == extent.len {
        counters.reads += 1;
        counters.read_hits += u64::from(cached);
    }
}

fn route_write<P: Platform>(
    core: &mut Core<P>,
    layout: &mut impl Routing<P>,
    platform: &P,
    extent: Extent,
    fua: bool,
) -> Route {
    if extent.is_empty() || core.env.is_fenced(extent) || core.env.lost.first_in(extent).is_some() {
        return Route::Defer;
    }
    // Its sectors may still be lost by the journal on the disk.
    if fua && core.env.lost.may_relapse(&core.env.commits) {
        return Route::Defer;
    }
    let Some(Hit {
        at: to,
        len,
        pinned,
    }) = layout.overwrite(&mut core.env, extent, fua)
    else {
        return Route::Defer;
    };
    core.env.note_remap(to);
    let len = platform.geometry().part_in_zone(to, len);
    if core.heat.is_kept() {
        let (home, _) = core.env.plan.home_of(extent.start);
        core.heat.note_write(home, platform.now_ms());
    }
    core.discarded.remove(extent.first(len));
    core.note_replaced(extent.first(len));
    core.intake
        .note_hit(extent.first(len), &mut core.env.sleepers);
    let counters = &mut core.env.counters;
    counters.host_written += len;
    counters.disk_written += len;
    // A write is split here only if all of it hits, so counting its last part counts it once.
    if len == extent.len {
        counters.writes += 1;
        counters.write_hits += 1;
    }
    Route::Remap { to, len, pinned }
}
