// SPDX-License-Identifier: GPL-2.0

//! Reads many fragments of the log in the order of the disk, into the order of the volume.
//!
//! Nothing is locked meanwhile. A fragment is known by the *age* of its address, which no other
//! write ever has, so whoever uses it can tell whether the map still points there.

use super::{slices, Context};
use crate::stl::base::{await_in_place, heap, Extent, NoMemory, Sectors};
use crate::stl::gc::CopyError;
use crate::stl::map::Lookup;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Platform, Task};
use crate::stl::region::{Entry, Region};
use crate::stl::runtime::{unpin, BufferOf, Runtime};
use crate::stl::{gc, io};

/// The size of a [`Prefetch`].
const PREFETCH: Sectors = Sectors::mib(2);
const MAX_FRAGMENTS: u32 = 1024;
/// One read takes no more fragments, which bounds the work under the lock.
const MAX_JOINED: usize = 64;
/// Fragments that lie no further apart are read in one request, of at most `MAX_SPAN`.
const MAX_GAP: Sectors = Sectors::kib(16);
const MAX_SPAN: Sectors = Sectors::kib(128);

#[derive(Clone, Copy, Default)]
pub(super) struct Fragment {
    pub(super) entry: Entry,
    age: u64,
    /// Where it lies in the buffer.
    pub(super) at: Sectors,
    pub(super) loaded: bool,
}

impl Fragment {
    /// How far into the fragment `extent` starts, if it holds that, as written at `age`.
    pub(super) fn holds(&self, extent: Extent, age: u64) -> Option<Sectors> {
        let skip = extent.start - self.entry.extent.start;
        let same = self.entry.extent.covers(extent) && self.age.wrapping_add(skip.0) == age;
        (self.loaded && same).then_some(skip)
    }

    /// Whether `next` follows it both on the disk and in the buffer.
    fn runs_into(&self, next: &Self) -> bool {
        let len = self.entry.extent.len;
        next.age == self.age.wrapping_add(len.0) && next.at == self.at + len
    }

    /// How far after the start of this one `later` lies, if both are in one segment.
    fn distance_to(&self, later: &Self) -> Sectors {
        Sectors(later.age.wrapping_sub(self.age))
    }

    /// Whether `next` follows it closely on the disk.
    fn is_near(&self, next: &Self) -> bool {
        let len = self.entry.extent.len;
        (len..=len + MAX_GAP).contains(&self.distance_to(next))
    }
}

/// Which entries are to be listed.
pub(super) type Filter<P> = fn(&Region<P>, Entry) -> bool;

/// A list of fragments, which are in the order of the volume once they are loaded.
pub(super) struct Fragments<P: Platform> {
    fragments: P::Array<Fragment>,
    count: usize,
    len: Sectors,
}

impl<P: Platform> Fragments<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            fragments: platform.array(Self::most(plan) as usize)?,
            count: 0,
            len: Sectors::ZERO,
        })
    }

    /// How many a list holds.
    pub(super) fn most(plan: &Plan) -> u32 {
        (plan.entries() / 16).min(MAX_FRAGMENTS)
    }

    pub(super) fn clear(&mut self) {
        (self.count, self.len) = (0, Sectors::ZERO);
    }

    /// The length of their data.
    pub(super) fn len(&self) -> Sectors {
        self.len
    }

    pub(super) fn all(&self) -> &[Fragment] {
        self.fragments.get(..self.count).unwrap_or_default()
    }

    /// False if the list is full, or its data would be more than `room`.
    pub(super) fn add(&mut self, region: &Region<P>, entry: Entry, room: Sectors) -> bool {
        let len = self.len + entry.extent.len;
        let Some(next) = self.fragments.get_mut(self.count).filter(|_| len <= room) else {
            return false;
        };
        *next = Fragment {
            entry,
            age: region.rings.age(entry.at),
            ..Fragment::default()
        };
        (self.count, self.len) = (self.count.saturating_add(1), len);
        true
    }

    /// Lists the `wanted` entries with data in `range` of a home, up to `room` sectors. Returns the
    /// part of `range` covered.
    pub(super) fn collect<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        range: Extent,
        room: Sectors,
        wanted: Filter<P>,
    ) -> Extent {
        self.clear();
        let mut rest = range;
        cx.repeat(|layout, _| {
            let region = &layout.region;
            let Some(entry) = region
                .extents
                .first_in(rest)
                .map(|id| region.extents.at(id))
            else {
                rest = rest.after(rest.len);
                return false;
            };
            let added = entry.is_zeros() || !wanted(region, entry) || self.add(region, entry, room);
            let reached = if added {
                entry.extent.end()
            } else {
                entry.extent.start
            };
            rest = rest.after(reached - rest.start);
            added
        });
        Extent::between(range.start, rest.start)
    }

    /// Reads them into the buffer. Stops at the first that cannot be read, and returns that as the
    /// error; the cleaner does so only if it cannot be salvaged. If the host interrupts idle work,
    /// the rest are left unloaded. With a buffer for a `span`, those that lie close are read in one
    /// request, along with what is between them.
    pub(super) async fn load<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        buffer: &mut P::Buffer,
        span: Option<&mut P::Buffer>,
    ) -> Result<(), Entry> {
        let fragments = self.fragments.get_mut(..self.count).unwrap_or_default();
        heap::sort(fragments, |fragment| fragment.entry.extent.start.0);
        let mut at = Sectors::ZERO;
        for fragment in fragments.iter_mut() {
            fragment.at = at;
            at += fragment.entry.extent.len;
        }
        heap::sort(fragments, |fragment| fragment.entry.at.sector(cx.plan()).0);
        let result = read_in_order(cx, fragments, buffer, span).await;
        heap::sort(fragments, |fragment| fragment.at.0);
        result
    }

    /// Where `extent`, as written at `age`, lies in the buffer.
    fn find(&self, extent: Extent, age: u64) -> Option<Sectors> {
        // The standard library's binary search could panic.
        let mut fragments = self.all();
        while let Some((before, later)) = fragments
            .split_at_checked(fragments.len() / 2)
            .filter(|_| fragments.len() > 1)
        {
            fragments = if extent.start < later.first()?.entry.extent.start {
                before
            } else {
                later
            };
        }
        let fragment = fragments.first()?;
        Some(fragment.at + fragment.holds(extent, age)?)
    }
}

/// What one request reads of a list of fragments.
struct Visit {
    count: usize,
    len: Sectors,
    /// They do not lie on the disk as they do in the buffer.
    apart: bool,
}

/// The visit that takes most of the first of these fragments, and no more than `most`. Unless they
/// run into each other, they must lie within `span` sectors.
fn plan_visit(fragments: &[Fragment], most: usize, span: Sectors) -> Option<Visit> {
    let first = fragments.first()?;
    let reach = |last: &Fragment| first.distance_to(last) + last.entry.extent.len;
    let mut visit = Visit {
        count: 1,
        len: reach(first),
        apart: false,
    };
    for (last, next) in fragments.iter().zip(fragments.get(1..)?) {
        let apart = visit.apart || !last.runs_into(next);
        if visit.count >= most || (apart && !(last.is_near(next) && reach(next) <= span)) {
            break;
        }
        visit = Visit {
            count: visit.count.saturating_add(1),
            len: reach(next),
            apart,
        };
    }
    Some(visit)
}

async fn read_in_order<R: Runtime>(
    cx: Context<'_, R>,
    mut rest: &mut [Fragment],
    buffer: &mut BufferOf<R>,
    mut span: Option<&mut BufferOf<R>>,
) -> Result<(), Entry> {
    let (mut most, reach) = (MAX_JOINED, MAX_SPAN.times(span.is_some().into()));
    while let Some((&first, Visit { count, len, apart })) = rest
        .first()
        .zip(plan_visit(rest, most, reach))
        .filter(|_| !gc::is_interrupted(cx))
    {
        let found = cx.with(|layout, env| {
            let (region, at) = (&layout.region, first.entry.at);
            let kept = region.rings.age(at) == first.age && !env.is_halted();
            kept.then(|| region.read_at(env, at, len))
        });
        if let Some(found) = found {
            let mut span = span.as_deref_mut().filter(|_| apart);
            let (into, at) = match &mut span {
                Some(span) => (&mut **span, Sectors::ZERO),
                None => (&mut *buffer, first.at),
            };
            match io::fetch(cx, found, into, at).await {
                Ok(_) => {}
                Err(_) if count == 1 && cx.task() != Task::CLEANER => return Err(first.entry),
                // This may get what the host has written since, but then the map has moved on.
                Err(_) if count == 1 => {
                    match await_in_place!(gc::salvage(cx, first.entry.extent, into, at)) {
                        Ok(()) => {}
                        Err(CopyError::Cancelled) => return Ok(()),
                        Err(_) => return Err(first.entry),
                    }
                }
                Err(_) => {
                    most = 1;
                    continue;
                }
            }
            if let Some(span) = span {
                for it in rest.iter().take(count) {
                    buffer.copy_from(it.at, span, first.distance_to(it), it.entry.extent.len);
                }
            }
        }
        let (read, later) = rest.split_at_mut_checked(count).unwrap_or_default();
        read.iter_mut()
            .for_each(|fragment| fragment.loaded = found.is_some());
        rest = later;
        if cx.task() == Task::CLEANER {
            slices::step(cx, count as u64, false).await;
        }
    }
    Ok(())
}

/// The fragments of a part of a home, in a buffer of their own.
pub(super) struct Prefetch<P: Platform> {
    fragments: Fragments<P>,
    /// What was looked at, even if some of it could not be read.
    pub(super) covered: Extent,
    pub(super) buffer: P::Buffer,
    /// See [`Fragments::load`].
    span: Option<P::Buffer>,
}

impl<P: Platform> Prefetch<P> {
    /// The buffer has `extra` sectors beyond [`Prefetch::size`].
    pub(super) fn new(platform: &P, plan: &Plan, extra: Sectors) -> Result<Self, NoMemory> {
        Ok(Self {
            fragments: Fragments::new(platform, plan)?,
            covered: Extent::default(),
            buffer: platform.buffer(Sectors::ZERO, Self::size(plan) + extra)?,
            span: None,
        })
    }

    /// The same for a reader, who waits for each request and so is spared as many as can be.
    pub(super) fn for_reader(platform: &P, plan: &Plan, extra: Sectors) -> Result<Self, NoMemory> {
        Ok(Self {
            span: Some(platform.buffer(Sectors::ZERO, MAX_SPAN)?),
            ..Self::new(platform, plan, extra)?
        })
    }

    pub(super) fn size(plan: &Plan) -> Sectors {
        PREFETCH.min(plan.home_size()).max(plan.params.unit)
    }

    pub(super) fn clear(&mut self) {
        self.fragments.clear();
        self.covered = Extent::default();
    }

    /// Loads the start of a range. What cannot be read is left for whoever needs it to find out.
    pub(super) async fn fill<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        range: Extent,
        wanted: Filter<P>,
    ) {
        let range = range.within(cx.plan().home_size());
        self.covered = self
            .fragments
            .collect(cx, range, Self::size(cx.plan()), wanted);
        let _ = self
            .fragments
            .load(cx, &mut self.buffer, self.span.as_mut())
            .await;
    }

    pub(super) fn covers(&self, extent: Extent) -> bool {
        self.covered.overlaps(extent.first(Sectors(1)))
    }

    /// Where the start of an extent lies in the buffer, and its length, if it is there and current.
    pub(super) fn find<R: Runtime<P = P>>(
        &self,
        cx: Context<'_, R>,
        extent: Extent,
    ) -> Option<(Sectors, Sectors)> {
        let (part, age) = current(cx, extent)?;
        Some((self.fragments.find(part, age)?, part.len))
    }
}

/// What the cache holds of an extent's start, and its age.
fn current<R: Runtime>(cx: Context<'_, R>, extent: Extent) -> Option<(Extent, u64)> {
    cx.with(|layout, _| {
        let (_, entry) = layout.region.find(extent).ok()?;
        Some((entry.extent, layout.region.rings.age(entry.at)))
    })
}

/// Copies what a merge has found at the start of an extent from memory, after prefetching it along
/// with what the merge will find next. `None` if it could not be prefetched.
pub(super) async fn fetch_for_merge<R: Runtime>(
    cx: Context<'_, R>,
    extent: &Extent,
    found: &Lookup,
    into: &mut BufferOf<R>,
    at: Sectors,
) -> Option<Sectors> {
    let (Lookup::Cache(hit), Some((part, age)), Task::CLEANER) =
        (*found, current(cx, *extent), cx.task())
    else {
        return None;
    };
    let mut prefetch = cx.with(|layout, _| layout.merge_prefetch.take())?;
    if !prefetch.covers(part) {
        let len = cx.plan().home_size();
        await_in_place!(prefetch.fill(cx, Extent { len, ..part }, |_, _| true));
    }
    let from = prefetch.fragments.find(part, age);
    from.inspect(|&from| into.copy_from(at, &prefetch.buffer, from, part.len));
    cx.with(|layout, _| layout.merge_prefetch = Some(prefetch));
    from?;
    cx.with(|layout, env| unpin(env, layout, hit.pinned));
    Some(part.len)
}
