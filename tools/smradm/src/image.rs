// SPDX-License-Identifier: GPL-2.0

//! A copy of a volume's device in a file, or of its disk on an ordinary one. It is only ever read.

use crate::block::{Block, Number};
use crate::member::Member;
use crate::text::size;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use stl::format::BLOCK;
use stl::plan::Shape;
use stl::platform::{Geometry, ZoneReport};
use stl::rescue::image;
use stl::units::{Device as Role, Sectors};

#[derive(Clone, Copy, Debug)]
pub struct Image {
    role: Role,
    shape: Shape,
    len: Sectors,
}

impl Image {
    /// That of the device which it is a copy of.
    pub fn geometry(&self) -> Geometry {
        image::geometry(self.role, &self.shape)
    }

    pub fn zones(&self) -> impl Iterator<Item = ZoneReport> + '_ {
        let count = self.geometry().zones() as usize;
        image::zones(&self.shape, self.len).take(count)
    }

    /// A warning, if it ends before the device did.
    pub fn shortfall(&self, block: &Block) -> Option<String> {
        let whole = self.geometry().size;
        (self.len < whole).then(|| {
            let (len, whole) = (size(self.len.bytes()), size(whole.bytes()));
            format!("{block} is cut short: it has {len} of {whole}, and any data beyond is lost")
        })
    }
}

/// What a file or an ordinary disk is an image of. `number` is [`Number::NONE`] for a file.
pub fn member(path: &Path, number: Number) -> Result<Option<Member>> {
    let shown = path.display();
    let mut file = File::open(path).with_context(|| format!("cannot open {shown}"))?;
    let end = file.seek(SeekFrom::End(0));
    let len = Sectors::from_bytes(end.with_context(|| format!("cannot read {shown}"))?);
    let read = |at: Sectors| {
        let mut block = vec![0; BLOCK.size()];
        file.read_exact_at(&mut block, at.bytes()).ok()?;
        Some(block)
    };
    let found = image::identify(len, read).with_context(|| shown.to_string())?;
    // On a block device, a cache device's superblock is no image.
    let found = found.filter(|&(role, _)| role == Role::Disk || number == Number::NONE);
    Ok(found.map(|(role, superblock)| Member {
        block: Block {
            path: path.to_owned(),
            number,
            image: Some(Image {
                role,
                shape: superblock.plan.shape,
                len,
            }),
        },
        role,
        superblock,
    }))
}
