// SPDX-License-Identifier: GPL-2.0

//! Looks at many devices at once, so that one that does not answer hides no other.

use crate::block::Block;
use crate::member::Member;
use std::sync::mpsc::channel;
use std::thread;
use std::time::{Duration, Instant};

/// Long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(45);
/// How long the others still have, once one has been found.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Findings {
    pub members: Vec<Member>,
    /// A line for each device that might have been one of them.
    pub unread: Vec<String>,
}

/// Those of the devices that are a volume's, and `wanted`.
pub fn search(blocks: Vec<Block>, wanted: impl Fn(&Member) -> bool) -> Findings {
    let sizeless = blocks.iter().filter(|block| block.awaits_size());
    let sizeless: Vec<_> = sizeless
        .map(|block| format!("{block} has no size"))
        .collect();
    let mut silent: Vec<_> = blocks.into_iter().filter(Block::is_searchable).collect();
    let (answer, answers) = channel();
    for block in silent.clone() {
        let answer = answer.clone();
        thread::spawn(move || drop(answer.send((block.number, Member::on(&block)))));
    }
    drop(answer);
    let (mut found, mut deadline) = (Findings::default(), Instant::now() + PATIENCE);
    let left = |deadline: Instant| deadline.saturating_duration_since(Instant::now());
    while let Ok((number, member)) = answers.recv_timeout(left(deadline)) {
        silent.retain(|block| block.number != number);
        match member {
            Ok(Some(member)) if wanted(&member) => {
                found.members.push(member);
                deadline = deadline.min(Instant::now() + GRACE);
            }
            Ok(_) => {}
            Err(error) => found.unread.push(format!("{error:#}")),
        }
    }
    let silent = silent
        .iter()
        .map(|block| format!("{block} does not answer"));
    found.unread.extend(silent.chain(sizeless));
    found
        .members
        .sort_by_key(|member| member.block.path.clone());
    found
}

/// Warns if another volume has the name that the one on `disk` now has.
pub fn warn_of_namesakes(disk: &Block, name: &str) {
    let mut others = Block::all();
    others.retain(|other| other.is_zoned() && other.number != disk.number);
    let own = Member::on(disk)
        .ok()
        .flatten()
        .map(|own| own.superblock.uuid);
    let wanted = |other: &Member| other.name() == name && Some(other.superblock.uuid) != own;
    for Member { block, .. } in search(others, wanted).members {
        eprintln!(
            "smradm: the volume on {block} is called {name} too, and only the first to appear starts\n\
             Give one of them another name with `smradm relabel`."
        );
    }
}
