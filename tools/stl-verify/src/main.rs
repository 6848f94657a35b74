// SPDX-License-Identifier: GPL-2.0

//! Drives a block device and checks everything that it reads back.
//!
//! Each sector written says where it belongs and which write put it there ([`stamp`]). A
//! [`journal`] lists the writes and which of them were made durable, and from it a [`model`] knows
//! what each sector may hold, even after the disk was cut away.

mod device;
mod image;
mod journal;
mod model;
mod replay;
mod stamp;
mod stress;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::Arc;

use anyhow::Result;
use clap::{value_parser, Args, Parser, Subcommand};
use signal_hook::consts::{SIGINT, SIGTERM};
use stl_trace::{Format, Trace, Units};

use device::{Buffer, Device, DeviceError, Extent};
use image::Difference;
use journal::Journal;
use model::{Model, WrongData};

/// Drives a block device and checks everything that it reads back.
///
/// The device must read as zeros wherever the journal records no write.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 all is well, 1 wrong data, 2 bad usage or input, 3 an I/O error."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Replay a block trace, one request at a time. Overwrites DEVICE.
    Replay {
        /// In any format that `smrsim replay` reads
        trace: PathBuf,
        device: PathBuf,
        /// Record the writes here, for `check`
        #[arg(long)]
        journal: Option<PathBuf>,
        #[command(flatten)]
        reading: Reading,
    },
    /// Print a block trace as an iolog, for fio to replay on DEVICE, which is not opened.
    Iolog {
        trace: PathBuf,
        device: PathBuf,
        /// Widen each request to whole blocks of so many sectors
        #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=128))]
        block: u64,
        #[command(flatten)]
        reading: Reading,
    },
    /// Write, zero, flush and read at random until done, signalled or refused. Overwrites DEVICE.
    Stress {
        device: PathBuf,
        /// Record the writes here, after those of earlier runs
        #[arg(long)]
        journal: PathBuf,
        #[command(flatten)]
        options: stress::Options,
    },
    /// Check that each sector holds its last durable write, or a later one.
    Check {
        device: PathBuf,
        /// What `replay` or `stress` recorded
        #[arg(long)]
        journal: PathBuf,
        /// Read only around what was written, not the whole device
        #[arg(long)]
        written_only: bool,
    },
    /// Fill a range of the file IMAGE with random bytes.
    Randomise {
        image: PathBuf,
        #[command(flatten)]
        range: Range,
    },
    /// Check that a range of DEVICE is as in IMAGE, or zeros where there is none of IMAGE.
    Compare {
        device: PathBuf,
        image: PathBuf,
        #[command(flatten)]
        range: Range,
    },
}

#[derive(Args)]
struct Reading {
    /// The trace's format, as for `smrsim replay` [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// What its addresses and lengths count: bytes, sectors or sectors,bytes
    #[arg(long)]
    units: Option<Units>,
    /// The one device of the trace to take [default: all, end to end]
    #[arg(long = "device", value_name = "NAME")]
    only: Option<String>,
}

impl Reading {
    /// Checks a trace, and says on standard error what it holds.
    fn open(self, path: &Path) -> Result<Trace> {
        let options = stl_trace::Options {
            format: self.format,
            units: self.units,
            device: self.only,
            time_unit: None,
        };
        let trace = Trace::open(path, &options)?;
        eprintln!("{}", trace.summary());
        for note in trace.notes() {
            eprintln!("stl-verify: {note}");
        }
        Ok(trace)
    }
}

#[derive(Args)]
struct Range {
    /// The first sector
    #[arg(value_parser = value_parser!(u64).range(..1 << 53))]
    start: u64,
    /// The length
    #[arg(value_parser = value_parser!(u64).range(1..1 << 53))]
    sectors: u64,
}

impl From<Range> for Extent {
    fn from(range: Range) -> Self {
        Self::new(range.start, range.sectors)
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Replay {
            trace,
            device,
            journal,
            reading,
        } => {
            let trace = reading.open(&trace)?;
            let (writes, totals) = replay::run(&trace, &Device::open_writable(&device)?)?;
            println!("{totals}");
            journal.map_or(Ok(()), |path| writes.save(&path))
        }
        Command::Iolog {
            trace,
            device,
            block,
            reading,
        } => replay::print_iolog(&reading.open(&trace)?, &device, block),
        Command::Stress {
            device,
            journal,
            options,
        } => stress(&device, &journal, &options),
        Command::Check {
            device,
            journal,
            written_only,
        } => check(&device, &journal, written_only),
        Command::Randomise { image, range } => image::randomise(&image, range.into()),
        Command::Compare {
            device,
            image,
            range,
        } => image::compare(&Device::open(&device)?, &image, range.into()),
    }
}

fn stress(device: &Path, journal_path: &Path, options: &stress::Options) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let device = Device::open_writable(device)?;
    let mut journal = if journal_path.exists() {
        Journal::load(journal_path, device.sectors())?
    } else {
        Journal::default()
    };
    // Find out now, not after the writes, if the journal cannot be kept.
    journal.save(journal_path)?;

    let outcome = stress::run(&device, &mut journal, options, &stop);
    journal.save(journal_path)?;
    println!("{journal}");
    outcome
}

fn check(device: &Path, journal: &Path, written_only: bool) -> Result<()> {
    let device = Device::open(device)?;
    let journal = Journal::load(journal, device.sectors())?;
    let model = Model::after(&journal);
    let extents: Box<dyn Iterator<Item = Extent>> = if written_only {
        Box::new(model.written())
    } else {
        Box::new(Extent::new(0, device.sectors()).pieces())
    };

    let mut buffer = Buffer::default();
    let mut checked = 0;
    for extent in extents.map(|extent| extent.clipped_to(device.sectors())) {
        model.check(extent, device.read(extent, &mut buffer)?)?;
        checked += extent.sectors;
    }
    println!("{journal} checked_sectors={checked}");
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse().command) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("stl-verify: {error:#}");
    ExitCode::from(if error.is::<WrongData>() || error.is::<Difference>() {
        1
    } else if error.is::<DeviceError>() {
        3
    } else {
        2
    })
}
