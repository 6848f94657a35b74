// SPDX-License-Identifier: GPL-2.0

//! `smradm drain`.

use crate::dm::{self, Mapper};
use crate::text::{bar, say, size};
use anyhow::{ensure, Result};
use std::sync::mpsc::{channel, RecvTimeoutError};
use std::thread;
use std::time::Duration;

const GLANCE: Duration = Duration::from_millis(250);

pub fn run(name: &str) -> Result<()> {
    let mapper = Mapper::open()?;
    let volume = mapper.volume(name)?;
    let name = &volume.name;
    ensure!(
        !volume.suspended,
        "{name} is suspended\nResume it with `dmsetup resume {name}`."
    );
    let cached = || -> Result<u64> {
        let units = mapper.status(&volume)?.number("cache_used");
        Ok(dm::unit(&volume.words).times(units).bytes())
    };
    let before = cached()?;
    let progress = bar("Draining", before);
    // The message returns only when the work is done.
    thread::scope(|scope| {
        let (_running, ended) = channel::<()>();
        let (progress, cached) = (&progress, &cached);
        scope.spawn(move || {
            while ended.recv_timeout(GLANCE) == Err(RecvTimeoutError::Timeout) {
                progress.set_position(before.saturating_sub(cached().unwrap_or(before)));
            }
        });
        mapper.drain(&volume)
    })?;
    drop(progress);
    let (before, after) = (size(before), size(cached()?));
    say!("Drained {name}: its cache held {before}, and now holds {after}.")?;
    Ok(())
}
