// SPDX-License-Identifier: GPL-2.0

//! The table line: `<layout> <unit> <zoned dev> [<#opt words> <opt>...]`.

use super::error::TableError;
use super::units::Sectors;
use core::fmt;

/// The smallest bucket.
pub const MIN_BUCKET: Sectors = Sectors::kib(16);
/// The largest bucket.
pub const MAX_BUCKET: Sectors = Sectors::mib(4);

/// Declares an enum whose values are words of the table line.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $list:literal { $($(#[$vdoc:meta])* $value:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name {
            $($(#[$vdoc])* $value,)*
        }

        impl $name {
            /// The word for this value.
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$value => $word,)*
                }
            }

            fn parse<'a>(what: &'a str, word: &'a str) -> Result<Self, TableError<'a>> {
                $(if word.eq_ignore_ascii_case($word) {
                    return Ok(Self::$value);
                })*
                Err(TableError::BadValue { what, word, expected: $list })
            }
        }
    };
}

words!(
    /// How the volume is laid out on the disk.
    LayoutKind, "mucache" {
        /// Buckets are promoted into the conventional zones and rewritten there.
        #[default]
        MuCache = "mucache",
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

/// What a table line asks for. An option that the line leaves out is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The layout.
    pub layout: LayoutKind,
    /// The layout's unit.
    pub unit: Sectors,
    /// The option `promotion`.
    pub promotion: Option<Promotion>,
    /// The option `cleaning`.
    pub cleaning: Option<Cleaning>,
    /// The option `cache_size`.
    pub cache_size: Option<Sectors>,
}

impl Config {
    /// Parses the words that follow the target's name. Also gives the word that names the disk.
    pub fn parse<'a>(
        mut words: impl ExactSizeIterator<Item = &'a str>,
    ) -> Result<(Self, &'a str), TableError<'a>> {
        let (Some(layout), Some(unit), Some(disk)) = (words.next(), words.next(), words.next())
        else {
            return Err(TableError::TooFewWords);
        };
        let mut config = Self {
            layout: LayoutKind::parse("layout", layout)?,
            unit: parse_bucket(unit)?,
            promotion: None,
            cleaning: None,
            cache_size: None,
        };
        if let Some(stated) = words.next() {
            let found = words.len();
            if parse_number(stated) != Some(found as u64) {
                return Err(TableError::OptionCount { stated, found });
            }
        }
        while let Some(option) = words.next() {
            config.set(option, words.next())?;
        }
        Ok((config, disk))
    }

    fn set<'a>(&mut self, option: &'a str, value: Option<&'a str>) -> Result<(), TableError<'a>> {
        let value = value.ok_or(TableError::MissingValue(option));
        let repeated = if option.eq_ignore_ascii_case("promotion") {
            let promotion = Promotion::parse(option, value?)?;
            self.promotion.replace(promotion).is_some()
        } else if option.eq_ignore_ascii_case("cleaning") {
            let cleaning = Cleaning::parse(option, value?)?;
            self.cleaning.replace(cleaning).is_some()
        } else if option.eq_ignore_ascii_case("cache_size") {
            let size = parse_size(option, value?)?;
            self.cache_size.replace(size).is_some()
        } else {
            return Err(TableError::UnknownOption(option));
        };
        if repeated {
            return Err(TableError::Repeated(option));
        }
        Ok(())
    }

    /// Writes a line that parses to this again.
    pub fn write_line(&self, out: &mut dyn fmt::Write, disk: &dyn fmt::Display) -> fmt::Result {
        write!(out, "{} {} {disk}", self.layout.word(), self.unit)?;
        let words = 2 * u8::from(self.promotion.is_some())
            + 2 * u8::from(self.cleaning.is_some())
            + 2 * u8::from(self.cache_size.is_some());
        if words > 0 {
            write!(out, " {words}")?;
        }
        if let Some(promotion) = self.promotion {
            write!(out, " promotion {}", promotion.word())?;
        }
        if let Some(cleaning) = self.cleaning {
            write!(out, " cleaning {}", cleaning.word())?;
        }
        if let Some(size) = self.cache_size {
            write!(out, " cache_size {size}")?;
        }
        Ok(())
    }
}

/// Whether a bucket may have this size.
pub fn is_bucket_size(size: Sectors) -> bool {
    (MIN_BUCKET..=MAX_BUCKET).contains(&size) && size.0.is_power_of_two()
}

fn parse_bucket(word: &str) -> Result<Sectors, TableError<'_>> {
    let size = parse_size("bucket size", word)?;
    if !is_bucket_size(size) {
        return Err(TableError::BadValue {
            what: "bucket size",
            word,
            expected: "a power of two from 16k to 4m (32 to 8192 sectors)",
        });
    }
    Ok(size)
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

fn parse_number(word: &str) -> Option<u64> {
    let mut digits = word.chars().map(|digit| digit.to_digit(10));
    digits.next()?.map(u64::from).and_then(|first| {
        digits.try_fold(first, |sum, digit| {
            sum.checked_mul(10)?.checked_add(digit?.into())
        })
    })
}
