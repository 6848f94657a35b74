// SPDX-License-Identifier: GPL-2.0

//! An engine of whichever layout a table line names.

use crate::host::Host;
use crate::stl::config::LayoutKind;
use crate::stl::layout::{
    Adaptive, Caveat, ERegion, Layout, MuCache, SBlock, StrictAppend, VGuard,
};
use crate::stl::plan::Plan;
use crate::stl::{Config, Engine, Error};
use kernel::{prelude::*, sync::Arc};

pub(crate) enum AnyEngine {
    MuCache(Arc<Engine<Host, MuCache<Host>>>),
    ERegion(Arc<Engine<Host, ERegion<Host>>>),
    SBlock(Arc<Engine<Host, SBlock<Host>>>),
    Adaptive(Arc<Engine<Host, Adaptive<Host>>>),
    VGuard(Arc<Engine<Host, VGuard<Host>>>),
    Caveat(Arc<Engine<Host, Caveat<Host>>>),
    StrictAppend(Arc<Engine<Host, StrictAppend<Host>>>),
}

/// Evaluates an expression with `$engine` as the engine, in its own type.
macro_rules! with_engine {
    ($any:expr, $engine:ident => $body:expr) => {
        match $any {
            $crate::layouts::AnyEngine::MuCache($engine) => $body,
            $crate::layouts::AnyEngine::ERegion($engine) => $body,
            $crate::layouts::AnyEngine::SBlock($engine) => $body,
            $crate::layouts::AnyEngine::Adaptive($engine) => $body,
            $crate::layouts::AnyEngine::VGuard($engine) => $body,
            $crate::layouts::AnyEngine::Caveat($engine) => $body,
            $crate::layouts::AnyEngine::StrictAppend($engine) => $body,
        }
    };
}
pub(crate) use with_engine;

// Each layout's has a large frame, and no two may be on the stack together.
#[inline(never)]
fn allocate<L: Layout<Host>>(
    host: Host,
    config: Config,
    plan: Plan,
) -> Result<Arc<Engine<Host, L>>, Error> {
    host.forget_allocations();
    let writable = host.table.is_writable();
    let engine = Engine::new(host, config, plan, writable)?;
    Arc::new(engine, GFP_KERNEL).map_err(|_| Error::NoMemory)
}

impl AnyEngine {
    pub(crate) fn new(host: Host, config: Config, plan: Plan) -> Result<Self, Error> {
        match config.layout {
            LayoutKind::MuCache => allocate(host, config, plan).map(Self::MuCache),
            LayoutKind::ERegion => allocate(host, config, plan).map(Self::ERegion),
            LayoutKind::SBlock => allocate(host, config, plan).map(Self::SBlock),
            LayoutKind::Adaptive => allocate(host, config, plan).map(Self::Adaptive),
            LayoutKind::VGuard => allocate(host, config, plan).map(Self::VGuard),
            LayoutKind::Caveat => allocate(host, config, plan).map(Self::Caveat),
            LayoutKind::StrictAppend => allocate(host, config, plan).map(Self::StrictAppend),
        }
    }
}
