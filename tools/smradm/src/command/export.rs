// SPDX-License-Identifier: GPL-2.0

//! `smradm export`.

use crate::block::Block;
use crate::cli::Export;
use crate::device::{open_node, Access};
use crate::guard::{self, Turn};
use crate::text::{bar, size};
use crate::volume::Volume;
use crate::walk::{self, Piece};
use crate::{identity, offline};
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::OFlags;
use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use stl::units::{Extent, Sectors};

/// Data that is all zeros is left as a hole, in pieces of this size.
const HOLE: usize = 64 << 10;

struct Output {
    file: File,
    /// Whether what is skipped reads as zeros.
    sparse: bool,
    zeros: Vec<u8>,
}

impl Output {
    fn open(path: &Path, length: Sectors, force: bool) -> Result<Self> {
        let (file, sparse) = if path == Path::new("-") {
            ensure!(
                !io::stdout().is_terminal(),
                "standard output is a terminal: redirect it, or name a file"
            );
            let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            ensure!(
                !file.metadata()?.file_type().is_block_device(),
                "standard output is a block device: name it in place of -, so that it is checked"
            );
            (file, false)
        } else if fs::metadata(path).is_ok_and(|found| found.file_type().is_block_device()) {
            (open_disk(&Block::at(path)?, length, force)?, false)
        } else {
            open_file(path, length, force)?
        };
        let zeros = vec![0; 1 << 20];
        Ok(Self {
            file,
            sparse,
            zeros,
        })
    }

    fn put(&mut self, piece: &Piece) -> io::Result<()> {
        match *piece {
            Piece::Data(data) if self.sparse => data.chunks(HOLE).try_for_each(|chunk| {
                if self.zeros.starts_with(chunk) {
                    return self.file.seek_relative(chunk.len() as i64);
                }
                self.file.write_all(chunk)
            }),
            Piece::Data(data) => self.file.write_all(data),
            Piece::Zeros(len) if self.sparse => self.file.seek_relative(len.bytes() as i64),
            Piece::Zeros(len) => (0..len.size())
                .step_by(self.zeros.len())
                .try_for_each(|at| {
                    let part = self.zeros.len().min(len.size() - at);
                    self.file.write_all(&self.zeros[..part])
                }),
        }
    }

    fn finish(self) -> io::Result<()> {
        match self.file.sync_all() {
            // A pipe has nothing to make durable.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            synced => synced,
        }
    }
}

fn open_disk(block: &Block, length: Sectors, force: bool) -> Result<File> {
    ensure!(
        !block.is_zoned(),
        "{block} is zoned: export to a file, an ordinary disk or a running volume"
    );
    let (found, needed) = (block.geometry()?.size.0, length.0);
    ensure!(
        found >= needed,
        "{block} is too small: it has {found} sectors, and the volume has {needed}"
    );
    ensure!(force, "{block} is a block device: --force overwrites it");
    open_node(block, OFlags::WRONLY | OFlags::EXCL)
}

/// Whether a new file would be a device's name mistyped, and fill the memory that /dev lies in.
fn is_new_in_dev(path: &Path) -> bool {
    let directory = std::path::absolute(path)
        .ok()
        .and_then(|path| path.parent()?.canonicalize().ok());
    !path.exists()
        && directory.is_some_and(|it| it.starts_with("/dev") && !it.starts_with("/dev/shm"))
}

/// Also says whether it is a regular file.
fn open_file(path: &Path, length: Sectors, force: bool) -> Result<(File, bool)> {
    let (mut options, shown) = (File::options(), path.display());
    ensure!(
        !is_new_in_dev(path),
        "there is no device {shown}, and a file does not belong in /dev"
    );
    options.write(true).mode(0o600);
    let options = options.create_new(!force).create(force).truncate(force);
    let file = match options.open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{shown} exists: --force overwrites it")
        }
        opened => opened.with_context(|| format!("cannot create {shown}"))?,
    };
    let regular = file.metadata()?.is_file();
    if regular {
        let sized = file.set_len(length.bytes());
        sized.with_context(|| format!("{shown} cannot be {} long", size(length.bytes())))?;
    }
    Ok((file, regular))
}

/// Fails if `path` is a device of this volume or of one that runs, by whichever path.
fn guard_destination(volume: &Volume, path: &Path) -> Result<Vec<Turn>> {
    let inode = |path: &Path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
    let written = inode(if path == Path::new("-") {
        "/proc/self/fd/1".as_ref()
    } else {
        path
    });
    for image in volume.devices().filter(|block| block.is_file()) {
        ensure!(
            inode(&image.path) != written,
            "{image} is the image that is being exported: name another file"
        );
    }
    let Ok(block) = Block::at(path) else {
        return Ok(Vec::new());
    };
    let mut own = volume.devices().flat_map(identity::paths);
    ensure!(
        block.is_zoned() || own.all(|own| own.number != block.number),
        "{block} is in use: it holds {}, which is being exported",
        volume.name()
    );
    guard::for_writing([&block])
}

pub fn run(arguments: &Export) -> Result<()> {
    let volume = Volume::find_to_read(&arguments.devices)?.whole()?;
    let (machine, _) = volume.open(Access::Read)?;
    let opened = offline::read_only(&machine, &volume.config())?;
    let (name, length, file) = (volume.name(), volume.capacity(), arguments.file.display());
    for warning in volume.shortfalls() {
        eprintln!("smradm: {name}: {warning}");
    }
    for event in machine.take_events() {
        eprintln!("smradm: {name}: {event}");
    }
    let _turns = guard_destination(&volume, &arguments.file)?;
    let mut output = Output::open(&arguments.file, length, arguments.force)?;
    let (progress, mut data, mut lost) = (bar("Exporting", length.bytes()), 0, 0);
    let take = |piece: Piece| {
        progress.inc(piece.bytes());
        if let Piece::Data(_) = piece {
            data += piece.bytes();
        }
        output.put(&piece).context("cannot write")
    };
    let lose = |extent: Extent| {
        lost += extent.len.bytes();
        progress.suspend(|| eprintln!("smradm: {name}: {}", walk::describe(extent)));
    };
    walk::walk(&opened, volume.superblock.plan.shape.block, take, lose)
        .and_then(|()| output.finish().context("cannot write"))
        .with_context(|| format!("{file} is incomplete"))?;
    drop(progress);
    ensure!(
        lost == 0,
        "{} could not be read, and is zeros in the copy; all the rest was exported",
        size(lost)
    );
    let (length, data) = (size(length.bytes()), size(data));
    eprintln!("Exported {name}: {length}, of which {data} is data.");
    Ok(())
}
