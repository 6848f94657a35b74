// SPDX-License-Identifier: GPL-2.0

//! A pass over a layout's block map.

use super::cx::LayoutCx;
use super::env::Env;
use super::Runtime;
use crate::stl::base::{successor, BlockId};
use crate::stl::map::BlockMap;

/// Whether `is_sound` holds of each block that has an address in the layout's `map`.
pub(crate) fn all_blocks<R: Runtime, L: Send>(
    cx: &LayoutCx<'_, R, L>,
    map: fn(&L) -> &BlockMap<R::P>,
    mut is_sound: impl FnMut(&mut L, &mut Env<R::P>, BlockId, u32) -> bool,
) -> bool {
    let (mut from, mut sound) = (BlockId(0), true);
    cx.repeat(|layout, env| {
        map(layout).next_used(from).is_some_and(|block| {
            from = successor(block);
            sound = map(layout)
                .at(block)
                .is_none_or(|address| is_sound(layout, env, block, address));
            sound
        })
    });
    sound
}
