// SPDX-License-Identifier: GPL-2.0

//! What addresses and lengths count.

use std::fmt;

/// What an address or a length counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Units {
    /// Single bytes.
    Bytes,
    /// Sectors of 512 bytes.
    Sectors,
}

impl Units {
    /// Each one.
    pub const ALL: [Self; 2] = [Self::Bytes, Self::Sectors];

    /// What a user calls them.
    pub fn word(self) -> &'static str {
        match self {
            Self::Bytes => "bytes",
            Self::Sectors => "sectors",
        }
    }
}

impl fmt::Display for Units {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}
