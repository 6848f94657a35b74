// SPDX-License-Identifier: GPL-2.0

//! `smradm list`.

use crate::block::Block;
use crate::dm::{Mapper, Running};
use crate::identity;
use crate::member::Member;
use crate::report::{self, STOPPED};
use crate::text::{complain, say, size, table};
use anyhow::{bail, Result};
use rustix::io::Errno;
use serde_json::{json, Value};
use stl::units::Device as Role;

struct Entry {
    name: String,
    uuid: Option<String>,
    state: &'static str,
    health: Option<String>,
    layout: String,
    bytes: u64,
    disk: Option<Block>,
    cache: Option<Block>,
}

fn of_running(running: &Running) -> Result<Entry> {
    let status = Mapper::open()?.status(running)?;
    let mut devices = running.devices().into_iter().map(Block::numbered);
    let (disk, cache) = (devices.next().flatten(), devices.next().flatten());
    Ok(Entry {
        name: running.name.clone(),
        uuid: running.uuid_or_read(),
        state: report::state(running),
        health: Some(status.word("health").into()),
        layout: status.layout,
        bytes: running.length.bytes(),
        disk,
        cache,
    })
}

fn of_stopped(member: &Member, disk: Option<Block>, cache: Option<Block>) -> Entry {
    let config = member.superblock.config();
    let whole = disk.is_some() && cache.is_some() == config.cache_dev;
    Entry {
        name: member.name(),
        uuid: Some(member.superblock.uuid.to_string()),
        state: if whole { STOPPED } else { "incomplete" },
        health: None,
        layout: config.layout.to_string(),
        bytes: member.superblock.plan.capacity().bytes(),
        disk,
        cache,
    }
}

/// The devices of the volumes that run are left alone, since they may be asleep or dead.
fn idle_members(running: &[Running]) -> Result<Vec<Member>> {
    let devices = running.iter().flat_map(Running::devices);
    let paths = devices
        .filter_map(Block::numbered)
        .flat_map(|it| identity::paths(&it));
    let mut busy: Vec<_> = paths.map(|path| path.number).collect();
    busy.extend(running.iter().map(|volume| volume.number));
    let mut members = Vec::new();
    for block in Block::all() {
        if let Some(error) = block.require_size().err().filter(|_| block.awaits_size()) {
            complain(&error);
        }
        if busy.contains(&block.number) || !block.is_searchable() || !block.holders().is_empty() {
            continue;
        }
        match Member::on(&block) {
            Ok(member) => members.extend(member),
            Err(error) if error.downcast_ref() == Some(&Errno::ACCESS) => bail!(error),
            Err(error) if block.is_zoned() => complain(&error),
            Err(_) => {}
        }
    }
    identity::keep_one_path(&mut members, |member| &member.block);
    Ok(members)
}

fn entries() -> Result<Vec<Entry>> {
    let running = Mapper::survey()?;
    let mut entries = running.iter().map(of_running).collect::<Result<Vec<_>>>()?;
    let members = idle_members(&running)?;
    for member in &members {
        let own = Some(member.block.clone());
        let partner = members.iter().find(|other| other.is_partner_of(member));
        match (member.role, partner.map(|partner| partner.block.clone())) {
            (Role::Disk, cache) => entries.push(of_stopped(member, own, cache)),
            (Role::Cache, None) => entries.push(of_stopped(member, None, own)),
            (Role::Cache, Some(_)) => {}
        }
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

impl Entry {
    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "uuid": self.uuid,
            "state": self.state,
            "health": self.health,
            "layout": self.layout,
            "size_bytes": self.bytes,
            "disk": self.disk.as_ref().map(Block::to_string),
            "cache_dev": self.cache.as_ref().map(Block::to_string),
        })
    }

    fn row(&self) -> [String; 8] {
        let or_dash = |cell: Option<String>| cell.unwrap_or("-".into());
        [
            self.name.clone(),
            self.state.into(),
            or_dash(self.health.as_deref().map(report::health)),
            self.layout.clone(),
            size(self.bytes),
            or_dash(self.disk.as_ref().map(Block::to_string)),
            or_dash(self.cache.as_ref().map(Block::to_string)),
            or_dash(self.uuid.clone()),
        ]
    }
}

pub fn run(json: bool) -> Result<()> {
    let entries = entries()?;
    if json {
        say!("{:#}", entries.iter().map(Entry::json).collect::<Value>())?;
    } else if entries.is_empty() {
        eprintln!("No disk holds an smr-stl volume.");
    } else {
        let headings = [
            "NAME", "STATE", "HEALTH", "LAYOUT", "SIZE", "DISK", "CACHE", "UUID",
        ];
        let mut rows = vec![headings.map(String::from)];
        rows.extend(entries.iter().map(Entry::row));
        say!("{}", table(&rows))?;
    }
    Ok(())
}
