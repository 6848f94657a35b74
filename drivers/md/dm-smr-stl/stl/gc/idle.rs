// SPDX-License-Identifier: GPL-2.0

//! Idle work: makes room for the next burst, and then merges the homes that cost most to read.
//!
//! A job asks before each request to the disk whether the host is back, and if so is dropped where
//! it stands. It holds nothing then that a write could wait for.

use crate::stl::base::{successor, HomeId};
use crate::stl::config::Media;
use crate::stl::platform::{Platform, Task};
use crate::stl::runtime::{Core, Cx, Job, Layout, Runtime};
use crate::stl::sched::{Worth, IDLE_SHARE};

/// How many homes are weighed in one hold of the lock.
const WEIGHED: usize = 1024;

/// Whether the caller does idle work, and is to drop it.
pub(crate) fn is_interrupted<R: Runtime>(cx: &Cx<'_, R>) -> bool {
    cx.task() == Task::CLEANER
        && cx.with(|Core { env, .. }, _| env.idle.is_interrupted(env.requests()))
}

/// The home that is most worth merging, of those that are not stuck.
fn worthiest<R: Runtime>(cx: &Cx<'_, R>, now_ms: u64) -> (Worth, HomeId) {
    let (mut from, mut best) = (HomeId(0), (Worth::Nothing, HomeId(0)));
    // Without seeks, fragments cost a reader little.
    let mut more = cx.platform().geometry().rotates
        || cx.runtime().config().cache_media == Some(Media::Rotating);
    while more {
        more = cx.with(|core, layout| {
            (0..WEIGHED).all(|_| {
                let Some(home) = layout.next_cached_home(from) else {
                    return false;
                };
                let worth = core.heat.worth(home, layout.fragments(home), now_ms);
                if worth > best.0 && !core.env.cleaner.is_stuck(home) {
                    best = (worth, home);
                }
                from = successor(home);
                true
            })
        });
    }
    best
}

/// Begins a job, if there is one and the budget allows it. [`end`] follows.
pub(super) fn begin<R: Runtime>(cx: &Cx<'_, R>) -> Option<Job> {
    let now_ms = cx.platform().now_ms();
    let is_short = |core: &mut Core<R::P>, layout: &mut dyn Layout<R::P>| {
        !core.env.cleaner.is_resting() && layout.is_short(IDLE_SHARE)
    };
    let mut soon = false;
    if cx.with(|core, _| core.env.idle.begin_job(now_ms)) {
        if cx.with(is_short) {
            return Some(Job::MakeRoom { share: IDLE_SHARE });
        }
        match worthiest(cx, now_ms) {
            (Worth::Now(_), home) => return Some(Job::Drain(home)),
            (worth, _) => soon = worth == Worth::Soon,
        }
    }
    cx.with(|Core { env, .. }, _| env.idle.pass(env.requests(), soon));
    None
}

pub(super) fn end<R: Runtime>(cx: &Cx<'_, R>, job: Job) {
    let now_ms = cx.platform().now_ms();
    cx.with(|Core { env, heat, .. }, layout| {
        let interrupted = env.idle.end_job(env.requests());
        match job {
            Job::Drain(home) if layout.fragments(home) == 0 => heat.note_merge(home, now_ms),
            // It would fail again at once. A stuck home is passed over.
            Job::Drain(home) if !interrupted && !env.cleaner.is_stuck(home) => env.idle.give_up(),
            _ => {}
        }
    });
}
