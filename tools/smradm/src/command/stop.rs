// SPDX-License-Identifier: GPL-2.0

//! `smradm stop`.

use crate::dm::Mapper;
use crate::text::{complain, say};
use anyhow::Result;
use std::process::ExitCode;

/// One volume that cannot be stopped does not keep the others running.
pub fn run(names: &[String], all: bool) -> Result<ExitCode> {
    let volumes: Vec<_> = if all {
        Mapper::survey()?.into_iter().map(Ok).collect()
    } else {
        let mapper = Mapper::open()?;
        names.iter().map(|name| mapper.volume(name)).collect()
    };
    let mut code = ExitCode::SUCCESS;
    for volume in volumes {
        match volume.and_then(|volume| Mapper::open()?.stop(&volume).map(|()| volume.name)) {
            Ok(name) => drop(say!("Stopped {name}.")),
            Err(error) => {
                complain(&error);
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}
