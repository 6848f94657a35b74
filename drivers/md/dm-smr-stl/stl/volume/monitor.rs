// SPDX-License-Identifier: GPL-2.0

//! The task that keeps time. It commits what nobody flushes, notices that the host has gone
//! quiet, and follows up on disk errors. With none of those to do, it sets no alarm.

use crate::stl::base::Event;
use crate::stl::gc;
use crate::stl::platform::Platform;
use crate::stl::runtime::{Core, Cx, Env, Layout, Runtime};

const TICK_MS: u64 = 1000;
/// A change is committed after this many ticks, flushed or not.
const COMMIT_TICKS: u8 = 5;
/// The volume is idle after this many ticks without a request.
const IDLE_TICKS: u8 = 2;

/// Counts the ticks for which a value has stayed the same.
#[derive(Default)]
struct Streak {
    value: u64,
    ticks: u8,
}

impl Streak {
    fn tick(&mut self, value: u64) -> u8 {
        if self.value == value {
            self.ticks = self.ticks.saturating_add(1);
        } else {
            *self = Self { value, ticks: 0 };
        }
        self.ticks
    }
}

fn tick_idle<P: Platform>(env: &mut Env<P>, now_ms: u64) {
    let requests = (!env.sleepers.is_any_worker_busy()).then(|| env.requests());
    env.idle.tick(now_ms, requests, &mut env.sleepers);
}

pub(super) async fn run_monitor<R: Runtime>(cx: &Cx<'_, R>, writable: bool) {
    let (mut quiet, mut uncommitted) = (Streak::default(), Streak::default());
    let mut told = false;
    let has_work = |core: &mut Core<R::P>, layout: &mut dyn Layout<R::P>| {
        let env = &core.env;
        (core.troubled || env.commits.is_dirty() || (writable && gc::awaits_idleness(env, layout)))
            .then_some(())
    };
    // False if it only watches for a chance to do idle work.
    let is_awake = |core: &mut Core<R::P>, layout: &mut dyn Layout<R::P>| {
        let busy = has_work(core, layout).is_some();
        (busy || (writable && core.env.idle.is_watching())).then_some(busy)
    };
    while let Ok(busy) = cx.try_wait(is_awake).await {
        if !busy {
            cx.timeout(TICK_MS, cx.try_wait(has_work)).await;
            let now_ms = cx.platform().now_ms();
            cx.with(|core, _| tick_idle(&mut core.env, now_ms));
            continue;
        }
        if cx.with(|core, _| core::mem::take(&mut core.troubled)) {
            if !core::mem::replace(&mut told, true) {
                cx.degrade(Event::DiskErrors);
            }
            let suspect = cx.with(|core, _| core::mem::take(&mut core.suspect));
            if writable && suspect && cx.check_disk().await.is_err() {
                return;
            }
        }
        cx.sleep(TICK_MS).await;
        let now_ms = cx.platform().now_ms();
        cx.with(|Core { env, .. }, _| {
            tick_idle(env, now_ms);
            let idle_at = Some(env.activity()).filter(|&it| quiet.tick(it) >= IDLE_TICKS);
            env.cleaner.tick(idle_at, &mut env.sleepers);
            if uncommitted.tick(env.commits.latest()) >= COMMIT_TICKS - 1 {
                env.want_commit();
            }
        });
    }
}
