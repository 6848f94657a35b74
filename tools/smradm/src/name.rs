// SPDX-License-Identifier: GPL-2.0

//! A volume's name, which becomes a path under /dev/mapper and a property in udev.

use stl::format::superblock::Name;
use stl::format::Uuid;

/// The superblock's field, less a byte so that the name always ends in a zero.
const LONGEST: usize = 63;

pub fn parse(name: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.+".contains(c);
    if !(1..=LONGEST).contains(&name.len()) {
        return Err(format!("a name has 1 to {LONGEST} characters"));
    }
    if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) || !name.chars().all(allowed) {
        return Err(
            "a name has letters, digits and -_.+, and begins with a letter or digit".into(),
        );
    }
    if name == "control" {
        return Err("/dev/mapper/control is device-mapper's own".into());
    }
    Ok(name.into())
}

/// The name in a superblock, if it has one that is valid. Anybody may have written the disk.
pub fn of_volume(field: &[u8], uuid: Uuid) -> String {
    let bytes = field.split(|&byte| byte == 0).next().unwrap_or_default();
    parse(&String::from_utf8_lossy(bytes))
        .unwrap_or_else(|_| format!("smr-{}", &uuid.to_string()[..8]))
}

/// The superblock's field for a name that has been parsed.
pub fn field(name: &str) -> Name {
    std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: Uuid = Uuid(0x0123_4567_89ab_cdef_0011_2233_4455_6677_u128.to_be_bytes());

    #[test]
    fn only_names_that_are_safe_in_a_path_pass() {
        for good in ["a", "Bay-12_b.old+", &"x".repeat(63)] {
            assert_eq!(parse(good).as_deref(), Ok(good));
        }
        let long = "x".repeat(64);
        for bad in ["", "..", "-f", "a/b", "a b", "a\n", "é", "control", &long] {
            assert!(parse(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_volume_without_a_valid_name_is_named_by_its_uuid() {
        assert_eq!(of_volume(&field("vault"), UUID), "vault");
        for field in [&b"\0\0"[..], b"../sda\0", b"a\nB=c\0", b"\xff\0"] {
            assert_eq!(of_volume(field, UUID), "smr-01234567");
        }
    }
}
