// SPDX-License-Identifier: GPL-2.0

//! See [`stl_inputs::fuzz::superblock`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    stl_inputs::fuzz::superblock(input);
});
