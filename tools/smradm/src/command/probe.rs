// SPDX-License-Identifier: GPL-2.0

//! `smradm probe`.

use crate::block::Block;
use crate::member::{self, Member};
use crate::text::say;
use anyhow::Result;
use std::path::Path;
use std::process::ExitCode;

pub fn run(device: &Path) -> Result<ExitCode> {
    let block = Block::at(device)?;
    let found = block.is_searchable().then(|| Member::on(&block));
    let Some(member) = found.transpose()?.flatten() else {
        return Ok(ExitCode::FAILURE);
    };
    say!("SMR_STL_UUID={}", member.superblock.uuid)?;
    say!("SMR_STL_NAME={}", member.name())?;
    say!("SMR_STL_ROLE={}", member::word(member.role))?;
    Ok(ExitCode::SUCCESS)
}
