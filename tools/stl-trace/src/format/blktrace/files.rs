// SPDX-License-Identifier: GPL-2.0

//! Finds the files of one recording: blktrace writes `NAME.blktrace.N` for each processor N.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

const INFIX: &[u8] = b".blktrace";

/// The recording and the processor of a file that is named as blktrace names them.
fn member(file: &OsStr) -> Option<(&[u8], u32)> {
    let file = file.as_bytes();
    let file = file.strip_suffix(b".gz").unwrap_or(file);
    let dot = file.iter().rposition(|&byte| byte == b'.')?;
    let processor = std::str::from_utf8(&file[dot + 1..]).ok()?.parse().ok()?;
    Some((file[..dot].strip_suffix(INFIX)?, processor))
}

/// The files of the recording that `path` is one of or, if it is no file, is the name of. They are
/// in the order of their processors.
pub(super) fn of_recording(path: &Path) -> io::Result<Vec<PathBuf>> {
    let Some(file) = path.file_name() else {
        return Ok(Vec::new());
    };
    let name = match (member(file), path.is_file()) {
        (Some((name, _)), true) => name,
        (None, false) if !path.exists() || path.is_dir() => {
            let name = file.as_bytes();
            name.strip_suffix(INFIX).unwrap_or(name)
        }
        _ => return Ok(Vec::new()),
    };
    let entries = match fs::read_dir(path.with_file_name(".")) {
        Err(_) if !path.is_file() => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = BTreeMap::new();
    for entry in entries {
        let other = entry?.file_name();
        let Some((_, processor)) = member(&other).filter(|it| it.0 == name) else {
            continue;
        };
        // Of a file and its gzipped copy, the one that was named counts, or else the plain one.
        let rank = (other != file, other.len(), path.with_file_name(&other));
        let best = files.entry(processor).or_insert_with(|| rank.clone());
        *best = rank.min(best.clone());
    }
    Ok(files.into_values().map(|(.., path)| path).collect())
}
