// SPDX-License-Identifier: GPL-2.0

//! The state under the lock, the handles through which tasks use it, and the traits of a layout.
//!
//! There is one lock, which holds against interrupts. Nothing sleeps, allocates or does I/O under
//! it, and no hold takes long: a pass over a table drops it now and then.
//!
//! There is one way to change the state: a closure that runs under the lock.
//!
//! - It cannot lose a wake-up. A `wait` or `change` that succeeds wakes every waiting task, and so
//!   does the end of each job of the cleaner's. Any other method that can end a wait takes a `Wake`.
//! - It cannot forget a commit. The maps change only through a [`Transaction`], which `change`
//!   waits for. Recovery alone builds them without one.
//!
//! Background tasks are never polled at the same time. So between two holds of the lock with no
//! await in between, only the fast path can have run.

mod blocks;
mod cx;
mod env;
mod layout;
mod redundancy;
mod scrub;
mod state;
mod usage;

pub(crate) use blocks::all_blocks;
pub(crate) use cx::{deliver, locked};
pub(crate) use cx::{Cx, LayoutCx};
pub(crate) use env::{Env, Transaction};
pub(crate) use layout::{unpin, Job, WriteRules};
pub use layout::{Appending, Cleanable, Journaled, Layout, Merging, Recoverable, Routing, Storing};
pub use scrub::{Scrub, ScrubError, ScrubStage};
pub use state::{Core, State};
pub(crate) use state::{Source, CHUNK};
pub use usage::{Space, Usage};

use crate::stl::base::{Error, Extent, IoResult, Sectors};
use crate::stl::config::Config;
use crate::stl::map::{Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};

/// The buffers of a runtime's platform.
pub(crate) type BufferOf<R> = <<R as Runtime>::P as Platform>::Buffer;
/// Its requests.
pub(crate) type RequestOf<R> = <<R as Runtime>::P as Platform>::Request;

/// A volume of any layout, as the shared code sees it.
///
/// It is implemented once, in `volume`, so the shared code is compiled once for all layouts. The
/// functions with a [`Cx`] pass a call on to the layout's function of the same name: being `async`
/// or generic, those cannot be called through `dyn`.
#[allow(missing_docs)]
pub trait Runtime: Sized {
    type P: Platform;

    fn platform(&self) -> &Self::P;
    fn plan(&self) -> &Plan;
    fn config(&self) -> &Config;
    fn with<T>(&self, f: &mut Visit<'_, Self::P, T>) -> T;
    fn write_rules(&self) -> WriteRules;

    async fn store(cx: &Cx<'_, Self>, extent: &Extent, data: &Data<'_, Self::P>) -> IoResult<Run>;
    async fn serve_read(cx: &Cx<'_, Self>, request: &mut RequestOf<Self>) -> IoResult;
    async fn clean(cx: &Cx<'_, Self>, job: Job, buffer: &mut BufferOf<Self>);
    async fn before_chunk(cx: &Cx<'_, Self>, done: Sectors, total: Sectors);
    async fn fetch_prefetched(
        cx: &Cx<'_, Self>,
        extent: &Extent,
        found: &Lookup,
        into: &mut BufferOf<Self>,
        at: Sectors,
    ) -> Option<Sectors>;
    fn committed(cx: &Cx<'_, Self>);
    fn clear(cx: &Cx<'_, Self>);
    fn adopt_segments(cx: &Cx<'_, Self>) -> bool;
    async fn recover(cx: &Cx<'_, Self>, clean: bool) -> Result<(), Error>;
}

/// What the shared code runs under the lock.
pub(crate) type Visit<'a, P, T> = dyn FnMut(&mut Core<P>, &mut dyn Layout<P>) -> T + 'a;
