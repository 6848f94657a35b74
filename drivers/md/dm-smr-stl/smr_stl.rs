// SPDX-License-Identifier: GPL-2.0

//! A device-mapper target that turns a host-managed shingled disk into an ordinary one.
//!
//! [`stl`] is the translation layer, which knows nothing of the kernel. `platform` gives it what
//! it needs of one, and `volume` presents it to device-mapper. Both stand on the safe types of `sys`.

#![deny(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod message;
mod platform;
pub mod stl;
mod sys;
mod throttle;
mod volume;

use kernel::prelude::*;
use sys::{crc32c, dm::Registration};

module! {
    type: SmrStl,
    name: "dm_smr_stl",
    authors: ["The smr-stl authors"],
    description: "device-mapper shingled translation layer target",
    license: "GPL v2",
}

struct SmrStl {
    _target: Registration,
}

impl kernel::Module for SmrStl {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let _target = Registration::new::<volume::Volume>(module)?;
        Ok(Self { _target })
    }
}
