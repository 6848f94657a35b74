// SPDX-License-Identifier: GPL-2.0

//! Why a table line is refused.

use super::value::LayoutKind;
use core::fmt;

/// A fault in the words of a table line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableError<'a> {
    /// The layout, the unit or the disk is missing.
    TooFewWords,
    /// A word is not one of those that its place allows.
    BadValue {
        /// The place.
        what: &'a str,
        /// The word.
        word: &'a str,
        /// What would do.
        expected: &'static str,
    },
    /// The count of option words is wrong, or is no number.
    OptionCount {
        /// What stands in the count's place.
        stated: &'a str,
        /// How many words follow it.
        found: usize,
    },
    /// This layout has no such option.
    UnknownOption(&'a str, LayoutKind),
    /// This option ends the line, without its value.
    MissingValue(&'a str),
    /// This option is given twice.
    Repeated(&'a str),
}

impl fmt::Display for TableError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooFewWords => f.write_str(
                "too few arguments: expected <layout> <unit> <zoned dev> [<#opt words> <opt>...]",
            ),
            Self::BadValue {
                what,
                word,
                expected,
            } => write!(f, "invalid {what} '{word}': expected {expected}"),
            Self::OptionCount { stated, found } => write!(
                f,
                "invalid count of option words '{stated}': {found} follow it"
            ),
            Self::UnknownOption(word, layout) => {
                write!(f, "unknown option '{word}' for {layout}: expected one of")?;
                layout.options().try_for_each(|o| write!(f, " {}", o.name))
            }
            Self::MissingValue(option) => write!(f, "option '{option}' needs a value"),
            Self::Repeated(option) => write!(f, "option '{option}' is given twice"),
        }
    }
}

impl core::error::Error for TableError<'_> {}
