// SPDX-License-Identifier: GPL-2.0

//! Made-up traces, and the requests that they must give.

mod blktrace;
mod doubts;
mod saving;
mod tables;
mod times;
mod tracers;

use flate2::write::GzEncoder;
use std::io::Write;
use std::ops::ControlFlow;
use stl_trace::{Format, Op, Options, Request, Trace};

const FLUSH: Request = Request::new(Op::Flush, 0, 0);

const fn w(start: u64, sectors: u64) -> Request {
    Request::new(Op::Write, start, sectors)
}

const fn r(start: u64, sectors: u64) -> Request {
    Request::new(Op::Read, start, sectors)
}

const fn discard(start: u64, sectors: u64) -> Request {
    Request::new(Op::Discard, start, sectors)
}

const fn fua(start: u64, sectors: u64) -> Request {
    Request {
        fua: true,
        ..w(start, sectors)
    }
}

fn open_with(file: impl AsRef<[u8]>, options: &Options) -> Result<Trace, String> {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file.as_ref()).unwrap();
    Trace::open(saved.path(), options).map_err(|error| format!("{error:#}"))
}

#[track_caller]
fn open(file: impl AsRef<[u8]>) -> Trace {
    open_with(file, &Options::default()).unwrap()
}

/// Also checks that the trace's own account of them is right.
fn requests(trace: &Trace) -> Vec<Request> {
    let mut requests = Vec::new();
    let each = trace.each(|request| {
        requests.push(request);
        Ok(ControlFlow::Continue(()))
    });
    each.unwrap();
    assert_eq!(trace.requests(), requests.len() as u64);
    assert_eq!(Some(trace.reach()), requests.iter().map(Request::end).max());
    let written = requests.iter().filter(|it| it.op == Op::Write);
    assert_eq!(
        trace.summary().totals.written_bytes,
        written.map(|it| it.sectors * 512).sum()
    );
    requests
}

/// Each request's time in nanoseconds. Also checks the duration against the last.
fn times(trace: &Trace) -> Vec<u128> {
    let mut times = Vec::new();
    let each = trace.each_timed(|_, time| {
        times.push(time.as_nanos());
        Ok(ControlFlow::Continue(()))
    });
    each.unwrap();
    assert_eq!(
        times.last(),
        Some(&trace.duration().unwrap_or_default().as_nanos())
    );
    times
}

fn read_with(file: impl AsRef<[u8]>, options: &Options) -> Result<(Format, Vec<Request>), String> {
    open_with(file, options).map(|trace| (trace.format(), requests(&trace)))
}

fn read(file: impl AsRef<[u8]>) -> Result<(Format, Vec<Request>), String> {
    read_with(file, &Options::default())
}

#[track_caller]
fn gives(file: &str, format: Format, expected: &[Request]) {
    assert_eq!(read(file), Ok((format, expected.into())), "{file}");
}

#[track_caller]
fn refused(file: impl AsRef<[u8]>, message: &str) {
    let error = read(file).unwrap_err();
    assert!(error.contains(message), "{error}");
}

#[track_caller]
fn noted(trace: &Trace, note: &str) {
    let notes = trace.notes();
    assert!(notes.iter().any(|it| it.contains(note)), "{notes:?}");
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}
