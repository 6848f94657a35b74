// SPDX-License-Identifier: GPL-2.0

//! The table line: `<layout> <unit> <disk> [<#opt words> <opt>...]`.
//!
//! Parsing looks at no disk. An option that a line leaves out stays `None`, so that `plan` can tell
//! a default from a choice, and so that the line prints as it was given.

mod error;
mod value;

pub use error::TableError;
pub(crate) use value::parse_number;
pub use value::{
    parse_size, Amount, Cleaning, Count, Destage, LayoutKind, Media, Promotion, Recovery,
    StreamCount, TrackCount, WearLimit, MAX_RINGS, MAX_STREAMS,
};

use crate::stl::base::{Sectors, BLOCK};
use crate::stl::platform::Geometry;
use core::fmt;
use value::Setting;

/// The smallest unit.
pub const MIN_UNIT: Sectors = Sectors::kib(16);
/// The largest unit.
pub const MAX_UNIT: Sectors = Sectors::mib(4);
/// Where the disk stands among the words of a table line.
pub const DISK_WORD: usize = 2;
/// The one option whose value is a device.
pub const CACHE_DEV: &str = "cache_dev";

impl LayoutKind {
    /// What the layout calls its unit.
    pub fn unit_name(self) -> &'static str {
        match self {
            Self::MuCache => "bucket size",
            Self::ERegion | Self::Adaptive => "record size",
            Self::SBlock => "S-block size",
            Self::VGuard => "track size",
            Self::Caveat | Self::StrictAppend => "block size",
        }
    }

    /// The unit that suits most work.
    pub fn default_unit(self) -> Sectors {
        match self {
            Self::MuCache | Self::Adaptive => Sectors::kib(256),
            Self::ERegion | Self::SBlock | Self::Caveat | Self::StrictAppend => Sectors::mib(1),
            Self::VGuard => Sectors::mib(2),
        }
    }

    /// Whether it works on a zoned disk.
    pub fn suits_zoned(self) -> bool {
        !matches!(self, Self::VGuard | Self::Caveat)
    }

    /// Whether it works on a write-anywhere disk, which is an ordinary device to the kernel.
    pub fn suits_write_anywhere(self) -> bool {
        matches!(self, Self::VGuard | Self::Caveat | Self::StrictAppend)
    }

    /// Whether its unit may have this size.
    pub fn allows_unit(self, size: Sectors) -> bool {
        let whole = self == Self::VGuard && size.remainder(BLOCK).is_zero();
        (MIN_UNIT..=MAX_UNIT).contains(&size) && (whole || size.0.is_power_of_two())
    }

    /// The options that it takes.
    pub fn options(self) -> impl Iterator<Item = &'static OptionInfo> {
        OPTIONS.iter().filter(move |o| o.layouts.contains(&self))
    }
}

impl Geometry {
    /// What the device that holds the cache says it is.
    pub fn media(&self) -> Media {
        if self.cache_dev.map_or(self.rotates, |cache| cache.rotates) {
            Media::Rotating
        } else {
            Media::Solid
        }
    }
}

/// An option of the table line. Each takes one value.
#[derive(Clone, Copy, Debug)]
pub struct OptionInfo {
    /// Its word.
    pub name: &'static str,
    /// What its value can be.
    pub hint: &'static str,
    /// What it is for, and its default.
    pub help: &'static str,
    /// The layouts that take it.
    pub layouts: &'static [LayoutKind],
}

macro_rules! options {
    ($($name:ident: $kind:ty, [$($layout:ident),*], $help:literal;)*) => {
        /// What a table line asks for. An option that the line leaves out is `None`.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Config {
            /// The layout.
            pub layout: LayoutKind,
            /// The layout's unit.
            pub unit: Sectors,
            $(#[doc = $help] pub $name: Option<$kind>,)*
            /// Whether the line names a cache device.
            pub cache_dev: bool,
        }

        /// Every option, in the order in which a line prints them.
        pub const OPTIONS: &[OptionInfo] = &[
            $(OptionInfo {
                name: stringify!($name),
                hint: <$kind>::HINT,
                help: $help,
                layouts: &[$(LayoutKind::$layout),*],
            },)*
            OptionInfo {
                name: CACHE_DEV,
                hint: "device",
                help: "An ordinary device, such as an SSD, to hold the cache and the metadata",
                layouts: &[LayoutKind::MuCache, LayoutKind::Adaptive],
            },
        ];

        impl Config {
            /// Sets an option that [`OPTIONS`] has. Returns whether it was set already.
            fn replace<'a>(&mut self, name: &'a str, word: &'a str) -> Result<bool, TableError<'a>> {
                $(if name == stringify!($name) {
                    return Ok(self.$name.replace(<$kind>::parse(name, word)?).is_some());
                })*
                Ok(core::mem::replace(&mut self.cache_dev, true))
            }

            /// The options that are set, with their values.
            pub fn settings<'a>(
                &'a self,
                cache_dev: &'a dyn fmt::Display,
            ) -> impl Iterator<Item = (&'static str, &'a dyn fmt::Display)> {
                let values = [
                    $((stringify!($name), self.$name.as_ref().map(|value| -> &dyn fmt::Display { value })),)*
                    (CACHE_DEV, self.cache_dev.then_some(cache_dev)),
                ];
                values.into_iter().filter_map(|(name, value)| Some((name, value?)))
            }
        }
    };
}

options! {
    promotion: Promotion, [MuCache],
        "Whether a bucket enters the cache whole (copy, the default) or as far as it is written";
    cleaning: Cleaning, [MuCache],
        "Which zone is rewritten to make room: by benefit (the default), or least recently used";
    cache_size: Amount, [MuCache, ERegion, SBlock, Adaptive, VGuard],
        "How much the cache holds; by default 1%, for vguard 0.5%, or for mucache and adaptive all that there is room for";
    sets: Count, [ERegion],
        "How many caches there are, which take the homes in turn; 1 by default";
    sections: Count, [SBlock],
        "How many parts of the volume have buffers of their own; by default one for 1024 zones";
    spare_size: Amount, [SBlock, Caveat, StrictAppend],
        "The room for blocks beyond the volume's capacity; by default 1% for sblock, or else 10%";
    disk_size: Sectors, [SBlock],
        "How much of the disk to use; all of it by default";
    destage: Destage, [SBlock],
        "Which S-block is destaged: closest to its buffer's tail (the default), with the most cached, or closest to the cache's tail";
    map_size: Sectors, [ERegion, SBlock, Adaptive],
        "The memory of the extent map; by default at most 64m, or for adaptive 7m for each TB";
    recovery: Recovery, [ERegion, SBlock, Adaptive, VGuard],
        "Whether a start that cannot read the latest writes is refused (the default), or loses them";
    streams: StreamCount, [MuCache, ERegion, Adaptive],
        "How many streams may overwrite the volume at once without going through the cache";
    cache_media: Media, [Adaptive],
        "Whether the cache lies on a disk that seeks; by default as its device says";
    idle_budget: Sectors, [Adaptive],
        "How much idle work may read and write on the disk in a day; 350g by default, and 0 for none";
    unshingled: Sectors, [VGuard, Caveat, StrictAppend],
        "How much of a write-anywhere disk's start is not shingled; by default 1%, and at least 4m";
    inner_track: Sectors, [VGuard],
        "The length of the innermost tracks; by default half of the unit, which is that of the outermost";
    band_tracks: TrackCount, [VGuard],
        "How many tracks lie between two guard tracks; 20 by default";
    wear: WearLimit, [VGuard],
        "How many writes to a track the one upstream can bear; by default 0, for any number";
    scratch_size: Sectors, [VGuard],
        "How much one stage of cleaning takes; 15 MB by default";
    alpha: Amount, [VGuard],
        "Cleaning starts when less of the cache is free; 20% by default";
    beta: Amount, [VGuard],
        "Cleaning starts when more of the cache lies between its oldest track and its frontier; 90% by default";
    did: Sectors, [Caveat, StrictAppend],
        "How far downstream a write destroys data; 3m by default";
    dpid: Sectors, [Caveat, StrictAppend],
        "How far upstream a second write destroys data; 1m by default";
    band: Sectors, [StrictAppend],
        "The size of a band on a write-anywhere disk; 32m by default";
}

impl Config {
    /// A line without options.
    pub fn new(layout: LayoutKind, unit: Sectors) -> Self {
        Self {
            layout,
            unit,
            ..Self::default()
        }
    }

    /// How many streams the line allows: `usual`, unless it gives a count or its layout has no
    /// homes.
    pub(crate) fn streams(&self, usual: u32) -> u32 {
        match self.streams {
            _ if self.layout == LayoutKind::SBlock || self.layout.suits_write_anywhere() => 0,
            Some(StreamCount(count)) => count,
            None => usual,
        }
    }

    /// What idle work may move in a day, if the layout has a budget: `usual`, unless the line says.
    pub(crate) fn idle_budget(&self, usual: Sectors) -> Option<Sectors> {
        (self.layout == LayoutKind::Adaptive).then_some(self.idle_budget.unwrap_or(usual))
    }

    /// Parses the words that follow the target's name. Also gives the word that names the disk.
    pub fn parse<'a>(
        mut words: impl ExactSizeIterator<Item = &'a str>,
    ) -> Result<(Self, &'a str), TableError<'a>> {
        let (Some(layout), Some(unit), Some(disk)) = (words.next(), words.next(), words.next())
        else {
            return Err(TableError::TooFewWords);
        };
        let layout = LayoutKind::parse("layout", layout)?;
        let mut config = Self::new(layout, parse_unit(layout, unit)?);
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

    /// Where the cache device stands among the words of a line that parses.
    pub fn cache_dev_word<'a>(words: impl Iterator<Item = &'a str>) -> Option<usize> {
        let mut names = words
            .enumerate()
            .filter(|(at, _)| *at > DISK_WORD && at % 2 == 0);
        let (at, _) = names.find(|(_, name)| name.eq_ignore_ascii_case(CACHE_DEV))?;
        at.checked_add(1)
    }

    fn set<'a>(&mut self, option: &'a str, value: Option<&'a str>) -> Result<(), TableError<'a>> {
        let mut options = self.layout.options();
        let known = options.find(|known| option.eq_ignore_ascii_case(known.name));
        let known = known.ok_or(TableError::UnknownOption(option, self.layout))?;
        if self.replace(known.name, value.ok_or(TableError::MissingValue(option))?)? {
            return Err(TableError::Repeated(option));
        }
        Ok(())
    }

    /// Writes a line that parses to this again. `cache_dev` is used only if the line has one.
    pub fn write_line(
        &self,
        out: &mut dyn fmt::Write,
        disk: &dyn fmt::Display,
        cache_dev: &dyn fmt::Display,
    ) -> fmt::Result {
        write!(out, "{} {} {disk}", self.layout, self.unit)?;
        let words = self
            .settings(cache_dev)
            .fold(0u8, |n, _| n.saturating_add(2));
        if words > 0 {
            write!(out, " {words}")?;
        }
        self.settings(cache_dev)
            .try_for_each(|(name, value)| write!(out, " {name} {value}"))
    }
}

fn parse_unit(layout: LayoutKind, word: &str) -> Result<Sectors, TableError<'_>> {
    let what = layout.unit_name();
    let size = parse_size(what, word)?;
    let expected = match layout {
        LayoutKind::VGuard => "a multiple of 4k from 16k to 4m",
        _ => "a power of two from 16k to 4m (32 to 8192 sectors)",
    };
    let allowed = layout.allows_unit(size).then_some(size);
    allowed.ok_or(TableError::BadValue {
        what,
        word,
        expected,
    })
}
