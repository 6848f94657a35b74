// SPDX-License-Identifier: GPL-2.0

//! Runs that do not depend on each other, on several threads.

use anyhow::Result;
use std::sync::{mpsc, Mutex};

/// Does `work` on each item, and gives `take` the results in the items' order. After the first
/// error no more work is begun.
pub(super) fn in_parallel<I: Sync, O: Send>(
    items: &[I],
    threads: usize,
    work: impl Fn(&I) -> Result<O> + Sync,
    mut take: impl FnMut(O) -> Result<()>,
) -> Result<()> {
    let (senders, receivers): (Vec<_>, Vec<_>) = items.iter().map(|_| mpsc::channel()).unzip();
    let jobs = Mutex::new(items.iter().zip(senders));
    let next = || jobs.lock().ok()?.next();
    let give_up = || while next().is_some() {};
    std::thread::scope(|scope| {
        for _ in 0..threads.min(items.len()) {
            scope.spawn(|| {
                while let Some((item, sender)) = next() {
                    let result = work(item);
                    if result.is_err() {
                        give_up();
                    }
                    // Nobody listens after an error.
                    let _ = sender.send(result);
                }
            });
        }
        let taken = receivers.iter().try_for_each(|it| take(it.recv()??));
        give_up();
        taken
    })
}
