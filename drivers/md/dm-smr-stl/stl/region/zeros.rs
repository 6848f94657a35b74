// SPDX-License-Identifier: GPL-2.0

//! Write-zeroes that the extent map takes alone.
//!
//! Their entry points at [`LogAddress::ZEROS`]. It hides older data, is split and is merged like any
//! other, but has no record, and so only a commit makes it durable.

use super::extents::Entry;
use super::head::Head;
use super::rings::LogAddress;
use super::{HasRegion, Region};
use crate::stl::base::{Extent, IoResult, Sectors};
use crate::stl::map::Run;
use crate::stl::platform::Platform;
use crate::stl::runtime::{LayoutCx, Runtime, Transaction};
use crate::stl::write;

/// Zeroes an extent within one unit.
pub(crate) async fn store_zeros<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    extent: Extent,
) -> IoResult<Run> {
    let ring = cx.plan().cache_of(cx.plan().home_of(extent.start).0);
    loop {
        write::await_room(cx, |layout| layout.region().has_room(ring, Sectors::ZERO)).await?;
        // A record in flight counts on the entries that were free when it began.
        let head = Head::lock(cx, ring).await?;
        let stored = cx.change(|layout, txn| {
            let region = layout.region();
            (region.has_room(ring, Sectors::ZERO)).then(|| region.put_zeros(txn, extent))
        });
        let stored = stored.await;
        head.unlock();
        if stored?.is_some() {
            return Ok(Run::uncached(extent.len));
        }
    }
}

impl<P: Platform> Region<P> {
    fn put_zeros(&mut self, txn: &mut Transaction<'_, P>, extent: Extent) {
        let (at, change) = (LogAddress::ZEROS, txn.record());
        self.put(txn, Entry { extent, at }, change);
    }
}
