// SPDX-License-Identifier: GPL-2.0

//! The words of `dmsetup message`.

use crate::stl::config::parse_number;
use crate::stl::units::HostSector;
use core::fmt;

const USAGE: &str = "expected drain, scrub [data|cancel] or lost [<sector>]";

#[derive(Clone, Copy)]
pub(crate) enum Message {
    Drain,
    Scrub {
        with_data: bool,
    },
    CancelScrub,
    /// Lists the lost runs that end after this sector.
    Lost(HostSector),
}

/// What is wrong with a message.
pub(crate) enum MessageError<'a> {
    Unknown(&'a str),
    /// The message, which has the wrong arguments.
    Arguments(&'a str),
}

impl Message {
    pub(crate) fn parse<'a>(
        mut words: impl Iterator<Item = &'a str>,
    ) -> Result<Self, MessageError<'a>> {
        let (verb, argument) = (words.next().unwrap_or_default(), words.next());
        let is = |word: &str, expected| word.eq_ignore_ascii_case(expected);
        let message = if is(verb, "drain") {
            argument.is_none().then_some(Self::Drain)
        } else if is(verb, "scrub") {
            match argument {
                None => Some(Self::Scrub { with_data: false }),
                Some(word) if is(word, "data") => Some(Self::Scrub { with_data: true }),
                Some(word) => is(word, "cancel").then_some(Self::CancelScrub),
            }
        } else if is(verb, "lost") {
            let from = argument.map_or(Some(0), parse_number);
            from.map(|from| Self::Lost(HostSector(from)))
        } else {
            return Err(MessageError::Unknown(verb));
        };
        let message = message.filter(|_| words.next().is_none());
        message.ok_or(MessageError::Arguments(verb))
    }
}

impl fmt::Display for MessageError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(verb) => write!(f, "unknown message '{verb}': {USAGE}"),
            Self::Arguments(verb) => write!(f, "wrong arguments for message '{verb}': {USAGE}"),
        }
    }
}
