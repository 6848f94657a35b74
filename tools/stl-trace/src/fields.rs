// SPDX-License-Identifier: GPL-2.0

//! Cuts a line into fields, and reads numbers from them.

use anyhow::{bail, Result};
use csv_core::{ReaderBuilder, Terminator};
use std::borrow::Cow;

/// Any further fields are one with the last.
const MOST: usize = 24;
/// What stands for any run of white space.
pub(crate) const SPACE: u8 = b' ';

pub(crate) struct Fields<'a> {
    all: [&'a [u8]; MOST],
    len: usize,
}

impl<'a> Fields<'a> {
    pub(crate) fn new(parts: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut all, mut len) = ([&[][..]; MOST], 0);
        for (place, part) in all.iter_mut().zip(parts) {
            (*place, len) = (part, len + 1);
        }
        Self { all, len }
    }

    pub(crate) fn words(line: &'a [u8]) -> Self {
        Self::new(words(line))
    }

    pub(crate) fn as_slice(&self) -> &[&'a [u8]] {
        &self.all[..self.len]
    }
}

pub(crate) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = line.split(|&byte| byte.is_ascii_whitespace() || byte == b'"');
    words.filter(|word| !word.is_empty())
}

fn trim(mut field: &[u8]) -> &[u8] {
    const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
    field = field.trim_ascii();
    field = field.strip_prefix(NO_BREAK_SPACE).unwrap_or(field);
    field = field.strip_suffix(NO_BREAK_SPACE).unwrap_or(field);
    match field {
        [b'"', inner @ .., b'"'] => inner,
        _ => field,
    }
}

pub(crate) struct Splitter {
    separator: u8,
    csv: csv_core::Reader,
    unquoted: Vec<u8>,
}

impl Splitter {
    pub(crate) fn new(separator: u8) -> Self {
        let csv = ReaderBuilder::new()
            .delimiter(separator)
            .terminator(Terminator::Any(b'\n'))
            .build();
        let unquoted = Vec::new();
        Self {
            separator,
            csv,
            unquoted,
        }
    }

    pub(crate) fn split<'a>(&'a mut self, line: &'a [u8]) -> Fields<'a> {
        if self.separator == SPACE {
            return Fields::words(line);
        }
        if !line.contains(&b'"') {
            return Fields::new(line.split(|&byte| byte == self.separator).map(trim));
        }
        let mut ends = [0; MOST + 1];
        self.csv.reset();
        self.unquoted.resize(line.len() + 1, 0);
        let (_, _, written, count) = self
            .csv
            .read_record(line, &mut self.unquoted, &mut ends[1..]);
        let (.., last) =
            self.csv
                .read_record(&[], &mut self.unquoted[written..], &mut ends[1 + count..]);
        let bounds = ends[..=count + last].windows(2);
        Fields::new(bounds.map(|bounds| trim(&self.unquoted[bounds[0]..bounds[1]])))
    }
}

pub(crate) fn text(field: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&field[..field.len().min(60)])
}

pub(crate) fn is_one_of(field: &[u8], words: &[&str]) -> bool {
    words
        .iter()
        .any(|word| field.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether it was meant as a number, however it is written.
pub(crate) fn is_numeric(field: &[u8]) -> bool {
    matches!(
        field,
        [b'0'..=b'9', ..] | [b'-' | b'+' | b'.', b'0'..=b'9', ..]
    )
}

pub(crate) fn hexadecimal(field: &[u8]) -> Option<u16> {
    let field = without_zero_fraction(field);
    let digits = field
        .strip_prefix(b"0x")
        .or(field.strip_prefix(b"0X"))
        .unwrap_or(field);
    u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()
}

/// With three zeros, the mark could as well be one between thousands.
fn without_zero_fraction(field: &[u8]) -> &[u8] {
    match field {
        [whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0'] => whole,
        _ => field,
    }
}

/// The whole number that it is, if any.
pub(crate) fn number(field: &[u8]) -> Option<u64> {
    let digits = without_zero_fraction(field);
    let value = digits.iter().try_fold(0u64, |value, &digit| {
        let digit = digit.is_ascii_digit().then(|| digit - b'0')?;
        value.checked_mul(10)?.checked_add(digit.into())
    });
    value.filter(|_| !digits.is_empty())
}

/// A number that must be exact.
pub(crate) fn whole(name: &str, field: &[u8]) -> Result<u64> {
    match number(field) {
        Some(value) => Ok(value),
        _ if is_numeric(field) && field.iter().any(|byte| b"eE".contains(byte)) => bail!(
            "{name} is {:?}, which a spreadsheet has rounded; use the file as it was before",
            text(field)
        ),
        _ => bail!(
            "{name} is {:?}; expected a whole number of up to 19 digits, and nothing else",
            text(field)
        ),
    }
}
