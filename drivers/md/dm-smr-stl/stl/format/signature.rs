// SPDX-License-Identifier: GPL-2.0

//! The marks that other programs leave in a disk's first block.
//!
//! Formatting a disk for something else overwrites our first superblock and may leave the second.
//! These tell that from damage, which would be mended at the newcomer's expense.

const SIGNATURES: [(usize, &[u8], &str); 13] = [
    (0, super::superblock::MAGIC, "an smr-stl volume"),
    (0, super::superblock::CACHE_MAGIC, "an smr-stl cache device"),
    (0, b"DBZD", "dm-zoned metadata"),
    (0, b"SFOZ", "a zonefs file system"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"\xfc\x4e\x2b\xa9", "an md array's member"),
    (64, b"_BHRfS_M", "a btrfs file system"),
    (510, b"\x55\xaa", "a partition table"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1024, b"\x10\x20\xf5\xf2", "an f2fs file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "a swap area"),
];

/// What the disk holds, if its first block says.
pub fn identify(block: &[u8]) -> Option<&'static str> {
    SIGNATURES.iter().find_map(|&(at, magic, what)| {
        let found = block.get(at..)?.starts_with(magic);
        found.then_some(what)
    })
}
