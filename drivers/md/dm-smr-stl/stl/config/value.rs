// SPDX-License-Identifier: GPL-2.0

//! The values that a table line can hold: words, sizes, shares and counts.

use super::error::TableError;
use crate::stl::base::Sectors;
use core::fmt;
use core::ops::RangeInclusive;

/// What an option's value can be. It prints as a word that parses to it again.
pub(super) trait Setting: Sized + fmt::Display {
    /// Stands for the value in a line of help.
    const HINT: &'static str;

    fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>>;
}

/// Declares an enum whose values are words of the table line.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $list:literal { $($(#[$vdoc:meta])* $value:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name {
            $($(#[$vdoc])* $value,)*
        }

        impl $name {
            /// Every value. The order is part of the on-disk format.
            pub const ALL: &'static [Self] = &[$(Self::$value,)*];

            /// The word for this value.
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$value => $word,)*
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.word())
            }
        }

        impl Setting for $name {
            const HINT: &'static str = $list;

            fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>> {
                let found = Self::ALL.iter().find(|value| word.eq_ignore_ascii_case(value.word()));
                found.copied().ok_or(TableError::BadValue { what, word, expected: $list })
            }
        }
    };
}

words!(
    /// How the volume is laid out on the disk.
    LayoutKind, "mucache, eregion, sblock, adaptive, vguard, caveat or strict-append" {
        /// Buckets are promoted into the conventional zones and rewritten there.
        #[default]
        MuCache = "mucache",
        /// Writes are appended to a log in sequential zones, and merged into their homes.
        ERegion = "eregion",
        /// The same log, in front of blocks that move through circular buffers.
        SBlock = "sblock",
        /// Streams go to their homes and all else to a log, which is cleaned as suits the work.
        Adaptive = "adaptive",
        /// Tracks of a write-anywhere disk are written in place, with the next one in a cache.
        VGuard = "vguard",
        /// Blocks go wherever they harm nothing on a write-anywhere disk.
        Caveat = "caveat",
        /// The same blocks are appended to bands.
        StrictAppend = "strict-append",
    }
);

words!(
    /// How a bucket enters the cache.
    Promotion, "copy or map" {
        /// Whole, with what the write leaves out read from home.
        #[default]
        Copy = "copy",
        /// Only as far as it is written, with a bitmap of what is there.
        Map = "map",
    }
);

words!(
    /// How the zone to clean is chosen.
    Cleaning, "benefit or lru" {
        /// By the space that it frees and the coldness of its buckets.
        #[default]
        Benefit = "benefit",
        /// It is the home of the least recently written bucket.
        Lru = "lru",
    }
);

words!(
    /// Which S-block is destaged.
    Destage, "tail, most or cache_tail" {
        /// The one closest to the tail of its buffer.
        #[default]
        Tail = "tail",
        /// The one with the most in the cache.
        Most = "most",
        /// The one whose data is closest to the tail of the cache.
        CacheTail = "cache_tail",
    }
);

words!(
    /// What a start does if it cannot read the latest records.
    Recovery, "strict or salvage" {
        /// It is refused.
        #[default]
        Strict = "strict",
        /// It goes on without them.
        Salvage = "salvage",
    }
);

words!(
    /// What the cache lies on.
    Media, "rotating or solid" {
        /// A disk that seeks.
        #[default]
        Rotating = "rotating",
        /// Anything else.
        Solid = "solid",
    }
);

/// Declares a number of the table line, which must lie in a range.
macro_rules! count {
    ($(#[$doc:meta])* $name:ident, $range:expr, $expected:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(pub u32);

        impl $name {
            /// What it can be.
            pub const RANGE: RangeInclusive<u32> = $range;
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl Setting for $name {
            const HINT: &'static str = "count";

            fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>> {
                let count = parse_number(word).and_then(|count| u32::try_from(count).ok());
                let count = count.filter(|count| Self::RANGE.contains(count)).map(Self);
                count.ok_or(TableError::BadValue { what, word, expected: $expected })
            }
        }
    };
}

/// The most sets or sections.
pub const MAX_RINGS: u32 = 1024;
/// The most homes that streams may be overwriting at once.
pub const MAX_STREAMS: u32 = 128;

count!(
    /// A number of sets or sections.
    Count, 1..=MAX_RINGS, "a number from 1 to 1024"
);
count!(
    /// A number of streams.
    StreamCount, 0..=MAX_STREAMS, "a number from 0 to 128"
);

count!(
    /// The tracks of a band.
    TrackCount, 1..=1024, "a number from 1 to 1024"
);
count!(
    /// A number of writes, or 0 for any.
    WearLimit, 0..=65535, "a number from 0 to 65535"
);

impl Setting for Sectors {
    const HINT: &'static str = "size";

    fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>> {
        parse_size(what, word)
    }
}

/// A size, given outright or as a share of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    /// A size.
    Size(Sectors),
    /// A share, in hundredths of a percent.
    Share(u16),
}

impl Amount {
    pub(crate) const WHOLE: u16 = 10_000;

    /// The size, on a disk of size `total`.
    pub fn of(self, total: Sectors) -> Sectors {
        match self {
            Self::Size(size) => size,
            Self::Share(share) => Sectors(total.times(share.into()).0 / u64::from(Self::WHOLE)),
        }
    }

    fn parse_share(percent: &str) -> Option<Self> {
        let point = percent.bytes().take_while(u8::is_ascii_digit).count();
        let (whole, rest) = percent.split_at_checked(point)?;
        let hundredths = match (rest.len(), rest.strip_prefix('.')) {
            (0, _) => 0,
            (2, Some(tenths)) => parse_number(tenths)?.checked_mul(10)?,
            (3, Some(hundredths)) => parse_number(hundredths)?,
            _ => return None,
        };
        let share = parse_number(whole)?.checked_mul(100)?;
        let share = u16::try_from(share.checked_add(hundredths)?).ok()?;
        (share <= Self::WHOLE).then_some(Self::Share(share))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Size(size) => size.fmt(f),
            Self::Share(share) if share % 100 == 0 => write!(f, "{}%", share / 100),
            Self::Share(share) => write!(f, "{}.{:02}%", share / 100, share % 100),
        }
    }
}

impl Setting for Amount {
    const HINT: &'static str = "size or percentage";

    fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>> {
        let Some(percent) = word.strip_suffix('%') else {
            return parse_size(what, word).map(Self::Size);
        };
        Self::parse_share(percent).ok_or(TableError::BadValue {
            what,
            word,
            expected: "a percentage up to 100% with at most two decimals, such as 1% or 0.25%",
        })
    }
}

/// Parses `256k`, `1M`, `1MiB` and the like, or a bare count of sectors.
pub fn parse_size<'a>(what: &'a str, word: &'a str) -> Result<Sectors, TableError<'a>> {
    let digits = word.bytes().take_while(u8::is_ascii_digit).count();
    word.split_at_checked(digits)
        .and_then(|(number, suffix)| parse_number(number)?.checked_mul(sectors_in(suffix)?))
        .map(Sectors)
        .ok_or(TableError::BadValue {
            what,
            word,
            expected: "a size such as 256k or 1MiB, or a count of sectors",
        })
}

fn sectors_in(suffix: &str) -> Option<u64> {
    let Some((letter, rest)) = suffix.as_bytes().split_first() else {
        return Some(1);
    };
    if !rest.is_empty() && !rest.eq_ignore_ascii_case(b"ib") {
        return None;
    }
    match letter.to_ascii_lowercase() {
        b'k' => Some(1 << 1),
        b'm' => Some(1 << 11),
        b'g' => Some(1 << 21),
        b't' => Some(1 << 31),
        _ => None,
    }
}

pub(crate) fn parse_number(word: &str) -> Option<u64> {
    let mut digits = word.chars().map(|digit| digit.to_digit(10));
    digits.next()?.map(u64::from).and_then(|first| {
        digits.try_fold(first, |sum, digit| {
            sum.checked_mul(10)?.checked_add(digit?.into())
        })
    })
}
