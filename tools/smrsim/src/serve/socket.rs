// SPDX-License-Identifier: GPL-2.0

//! Both ends of the control socket. A connection carries one order and its answer, each in JSON.

use super::order::Order;
use anyhow::{anyhow, bail, Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{channel, Receiver};
use std::thread;
use std::time::Duration;

/// How long a caller that says nothing keeps the others waiting.
const PATIENCE: Duration = Duration::from_secs(30);
const LONGEST_ORDER_BYTES: u64 = 4096;

type Answer = Result<String, String>;

/// Gives an order to the server at `path`, and returns what it has to say.
pub fn send(path: &Path, order: &Order) -> Result<String> {
    let mut stream = UnixStream::connect(path)
        .with_context(|| format!("no `smrsim serve` is listening at {}", path.display()))?;
    stream.write_all(&serde_json::to_vec(order)?)?;
    stream.shutdown(Shutdown::Write)?;
    let answer = serde_json::from_reader::<_, Answer>(BufReader::new(stream));
    let answer = answer.context("the server gave no answer")?;
    answer.map_err(|error| anyhow!(error))
}

pub(super) struct Call {
    pub(super) order: Order,
    pub(super) caller: Caller,
}

/// Whoever waits for an answer. A signal does not.
pub(super) struct Caller(Option<UnixStream>);

impl Caller {
    pub(super) fn answer(self, answer: Result<&str, &anyhow::Error>) {
        let answer: Answer = answer.map(Into::into).map_err(|error| format!("{error:#}"));
        if let (Some(mut stream), Ok(bytes)) = (self.0, serde_json::to_vec(&answer)) {
            // A caller that has hung up is no reason to stop serving.
            let _ = stream.write_all(&bytes);
        }
    }
}

/// The server's end. Dropping it removes the socket's name.
pub(super) struct Socket {
    path: PathBuf,
    calls: Receiver<Call>,
}

impl Socket {
    /// From now on SIGINT and SIGTERM arrive as [`Order::Quit`].
    pub(super) fn listen(path: &Path) -> Result<Self> {
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        let name = path.display();
        let listener = match UnixListener::bind(path) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("{name} exists: name another socket, or remove it if no server has it")
            }
            bound => bound.with_context(|| format!("cannot listen at {name}"))?,
        };
        let (sender, calls) = channel();
        let signalled = sender.clone();
        thread::spawn(move || {
            signals.forever().next();
            signalled.send(Call {
                order: Order::Quit,
                caller: Caller(None),
            })
        });
        thread::spawn(move || {
            let mut calls = listener.incoming().flatten().filter_map(receive);
            calls.try_for_each(|call| sender.send(call))
        });
        let path = path.to_owned();
        Ok(Self { path, calls })
    }

    pub(super) fn next_call(&self) -> Call {
        self.calls.recv().expect("the listener never stops")
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

fn receive(stream: UnixStream) -> Option<Call> {
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    let order = serde_json::from_reader(BufReader::new((&stream).take(LONGEST_ORDER_BYTES)));
    let caller = Caller(Some(stream));
    match order {
        Ok(order) => Some(Call { order, caller }),
        Err(error) => {
            caller.answer(Err(&anyhow!("not an order: {error}")));
            None
        }
    }
}
