// SPDX-License-Identifier: GPL-2.0

//! Puts what the command line asks for through the table line's own parser.

use anyhow::{bail, ensure, Result};
use stl::config::{LayoutKind, CACHE_DEV};
use stl::{Config, TableError};

/// An option of the table line, and its value.
pub type Setting = (String, String);

pub fn parse(layout: LayoutKind, unit: &str, settings: &[Setting]) -> Result<Config> {
    let count = (2 * settings.len()).to_string();
    let mut words = vec![layout.word(), unit, "disk", &count];
    words.extend(settings.iter().flat_map(|(k, v)| [&k[..], &v[..]]));
    match Config::parse(words.into_iter()) {
        Ok((config, _)) => Ok(config),
        Err(TableError::UnknownOption(name, _)) => {
            let known: Vec<_> = layout.options().map(|option| option.name).collect();
            let known = known.join(", ");
            bail!("the layout {layout} has no option {name}: it has {known}")
        }
        Err(error) => bail!("{error}"),
    }
}

/// A line with some options added or replaced.
pub fn amend(config: &Config, changes: &[Setting]) -> Result<Config> {
    let is_changed = |name: &str| changes.iter().any(|c| c.0.eq_ignore_ascii_case(name));
    ensure!(
        !is_changed(CACHE_DEV),
        "name a cache device with --cache-dev"
    );
    let kept = config.settings(&"cache").filter(|old| !is_changed(old.0));
    let kept = kept.map(|(name, value)| (name.into(), value.to_string()));
    let settings: Vec<_> = kept.chain(changes.iter().cloned()).collect();
    parse(config.layout, &config.unit.to_string(), &settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(pairs: &[(&str, &str)]) -> Vec<Setting> {
        pairs.iter().map(|&(k, v)| (k.into(), v.into())).collect()
    }

    #[test]
    fn an_amendment_replaces_one_option_and_keeps_the_rest() {
        let line = |cleaning| {
            let pairs = [
                ("promotion", "map"),
                ("cleaning", cleaning),
                (CACHE_DEV, "x"),
            ];
            parse(LayoutKind::MuCache, "64k", &settings(&pairs)).unwrap()
        };
        let amended = |pair| amend(&line("lru"), &settings(&[pair]));
        assert_eq!(amended(("cleaning", "benefit")).unwrap(), line("benefit"));
        for bad in [("cleaning", "none"), ("colour", "red"), (CACHE_DEV, "y")] {
            assert!(amended(bad).is_err(), "{bad:?}");
        }
    }
}
