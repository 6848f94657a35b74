// SPDX-License-Identifier: GPL-2.0

//! Zones and other programs' signatures, through `blkzone` and `wipefs`.
//!
//! The crate `zoned` would do for the first, but needs a newer compiler than Debian 13's.
//! Both programs are given `--force`, because it is we who hold the device.

use crate::block::Block;
use anyhow::{bail, ensure, Context, Result};
use serde_json::Value;
use std::env;
use std::process::Command;
use stl::platform::{Condition, Geometry, ZoneReport};
use stl::units::{DiskSector, Sectors, ZoneId};

fn run(program: &str, arguments: &[&str], block: &Block) -> Result<String> {
    // udev gives its helpers no PATH, and a user's lacks sbin.
    let mut path = env::var_os("PATH").map_or_else(Default::default, |mut path| {
        path.push(":");
        path
    });
    path.push("/usr/sbin:/sbin:/usr/bin:/bin");
    let output = Command::new(program)
        .args(arguments)
        .arg("--")
        .arg(&block.path)
        .env("PATH", path)
        .env("LC_ALL", "C")
        .output()
        .with_context(|| format!("cannot run {program}, which is part of util-linux"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match complaint.trim() {
        _ if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        "" => bail!("{program} failed on {block}: {}", output.status),
        complaint => bail!("{complaint}"),
    }
}

fn blkzone(action: &str, block: &Block, start: DiskSector, count: usize) -> Result<String> {
    let (offset, count) = (format!("--offset={}", start.0), format!("--count={count}"));
    run("blkzone", &[action, "--force", &offset, &count], block)
}

pub fn report(
    block: &Block,
    geometry: &Geometry,
    first: ZoneId,
    count: usize,
) -> Result<Vec<ZoneReport>> {
    let text = blkzone("report", block, geometry.zone_start(first), count)?;
    let zones = text.lines().zip(first.0..).map(|(line, zone)| {
        parse_zone(line, geometry.zone_start(ZoneId(zone)))
            .with_context(|| format!("cannot understand blkzone's report of zone {zone}: {line}"))
    });
    let zones = zones.collect::<Result<Vec<_>>>()?;
    let found = zones.len();
    ensure!(found == count, "{block} reported {found} of {count} zones");
    Ok(zones)
}

/// The numbers are those of `linux/blkzoned.h`.
fn parse_zone(line: &str, start: DiskSector) -> Option<ZoneReport> {
    let field = |key: &str| {
        let rest = line.split_once(key)?.1.trim_start();
        let word = rest.split([' ', ',', '(']).next()?;
        match word.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            None => word.parse().ok(),
        }
    };
    if field("start:")? != start.0 {
        return None;
    }
    let len = field(" len ")?;
    let condition = match (field("[type:")?, field("zcond:")?) {
        (1, _) => Condition::Conventional,
        (_, 1) => Condition::Empty,
        // Only these have a write pointer that means anything.
        (_, 2..=4) => Condition::Partial(Sectors(field(" wptr ").filter(|&at| at <= len)?)),
        (_, 13) => Condition::ReadOnly,
        (_, 14) => Condition::Full,
        (_, 15) => Condition::Offline,
        _ => return None,
    };
    Some(ZoneReport {
        condition,
        capacity: Sectors(field(" cap ").unwrap_or(len)),
    })
}

pub fn reset(block: &Block, start: DiskSector) -> Result<()> {
    blkzone("reset", block, start, 1).map(drop)
}

/// The kernel makes one command of this.
pub fn reset_all(block: &Block) -> Result<()> {
    run("blkzone", &["reset", "--force"], block).map(drop)
}

pub fn finish(block: &Block, start: DiskSector) -> Result<()> {
    blkzone("finish", block, start, 1).map(drop)
}

/// What libblkid recognises anywhere on the device, each as a phrase.
pub fn signatures(block: &Block) -> Result<Vec<String>> {
    let arguments = ["--no-act", "--json", "--output=TYPE,USAGE,LABEL"];
    describe(&run("wipefs", &arguments, block)?).context("cannot understand wipefs's report")
}

fn describe(json: &str) -> Result<Vec<String>> {
    let mut phrases = Vec::new();
    if json.trim().is_empty() {
        return Ok(phrases);
    }
    let report: Value = serde_json::from_str(json)?;
    for found in report["signatures"].as_array().context("no signatures")? {
        let kind = found["type"].as_str().context("no type")?;
        let mut phrase = match found["usage"].as_str() {
            Some("filesystem") => format!("a file system ({kind})"),
            Some("partition-table") => format!("a partition table ({kind})"),
            _ => format!("the signature of {kind}"),
        };
        if let Some(label) = found["label"].as_str() {
            phrase += &format!(" labelled {label:?}");
        }
        if !phrases.contains(&phrase) {
            phrases.push(phrase);
        }
    }
    Ok(phrases)
}

pub fn erase_signatures(block: &Block) -> Result<()> {
    run("wipefs", &["--all", "--force", "--quiet"], block).map(drop)
}

/// Has the kernel forget the partitions of a table that is gone.
pub fn forget_partitions(block: &Block) -> Result<()> {
    run("partx", &["--delete"], block).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn condition(wptr: &str, zcond: &str, kind: &str) -> Option<Condition> {
        let line = format!(
            "  start: 0x000080000, len 0x080000, cap 0x070000, wptr {wptr} reset:0 non-seq:0, \
             zcond:{zcond} [type: {kind}]"
        );
        assert!(parse_zone(&line, DiskSector(0)).is_none(), "another zone");
        let zone = parse_zone(&line, DiskSector(0x80000))?;
        assert_eq!(zone.capacity, Sectors(0x70000));
        Some(zone.condition)
    }

    const SEQUENTIAL: &str = "2(SEQ_WRITE_REQUIRED)";

    #[test]
    fn an_open_or_closed_zone_has_its_pointer() {
        for zcond in [" 2(oi)", " 3(oe)", " 4(cl)"] {
            let found = condition("0x000010", zcond, SEQUENTIAL);
            assert_eq!(found, Some(Condition::Partial(Sectors(16))));
        }
    }

    #[test]
    fn undefined_pointers_are_ignored() {
        for wptr in ["0xfffffffffff7ffff", "N/A"] {
            for (zcond, kind, expected) in [
                (" 0(nw)", "1(CONVENTIONAL)", Condition::Conventional),
                (" 1(em)", SEQUENTIAL, Condition::Empty),
                ("13(ro)", SEQUENTIAL, Condition::ReadOnly),
                ("14(fu)", SEQUENTIAL, Condition::Full),
                ("15(ol)", SEQUENTIAL, Condition::Offline),
            ] {
                assert_eq!(condition(wptr, zcond, kind), Some(expected));
            }
        }
    }

    #[test]
    fn a_line_that_makes_no_sense_is_not_guessed_at() {
        assert_eq!(condition("0x080010", " 2(oi)", SEQUENTIAL), None);
        assert_eq!(condition("0x000010", " 9(x9)", SEQUENTIAL), None);
        assert!(parse_zone("", DiskSector(0)).is_none());
    }

    #[test]
    fn each_signature_is_described_once() {
        let json = r#"{"signatures": [
            {"type": "gpt", "usage": "partition-table", "label": null},
            {"type": "gpt", "usage": "partition-table", "label": null},
            {"type": "xfs", "usage": "filesystem", "label": "home"},
            {"type": "crypto_LUKS", "usage": "crypto", "label": null}]}"#;
        let expected = [
            "a partition table (gpt)",
            "a file system (xfs) labelled \"home\"",
            "the signature of crypto_LUKS",
        ];
        assert_eq!(describe(json).unwrap(), expected);
        assert!(describe("").unwrap().is_empty());
        assert!(describe("{}").is_err());
    }
}
