// SPDX-License-Identifier: GPL-2.0

//! The engine of dm-smr-stl, from the same source files as the kernel module's.

#![no_std]
#![warn(missing_docs, unreachable_pub)]

extern crate alloc;

pub mod hosted;
#[path = "../../../drivers/md/dm-smr-stl/stl/mod.rs"]
mod stl;

pub use crc32c::crc32c;
pub use stl::*;

/// Evaluates an expression with `$layout` as the type of the layout of some kind, on a platform.
///
/// `with_layout!(config.layout, Host, L => run::<L>())`
#[macro_export]
macro_rules! with_layout {
    ($kind:expr, $platform:ty, $layout:ident => $body:expr) => {
        match $kind {
            $crate::config::LayoutKind::MuCache => {
                type $layout = $crate::layout::MuCache<$platform>;
                $body
            }
            $crate::config::LayoutKind::ERegion => {
                type $layout = $crate::layout::ERegion<$platform>;
                $body
            }
            $crate::config::LayoutKind::Adaptive => {
                type $layout = $crate::layout::Adaptive<$platform>;
                $body
            }
            $crate::config::LayoutKind::VGuard => {
                type $layout = $crate::layout::VGuard<$platform>;
                $body
            }
            $crate::config::LayoutKind::Caveat => {
                type $layout = $crate::layout::Caveat<$platform>;
                $body
            }
            $crate::config::LayoutKind::StrictAppend => {
                type $layout = $crate::layout::StrictAppend<$platform>;
                $body
            }
            $crate::config::LayoutKind::SBlock => {
                type $layout = $crate::layout::SBlock<$platform>;
                $body
            }
        }
    };
}
