// SPDX-License-Identifier: GPL-2.0

//! The reclaimer: the task that resets each zone that has gone stale.

use crate::stl::base::Event;
use crate::stl::io;
use crate::stl::runtime::{Core, Cx, Runtime};

pub(crate) async fn run_reclaimer<R: Runtime>(cx: &Cx<'_, R>) {
    while let Ok(zone) = cx
        .try_wait(|core, _| core.env.pool.zones_mut().take_stale())
        .await
    {
        let mut reset = io::reset(cx, zone).await;
        if reset.is_err() {
            if cx.check_disk().await.is_err() {
                return;
            }
            reset = io::reset(cx, zone).await;
        }
        let free = cx.with(|Core { env, .. }, _| {
            env.pool
                .zones_mut()
                .reclaimed(zone, reset.is_ok(), &mut env.sleepers)
        });
        if !free {
            cx.degrade(Event::ZoneFailed(zone));
        }
    }
}
