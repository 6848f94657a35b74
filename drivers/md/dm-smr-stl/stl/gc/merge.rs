// SPDX-License-Identifier: GPL-2.0

//! Rewrites a home with what the cache holds of it.
//!
//! The home and its cached units stream through one buffer into a free zone, which then becomes the
//! home. The home's front serves in place of a free zone, if it can be written and hides nothing
//! cached. Idle work leaves the front alone, since it could not go on after an interruption.
//!
//! A unit that is written after it was copied stays in the cache. Writers can thus keep a merge
//! from freeing anything. The merge after such a one is *blocking*: it has them wait.

use super::cleaner;
use super::copy::{Copier, CopyError, Patch};
use super::faults::note_cleaning;
use crate::stl::base::{
    await_in_place, successor, Extent, Failure, HomeId, IoError, IoResult, Sectors, Span, ZoneId,
};
use crate::stl::io;
use crate::stl::map::{Pieces, Thawed, ZoneMapping};
use crate::stl::platform::Data;
use crate::stl::runtime::{BufferOf, Core, Cx, Runtime};

/// Merges a home for the cleaner, either `to_make_room` or to drain it.
pub(crate) async fn merge_home<R: Runtime>(
    cx: &Cx<'_, R>,
    home: HomeId,
    to_make_room: bool,
    buffer: &mut BufferOf<R>,
) {
    let result = merge(cx, home, &None, buffer).await;
    if to_make_room {
        cx.with(|core, _| core.env.cleaner.set_blocking(matches!(result, Ok(0))));
    }
    if result.is_ok() {
        cx.with(|core, _| core.env.cleaner.unstick(home));
    }
    if matches!(result, Ok(_) | Err(CopyError::Read)) {
        note_cleaning(cx, home, result.is_ok());
    }
}

/// Makes one attempt to rewrite a home that has lost sectors, so that a discard cannot uncover them.
pub(crate) async fn rewrite_damaged<R: Runtime>(
    cx: &Cx<'_, R>,
    home: HomeId,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    if cx.with(|_, layout| layout.merging().is_none()) {
        return Ok(());
    }
    let copier = Copier {
        salvages: true,
        ..Copier::new(cx, buffer)
    };
    match Merge::new(copier, home, false).run().await {
        Err(CopyError::Write) => cx.check_disk().await,
        _ => Ok(()),
    }
}

/// Writes an extent by rewriting its home.
pub(crate) async fn write_through<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult {
    let (home, _) = cx.plan().home_of(extent.start);
    let mut buffer = cleaner::borrow_buffer(cx).await?;
    let result = merge(cx, home, &Some((extent, data)), &mut buffer).await;
    cleaner::return_buffer(cx, buffer);
    result.map(drop).map_err(|_| IoError)
}

/// Merges a home, into another zone if one fails. Each failure brings a zone nearer to being
/// retired, so this ends. Returns how many units left the cache.
async fn merge<R: Runtime>(
    cx: &Cx<'_, R>,
    home: HomeId,
    patch: &Patch<'_, R::P>,
    buffer: &mut BufferOf<R>,
) -> Result<u32, CopyError> {
    loop {
        let (blocking, idle) =
            cx.with(|Core { env, .. }, _| (env.cleaner.is_blocking(), env.idle.is_working()));
        let copier = Copier {
            cx,
            buffer,
            patch: *patch,
            blocking,
            idle,
            salvages: true,
        };
        match Merge::new(copier, home, false).run().await {
            Err(error @ (CopyError::Write | CopyError::NoZone)) if idle => {
                if matches!(error, CopyError::Write) {
                    cx.check_disk().await?;
                }
                cx.with(|core, _| core.env.idle.give_up());
                return Err(CopyError::Cancelled);
            }
            Err(CopyError::Write) => cx.check_disk().await?,
            Err(CopyError::NoZone) if close_a_front(cx, buffer).await => {}
            Err(CopyError::NoZone) => {
                cx.fail(Failure::NoZones);
                return Err(CopyError::NoZone);
            }
            result => return result,
        }
    }
}

/// Wins back a zone from any front that can be closed without one. Returns whether it did.
async fn close_a_front<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>) -> bool {
    let mut from = HomeId(0);
    while let Some(home) = cx.with(|core, _| core.homes.fronts().next(from)) {
        let copier = Copier {
            salvages: true,
            ..Copier::new(cx, buffer)
        };
        let mut merge = Merge::new(copier, home, true);
        // A discard that cancels it frees both zones.
        if matches!(merge.run().await, Ok(_) | Err(CopyError::Cancelled)) {
            return true;
        }
        from = successor(home);
    }
    false
}

/// One attempt at a merge.
struct Merge<'a, R: Runtime> {
    copier: Copier<'a, R>,
    home: HomeId,
    /// It goes on from the front even if that leaves something in the cache.
    must_use_front: bool,
}

impl<'a, R: Runtime> Merge<'a, R> {
    fn new(copier: Copier<'a, R>, home: HomeId, must_use_front: bool) -> Self {
        Self {
            copier,
            home,
            must_use_front,
        }
    }

    /// Returns how many units left the cache.
    async fn run(&mut self) -> Result<u32, CopyError> {
        let (cx, home) = (self.copier.cx, self.home);
        cx.with(|core, layout| {
            core.env.cleaner.begin_merge(home);
            if let Some(layout) = layout.merging() {
                layout.begin_merge(&mut core.env, home);
            }
        });
        let result = self.rewrite().await;
        cx.with(|core, _| core.env.end_merge());
        result
    }

    async fn rewrite(&mut self) -> Result<u32, CopyError> {
        let (cx, home) = (self.copier.cx, self.home);
        cx.try_wait(|core, _| (!core.env.appends.is_appending(home)).then_some(()))
            .await?;
        let whole = self.extent();
        if whole.is_empty() {
            return Ok(0);
        }
        let front = self.take_front(whole.len).await?;
        let (zone, held) = match front {
            Some(front) => (front.zone, front.pieces),
            None => (
                io::open_home_zone(cx, home, 0)
                    .await?
                    .ok_or(CopyError::NoZone)?,
                Pieces::default(),
            ),
        };
        let switched = self.copy_and_switch(&held, whole.len, zone).await;
        cx.with(|Core { env, .. }, _| match (&switched, front) {
            (Err(_), None) => env.pool.zones_mut().abandon(zone, &mut env.sleepers),
            _ => env.pool.zones_mut().release(zone, &mut env.sleepers),
        });
        let thawed = switched?;
        let holes = held
            .holes(whole.len)
            .map(|hole| cx.plan().extent_of(home, hole));
        let evicted = holes.fold(0u32, |sum, hole| {
            sum.saturating_add(self.copier.evict(hole, thawed))
        });
        cx.with(|core, _| core.env.want_commit());
        Ok(evicted)
    }

    /// The home up to the last unit that holds data. The rest reads as zeros without being written.
    fn extent(&self) -> Extent {
        let cx = self.copier.cx;
        let whole = cx.plan().home_extent(self.home);
        let mut len = cx.with(|core, _| core.homes.at(self.home).end());
        let mut rest = whole.after(len);
        while !rest.is_empty() {
            let run = self.copier.lookup(rest);
            rest = rest.after(run.len);
            if run.cached {
                len = rest.start - whole.start;
            }
        }
        whole.first(len).widen(cx.plan().params.unit)
    }

    fn is_uncached(&self, span: Span) -> bool {
        let cx = self.copier.cx;
        let mut rest = cx.plan().extent_of(self.home, span);
        while !rest.is_empty() {
            match cx.with(|_, layout| layout.merging().map(|it| it.absent(rest))) {
                None | Some(Sectors::ZERO) => return false,
                Some(len) => rest = rest.after(len),
            }
        }
        true
    }

    /// Makes the home's front busy, if a merge of its first `len` sectors can go on from there.
    async fn take_front(&self, len: Sectors) -> IoResult<Option<ZoneMapping>> {
        let (cx, home) = (self.copier.cx, self.home);
        let front = cx
            .with(|core, _| core.homes.at(home).front)
            .filter(|front| {
                self.copier.patch.is_none()
                    && !self.copier.idle
                    && filled(&front.pieces, len).is_some()
                    && (self.must_use_front || front.pieces.iter().all(|it| self.is_uncached(it)))
            });
        let Some(front) = front else {
            return Ok(None);
        };
        let taken = cx.try_wait(|core, _| {
            if !core.env.cleaner.is_merging(home) || !core.can_grow(&front) {
                return Some(false);
            }
            core.env
                .pool
                .zones_mut()
                .acquire(front.zone)
                .then_some(true)
        });
        Ok(taken.await?.then_some(front))
    }

    /// Copies what `zone` lacks of the home's first `len` sectors, beyond the pieces that it has
    /// `held`, and makes it the home.
    async fn copy_and_switch(
        &mut self,
        held: &Pieces,
        len: Sectors,
        zone: ZoneId,
    ) -> Result<Thawed, CopyError> {
        let (cx, home, blocking) = (self.copier.cx, self.home, self.copier.blocking);
        let (start, mut done) = (cx.plan().home_extent(home).start, Sectors::ZERO);
        for hole in held.holes(len) {
            let mut rest = cx.plan().extent_of(home, hole);
            while !rest.is_empty() {
                let chunk = self.copier.chunk(rest);
                done += chunk.len;
                R::before_chunk(cx, done, len - held.len()).await;
                let going = cx.try_wait(|core, _| {
                    let cleaner = &mut core.env.cleaner;
                    cleaner.set_fence(blocking.then_some(Extent::between(start, chunk.end())));
                    Some(cleaner.is_merging(home))
                });
                if !going.await? {
                    return Err(CopyError::Cancelled);
                }
                await_in_place!(self.copier.copy(&chunk, zone))?;
                rest = rest.after(chunk.len);
            }
        }
        let switched = cx.change(|core, _, thawed| {
            let pieces = filled(held, len).filter(|_| core.env.cleaner.is_merging(home))?;
            core.grow_home(home, ZoneMapping::new(zone, pieces), thawed);
            core.env.counters.cleaning_cycles += 1;
            Some(thawed)
        });
        switched.await?.ok_or(CopyError::Cancelled)
    }
}

/// The pieces of a zone once it has the rest of a home's first `len` sectors, if they are not too
/// many.
fn filled(held: &Pieces, len: Sectors) -> Option<Pieces> {
    held.holes(len).try_fold(*held, Pieces::with)
}
