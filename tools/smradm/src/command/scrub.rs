// SPDX-License-Identifier: GPL-2.0

//! `smradm scrub`. The kernel does the work, and goes on with it if this program is interrupted.

use super::check::OPERATIONAL_ERROR as NOT_FINISHED;
use crate::dm::{Mapper, Running};
use crate::report;
use crate::status_line::StatusLine;
use crate::text::{bar, complain, count, say, size};
use anyhow::{bail, ensure, Result};
use indicatif::ProgressBar;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

/// The bits of the exit status, as fsck has them.
const MENDED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;

/// The pause between two looks at a scrub. It doubles from the first to the last.
const GLANCES: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(640)];

/// Read both copies of a running volume's metadata, and mend one from the other
///
/// The volume stays in use. If this command is interrupted the scrub goes on, and running it again
/// shows how far that is. The exit status is the sum of 1 if something was mended, 4 if damage is
/// left, and 8 if a scrub did not finish.
#[derive(clap::Args)]
pub struct Arguments {
    /// A running volume: its name, its node or one of its devices
    #[arg(required_unless_present = "all")]
    name: Option<String>,
    /// Scrub every running volume, all at once
    #[arg(long, conflicts_with = "name")]
    all: bool,
    /// Then read all of the data, and list the sectors that are lost
    #[arg(long)]
    data: bool,
    /// End the scrub that is running
    #[arg(long, conflicts_with = "data")]
    cancel: bool,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let mut code = 0;
    let mut note = |outcome: Result<u8>| {
        code |= outcome.unwrap_or_else(|error| {
            complain(&error);
            NOT_FINISHED
        });
    };
    let volumes = match &arguments.name {
        Some(name) => Mapper::open().and_then(|it| Ok(vec![it.volume(name)?])),
        None => Mapper::survey(),
    };
    match volumes {
        Err(error) => note(Err(error)),
        Ok(volumes) if volumes.is_empty() => say!("No smr-stl volume is running.")?,
        Ok(volumes) if arguments.cancel => volumes.iter().for_each(|it| note(cancel(it))),
        Ok(volumes) => {
            let begun: Vec<_> = volumes.iter().map(|it| begin(it, arguments.data)).collect();
            for (volume, begun) in volumes.iter().zip(begun) {
                note(begun.and_then(|with_data| finish(volume, with_data)));
            }
        }
    }
    Ok(code.into())
}

fn is_running(status: &StatusLine) -> bool {
    matches!(status.word("scrub"), "metadata" | "data")
}

fn cancel(volume: &Running) -> Result<u8> {
    let (mapper, name) = (Mapper::open()?, &volume.name);
    if is_running(&mapper.status(volume)?) {
        mapper.message(volume, "scrub cancel")?;
        say!("Cancelled the scrub of {name}.")?;
    } else {
        say!("{name} is not being scrubbed.")?;
    }
    Ok(0)
}

/// Begins a scrub, or joins one that does all that is asked. Returns whether it reads the data.
fn begin(volume: &Running, with_data: bool) -> Result<bool> {
    let (mapper, name) = (Mapper::open()?, &volume.name);
    ensure!(
        !volume.suspended,
        "{name} is suspended\nResume it with `dmsetup resume {name}`."
    );
    let mut status = mapper.status(volume)?;
    ensure!(
        status.has("scrub"),
        "the module that is loaded is too old to scrub {name}\n\
         Stop the volumes and load it anew, or use `smradm check` on a stopped one."
    );
    // Only when it leaves the metadata does another's scrub show what it is.
    while status.word("scrub") == "metadata" {
        sleep(GLANCES[1]);
        status = mapper.status(volume)?;
    }
    if is_running(&status) {
        say!("{name} is being scrubbed already, with its data.")?;
        return Ok(true);
    }
    mapper.message(volume, if with_data { "scrub data" } else { "scrub" })?;
    Ok(with_data)
}

/// Shows a scrub's progress until it ends, and gives the status then.
fn follow(mapper: &Mapper, volume: &Running) -> Result<StatusLine> {
    let [mut pause, longest] = GLANCES;
    let mut shown: Option<(bool, ProgressBar)> = None;
    loop {
        let status = mapper.status(volume)?;
        if !is_running(&status) {
            return Ok(status);
        }
        let in_data = status.word("scrub") == "data";
        shown.take_if(|(was_in_data, _)| *was_in_data != in_data);
        let (_, progress) = shown.get_or_insert_with(|| {
            let progress = bar("Scrubbing", 0);
            let what = if in_data { "data" } else { "metadata" };
            progress.set_message(format!("Scrubbing the {what} of {}", volume.name));
            if in_data {
                progress.println("If you interrupt this, the scrub goes on: --cancel ends it.");
            }
            progress.set_position(status.number("scrub_done_bytes"));
            progress.reset_eta();
            (in_data, progress)
        });
        progress.set_length(status.number("scrub_total_bytes"));
        progress.set_position(status.number("scrub_done_bytes"));
        sleep(pause);
        pause = longest.min(pause * 2);
    }
}

fn finish(volume: &Running, with_data: bool) -> Result<u8> {
    let (mapper, name) = (Mapper::open()?, &volume.name);
    let mut status = follow(&mapper, volume)?;
    match status.word("scrub") {
        "done" => {}
        "failed" => bail!("{name} failed while it was being scrubbed\n`dmesg` has the cause."),
        _ => bail!("the scrub of {name} was cancelled, or the volume was suspended"),
    }
    status.lost = mapper.lost(volume, &status)?;
    let (code, lines) = summary(&status, with_data);
    say!("Scrubbed {name}.\n{}", lines.join("\n"))?;
    Ok(code)
}

/// The exit status and the text for a scrub that is done.
fn summary(status: &StatusLine, with_data: bool) -> (u8, Vec<String>) {
    let found = status.number("scrub_bad_copies");
    let blocks = count(found, "bad block");
    let (mut code, metadata) = match report::bad_copies(status) {
        None if found == 0 => (0, "both copies are good.".into()),
        None => (MENDED, format!("{blocks} found and mended.")),
        Some(bad) if status.word("mode") == "ro" => (
            DAMAGE_LEFT,
            format!("{bad}. The volume is read-only: a writable start mends that."),
        ),
        Some(bad) => (
            DAMAGE_LEFT,
            format!(
                "{bad}, which could not be rewritten.\n\
                 If a restart of the volume does not mend that, replace the disk."
            ),
        ),
    };
    let mut lines = vec![format!("Metadata: {metadata}")];
    let (lost, unread) = (report::lost(status), status.number("scrub_unread_bytes"));
    if with_data && lost.is_none() && unread == 0 {
        lines.push("Data: all of it can be read.".into());
    } else if with_data {
        code |= DAMAGE_LEFT;
    }
    if let Some(lost) = lost {
        lines.push(format!("Lost: {lost}"));
        lines.push("Those read as errors until they are written again.".into());
    }
    if unread > 0 {
        let unread = size(unread);
        lines.push(format!(
            "Data: {unread} gave errors that could not be listed by sector; see `dmesg`."
        ));
    }
    (code, lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exit_status_tells_what_was_mended_from_what_is_left() {
        for (fields, with_data, code, words) in [
            ("", false, 0, "both copies are good"),
            ("", true, 0, "all of it can be read"),
            (
                "scrub_bad_copies=2",
                false,
                1,
                "2 bad blocks found and mended",
            ),
            ("bad_mirrors=1", false, 4, "1 bad journal mirror, which"),
            ("bad_superblocks=1 mode=ro", false, 4, "a writable start"),
            ("lost_sectors=8 lost_runs=1", false, 0, "8 sectors in 1 run"),
            ("lost_sectors=8 scrub_bad_copies=1", true, 5, "8 sectors"),
            ("scrub_unread_bytes=4096", true, 4, "4 KiB gave errors"),
        ] {
            let status = StatusLine::parse(&format!("adaptive {fields}"));
            let (found, lines) = summary(&status, with_data);
            assert_eq!(found, code, "{fields}");
            assert!(lines.concat().contains(words), "{lines:?}");
        }
    }
}
