// SPDX-License-Identifier: GPL-2.0

//! The list of layouts, and the [`Runtime`] that passes calls on to whichever a volume has.

use crate::stl::base::{Error, Extent, IoResult, NoMemory, Sectors};
use crate::stl::config::{Config, LayoutKind};
use crate::stl::layout::{Adaptive, ERegion, MuCache, SBlock};
use crate::stl::map::{Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Lock, Platform};
use crate::stl::runtime::{
    deliver, Cleanable, Cx, Job, Journaled, Layout, LayoutCx, Recoverable, Runtime, State, Storing,
    Visit, WriteRules,
};

#[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
use crate::stl::layout::{Caveat, StrictAppend, VGuard};

/// Stands for whichever layout a table line names.
pub enum AnyLayout {}

/// A platform that can make a volume's state.
pub trait MakeState: Platform {
    /// Makes the state, under its lock. A platform with a small stack makes each part in place.
    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory>;
}

type Locked<P, L> = <P as Platform>::Lock<State<P, L>>;

/// The locked state of a volume, in its layout's own type.
pub(super) enum AnyState<P: Platform> {
    Adaptive(Locked<P, Adaptive<P>>),
    MuCache(Locked<P, MuCache<P>>),
    ERegion(Locked<P, ERegion<P>>),
    SBlock(Locked<P, SBlock<P>>),
    #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
    VGuard(Locked<P, VGuard<P>>),
    #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
    Caveat(Locked<P, Caveat<P>>),
    #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
    StrictAppend(Locked<P, StrictAppend<P>>),
}

/// Evaluates `$body` with `$lock` as the lock of an [`AnyState`], in its own type.
macro_rules! dispatch {
    ($state:expr, $lock:ident => $body:expr) => {
        match $state {
            AnyState::Adaptive($lock) => $body,
            AnyState::MuCache($lock) => $body,
            AnyState::ERegion($lock) => $body,
            AnyState::SBlock($lock) => $body,
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            AnyState::VGuard($lock) => $body,
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            AnyState::Caveat($lock) => $body,
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            AnyState::StrictAppend($lock) => $body,
        }
    };
}
pub(super) use dispatch;

/// Fails if the engine was built without a layout.
pub fn check_built(layout: LayoutKind) -> Result<(), Error> {
    match layout {
        #[cfg(not(CONFIG_DM_SMR_STL_WRITE_ANYWHERE))]
        _ if layout.suits_write_anywhere() => Err(Error::NotBuilt(layout.word())),
        _ => Ok(()),
    }
}

/// Makes the state of a layout `L`, and `wrap`s it.
// Each layout's has a large frame, and no two may be on the stack together.
#[inline(never)]
fn make<P: MakeState, L: Layout<P>>(
    platform: &P,
    plan: &Plan,
    config: &Config,
    wrap: fn(Locked<P, L>) -> AnyState<P>,
) -> Result<(AnyState<P>, WriteRules), Error> {
    Ok((wrap(platform.state(plan, config)?), L::write_rules()))
}

/// A volume of any layout.
pub(super) struct Volume<P: Platform> {
    pub(super) state: AnyState<P>,
    rules: WriteRules,
    config: Config,
    plan: Plan,
    platform: P,
}

impl<P: MakeState> Volume<P> {
    pub(super) fn new(platform: P, config: Config, plan: Plan) -> Result<Self, Error> {
        let (state, rules) = match config.layout {
            LayoutKind::Adaptive => make(&platform, &plan, &config, AnyState::Adaptive),
            LayoutKind::MuCache => make(&platform, &plan, &config, AnyState::MuCache),
            LayoutKind::ERegion => make(&platform, &plan, &config, AnyState::ERegion),
            LayoutKind::SBlock => make(&platform, &plan, &config, AnyState::SBlock),
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            LayoutKind::VGuard => make(&platform, &plan, &config, AnyState::VGuard),
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            LayoutKind::Caveat => make(&platform, &plan, &config, AnyState::Caveat),
            #[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
            LayoutKind::StrictAppend => make(&platform, &plan, &config, AnyState::StrictAppend),
            #[cfg(not(CONFIG_DM_SMR_STL_WRITE_ANYWHERE))]
            other => Err(Error::NotBuilt(other.word())),
        }?;
        Ok(Self {
            state,
            rules,
            config,
            plan,
            platform,
        })
    }
}

/// Evaluates `$body` with `$cx` turned into the handle of the volume's layout.
macro_rules! in_layout {
    ($cx:ident => $body:expr) => {
        dispatch!(&$cx.runtime().state, lock => {
            let $cx = &LayoutCx::new($cx, lock);
            $body
        })
    };
}

impl<P: Platform> Runtime for Volume<P> {
    type P = P;

    fn platform(&self) -> &P {
        &self.platform
    }

    fn plan(&self) -> &Plan {
        &self.plan
    }

    fn config(&self) -> &Config {
        &self.config
    }

    // One copy serves all the callers that want the same type.
    #[inline(never)]
    fn with<T>(&self, f: &mut Visit<'_, P, T>) -> T {
        let (result, woken) = dispatch!(&self.state, lock => lock.with(|State { core, layout }| {
            (f(core, layout), core.env.sleepers.take_woken())
        }));
        deliver(&self.platform, woken);
        result
    }

    fn write_rules(&self) -> WriteRules {
        self.rules
    }

    async fn store(cx: &Cx<'_, Self>, extent: &Extent, data: &Data<'_, P>) -> IoResult<Run> {
        in_layout!(cx => Storing::store(cx, *extent, *data).await)
    }

    async fn serve_read(cx: &Cx<'_, Self>, request: &mut P::Request) -> IoResult {
        in_layout!(cx => Storing::serve_read(cx, request).await)
    }

    async fn clean(cx: &Cx<'_, Self>, job: Job, buffer: &mut P::Buffer) {
        in_layout!(cx => Cleanable::clean(cx, job, buffer).await);
    }

    async fn before_chunk(cx: &Cx<'_, Self>, done: Sectors, total: Sectors) {
        in_layout!(cx => Cleanable::before_chunk(cx, done, total).await);
    }

    async fn fetch_prefetched(
        cx: &Cx<'_, Self>,
        extent: &Extent,
        found: &Lookup,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> Option<Sectors> {
        in_layout!(cx => Cleanable::fetch_prefetched(cx, extent, found, into, at).await)
    }

    fn committed(cx: &Cx<'_, Self>) {
        in_layout!(cx => Journaled::committed(cx));
    }

    fn clear(cx: &Cx<'_, Self>) {
        in_layout!(cx => Recoverable::clear(cx));
    }

    fn adopt_segments(cx: &Cx<'_, Self>) -> bool {
        in_layout!(cx => Recoverable::adopt_segments(cx))
    }

    async fn recover(cx: &Cx<'_, Self>, clean: bool) -> Result<(), Error> {
        in_layout!(cx => Recoverable::recover(cx, clean).await)
    }
}
