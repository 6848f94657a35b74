// SPDX-License-Identifier: GPL-2.0

//! Something for each device of a trace, found by the device's name.

use crate::format::Record;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A name in lower case, behind its length so that numbers sort as numbers do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name(usize, Vec<u8>);

impl Name {
    pub(crate) fn of(record: &Record<'_>) -> Self {
        let name = match record.device {
            [name, []] | [[], name] => name.to_ascii_lowercase(),
            parts => parts.join(&b'_').to_ascii_lowercase(),
        };
        Self(name.len(), name)
    }

    /// Whether a user means it by `word`. Any of `8,0`, `8:0` and `8_0` does for the others.
    pub(crate) fn is(&self, word: &str) -> bool {
        let plain = |byte: &u8| match byte {
            b',' | b':' => b'_',
            _ => byte.to_ascii_lowercase(),
        };
        self.1
            .iter()
            .map(plain)
            .eq(word.as_bytes().iter().map(plain))
    }

    pub(crate) fn text(&self) -> String {
        crate::fields::text(&self.1).into_owned()
    }
}

pub(crate) struct Devices<T> {
    names: BTreeMap<Name, usize>,
    /// Each name as it was first written.
    spellings: Vec<[Vec<u8>; 2]>,
    pub(crate) entries: Vec<T>,
    /// Most records are of the same device as the last.
    last: AtomicUsize,
}

impl<T> Default for Devices<T> {
    fn default() -> Self {
        Self {
            names: BTreeMap::new(),
            spellings: Vec::new(),
            entries: Vec::new(),
            last: 0.into(),
        }
    }
}

impl<T> Devices<T> {
    /// The index of the entry for a record's device.
    pub(crate) fn find(&self, record: &Record<'_>) -> Option<usize> {
        let mut index = self.last.load(Relaxed);
        if self
            .spellings
            .get(index)
            .is_none_or(|last| *last != record.device)
        {
            index = *self.names.get(&Name::of(record))?;
            self.last.store(index, Relaxed);
        }
        Some(index)
    }

    pub(crate) fn add(&mut self, record: &Record<'_>, entry: T) -> usize {
        self.names.insert(Name::of(record), self.entries.len());
        self.spellings.push(record.device.map(<[u8]>::to_vec));
        self.entries.push(entry);
        self.entries.len() - 1
    }

    /// Each name and its entry's index, in order.
    pub(crate) fn in_order(&self) -> impl Iterator<Item = (&Name, usize)> {
        self.names.iter().map(|(name, &index)| (name, index))
    }

    /// The same devices, with other `entries`.
    pub(crate) fn with<U>(self, entries: Vec<U>) -> Devices<U> {
        Devices {
            names: self.names,
            spellings: self.spellings,
            entries,
            last: self.last,
        }
    }
}
