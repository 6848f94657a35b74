// SPDX-License-Identifier: GPL-2.0

//! Parsing and printing the table line.

use fastrand::Rng;
use stl::units::Sectors;
use stl::Config;

fn parse(line: &str) -> Result<(Config, &str), String> {
    let words: Vec<_> = line.split_whitespace().collect();
    Config::parse(words.into_iter()).map_err(|error| error.to_string())
}

fn print(config: &Config, disk: &str) -> String {
    let mut line = String::new();
    config.write_line(&mut line, &disk, &"ssd").expect("room");
    line
}

#[test]
fn a_unit_is_a_size_or_a_count_of_sectors() {
    for (word, sectors) in [
        ("256k", 512),
        ("256K", 512),
        ("1m", 2048),
        ("1MiB", 2048),
        ("32", 32),
    ] {
        let unit = parse(&format!("mucache {word} /dev/sdb")).map(|(config, _)| config.unit);
        assert_eq!(unit, Ok(Sectors(sectors)), "{word}");
    }
}

#[test]
fn options_print_in_one_order() {
    let line = "mucache 512 8:16 6 cache_size 1g cleaning LRU promotion map";
    let (config, disk) = parse(line).expect("a sound line");
    let printed = "mucache 256k 8:16 6 promotion map cleaning lru cache_size 1024m";
    assert_eq!(print(&config, disk), printed);
}

#[test]
fn a_bad_line_is_refused_with_the_cause() {
    for (line, cause) in [
        ("mucache 256k", "too few arguments"),
        ("lsm 256k d", "invalid layout 'lsm'"),
        ("mucache 8k d", "from 16k to 4m"),
        ("mucache 8m d", "from 16k to 4m"),
        ("mucache 48k d", "a power of two"),
        ("mucache +64 d", "invalid bucket size '+64'"),
        ("mucache 18446744073709551615t d", "invalid bucket size"),
        ("mucache 256k d 3 promotion map", "'3': 2 follow it"),
        ("mucache 256k d promotion map", "count of option words"),
        ("mucache 256k d 1 promotion", "needs a value"),
        ("mucache 256k d 2 promotion move", "expected copy or map"),
        ("mucache 256k d 2 cache_size 101%", "up to 100%"),
        ("mucache 256k d 2 cache_size 0.125%", "two decimals"),
        ("mucache 256k d 4 cache_dev a cache_dev b", "given twice"),
        ("mucache 256k d 2 speed 11", "unknown option 'speed'"),
        ("mucache 256k d 4 cleaning lru cleaning lru", "given twice"),
    ] {
        let message = parse(line).expect_err(line);
        assert!(message.contains(cause), "{line}: {message}");
    }
}

#[test]
fn whatever_parses_prints_a_line_that_parses_the_same() {
    let options = ["promotion", "cleaning", "cache_size", "cache_dev", "é"];
    let values =
        "copy MAP lru benefit 0 33 16k 4MiB 7t 18446744073709551615 9é k -1 1% 0.5% 12.05% .%";
    let values: Vec<_> = values.split(' ').collect();
    let mut rng = Rng::with_seed(1);
    let mut sound = 0;
    for _ in 0..100_000 {
        let count = rng.usize(..4);
        let mut pick = |words: &[&str]| words[rng.usize(..words.len())].to_owned();
        let mut line = format!("mucache {} d {}", pick(&values), 2 * count);
        for _ in 0..count {
            line += &format!(" {} {}", pick(&options), pick(&values));
        }
        if let Ok((config, disk)) = parse(&line) {
            assert_eq!(parse(&print(&config, disk)), Ok((config, disk)), "{line}");
            sound += usize::from(count > 0);
        }
    }
    assert!(sound > 500, "only {sound} lines with options");
}
