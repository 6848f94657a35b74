// SPDX-License-Identifier: GPL-2.0

//! The task that keeps time. It commits what nobody flushes, notices that the host has gone
//! quiet, and follows up on disk errors. With none of those to do, it sets no alarm.

use super::layout::Layout;
use super::platform::Platform;
use super::state::State;
use super::status::Event;
use super::task::Cx;

const TICK_MS: u64 = 1000;
/// A change is committed after so many ticks, flushed or not.
const COMMIT_TICKS: u8 = 5;
/// The volume is idle after so many ticks without a request.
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

impl<P: Platform, L: Layout<P>> State<P, L> {
    fn needs_monitor(&self, writable: bool) -> bool {
        self.core.troubled || self.core.ledger.is_dirty() || (writable && self.awaits_idleness())
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn run_monitor(self, writable: bool) {
        let (mut quiet, mut uncommitted) = (Streak::default(), Streak::default());
        let mut told = false;
        while self
            .try_wait(|s| s.needs_monitor(writable).then_some(()))
            .await
            .is_ok()
        {
            if self.with(|s| core::mem::take(&mut s.core.troubled)) {
                if !core::mem::replace(&mut told, true) {
                    self.degrade(Event::DiskErrors);
                }
                if writable && self.check_disk().await.is_err() {
                    return;
                }
            }
            self.sleep(TICK_MS).await;
            self.update(|s| {
                let activity = s.activity();
                if quiet.tick(activity) >= IDLE_TICKS {
                    s.core.cleaner.idle_at = Some(activity);
                }
                if uncommitted.tick(s.core.ledger.latest()) >= COMMIT_TICKS - 1 {
                    s.core.want_commit();
                }
            });
        }
    }
}
