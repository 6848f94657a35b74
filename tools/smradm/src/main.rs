// SPDX-License-Identifier: GPL-2.0

//! Administers smr-stl volumes. All that it knows of the format comes from the module's engine.

mod block;
mod cli;
mod command;
mod device;
mod dm;
mod guard;
mod identity;
mod image;
mod kernel_log;
mod line;
mod machine;
mod manual;
mod member;
mod name;
mod node;
mod offline;
mod prometheus;
mod report;
mod search;
mod status_line;
mod text;
mod util_linux;
mod volume;
mod walk;
mod zone_map;

use clap::Parser;
use cli::{Cli, Command};
use command::check::{OPERATIONAL_ERROR, USAGE_ERROR};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Format(arguments) => command::format::run(&arguments)?,
        Command::Start(arguments) => command::start::run(&arguments)?,
        Command::Stop { names, all } => return command::stop::run(&names, all),
        Command::Table(devices) => command::start::print_table(&devices)?,
        Command::List { json } => command::list::run(json)?,
        Command::Relabel(arguments) => command::relabel::run(&arguments)?,
        Command::Info { devices, json } => command::info::run(&devices, json)?,
        Command::Status(arguments) => command::status::run(&arguments)?,
        Command::Check { devices, data } => return command::check::check(&devices, data),
        Command::Repair(arguments) => return command::check::repair(&arguments),
        Command::Drain { name } => command::drain::run(&name)?,
        Command::Cache { action } => command::cache::run(action)?,
        Command::Scrub(arguments) => return command::scrub::run(&arguments),
        Command::Export(arguments) => command::export::run(&arguments)?,
        Command::Probe { device } => return command::probe::run(&device),
        Command::Wait { device } => command::wait::run(&device)?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man => manual::man()?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let first = std::env::args_os().nth(1).unwrap_or_default();
    let like_fsck = first == "check" || first == "repair";
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if like_fsck && error.use_stderr() => {
            let _ = error.print();
            return USAGE_ERROR.into();
        }
        Err(error) => error.exit(),
    };
    run(cli.command).unwrap_or_else(|error| {
        let kind = error.downcast_ref().map(io::Error::kind);
        if kind != Some(ErrorKind::BrokenPipe) {
            text::complain(&error);
        }
        if like_fsck {
            OPERATIONAL_ERROR.into()
        } else {
            ExitCode::FAILURE
        }
    })
}
