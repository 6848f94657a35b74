// SPDX-License-Identifier: GPL-2.0

//! Sizes, tables and progress, for people.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::time::Duration;

/// Prints a line. Unlike `println!`, it returns an error if the reader has gone.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($argument)*)
    }};
}
pub(crate) use say;

pub fn complain(error: &anyhow::Error) {
    eprintln!("smradm: {error:#}");
}

pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog(1024);
    let (scale, unit) = (1024u64.pow(power), UNITS[power as usize]);
    match bytes % scale {
        0 => format!("{} {unit}", bytes / scale),
        _ => format!("{:.1} {unit}", bytes as f64 / scale as f64),
    }
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Lines up the cells of each column. The result has no final newline.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |cell: &String| console::measure_text_width(cell);
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|r| width(&r[column])).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let mut line = String::new();
        for (cell, widest) in row.iter().zip(widths) {
            line += cell;
            line += &" ".repeat(widest - width(cell) + 2);
        }
        line.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Drawn on standard error if that is a terminal, and cleared when it is dropped.
fn progress(bar: ProgressBar, doing: &'static str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("a valid template");
    let bar = bar
        .with_style(style.progress_chars("=> ").tick_chars(r"-\|/ "))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

pub fn spinner(doing: &'static str) -> ProgressBar {
    let template = "{msg} {spinner} {elapsed}";
    progress(ProgressBar::new_spinner(), doing, template)
}

pub fn bar(doing: &'static str, bytes: u64) -> ProgressBar {
    let template = "{msg} [{wide_bar}] {bytes} of {total_bytes}, {eta} left";
    progress(ProgressBar::new(bytes), doing, template)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_has_a_decimal_only_if_it_is_not_whole() {
        let sizes = [0, 512, 256 << 10, 1536, 14_000_519_643_136, u64::MAX].map(size);
        let expected = ["0 B", "512 B", "256 KiB", "1.5 KiB", "12.7 TiB", "16.0 EiB"];
        assert_eq!(sizes, expected);
    }

    #[test]
    fn columns_line_up() {
        let rows = [["NAME", "SIZE"], ["archive", ""]].map(|row| row.map(String::from));
        assert_eq!(table(&rows), "NAME     SIZE\narchive");
    }
}
