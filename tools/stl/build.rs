// SPDX-License-Identifier: GPL-2.0

//! Turns on the engine's one Kconfig option: user space has every layout.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)");
    println!("cargo::rustc-cfg=CONFIG_DM_SMR_STL_WRITE_ANYWHERE");
    println!("cargo::rerun-if-changed=build.rs");
}
