// SPDX-License-Identifier: GPL-2.0

//! The disk's zones, counted and drawn.

use console::{style, StyledObject};
use serde_json::{json, Value};
use stl::plan::Plan;
use stl::platform::{Condition, ZoneReport};
use stl::units::{Sectors, ZoneId};
use stl::ZoneRole;

const COLUMNS: usize = 64;
const ROWS: usize = 8;

/// From empty to full.
pub type Shades = [char; 5];
const BLOCKS: Shades = ['·', '░', '▒', '▓', '█'];
const ASCII: Shades = ['.', '-', '+', '*', '#'];

pub fn shades() -> Shades {
    let variables = ["LC_ALL", "LC_CTYPE", "LANG"].map(|name| std::env::var(name).ok());
    let locale = variables.into_iter().flatten().find(|v| !v.is_empty());
    let locale = locale.unwrap_or_default().to_lowercase().replace('-', "");
    if locale.contains("utf8") {
        BLOCKS
    } else {
        ASCII
    }
}

const STATES: [&str; 5] = ["reserved", "data", "free", "unused", "failed"];

fn state(role: &ZoneRole) -> &'static str {
    STATES[match role {
        ZoneRole::Reserved => 0,
        ZoneRole::Data(_) => 1,
        ZoneRole::Free => 2,
        ZoneRole::Unused => 3,
        ZoneRole::Failed => 4,
    }]
}

pub struct ZoneMap {
    pub roles: Vec<ZoneRole>,
    /// What a full zone holds.
    pub capacity: Sectors,
}

impl ZoneMap {
    /// From the disk's own report, for a volume whose maps cannot be had.
    pub fn reported(zones: &[ZoneReport], plan: &Plan) -> Self {
        let (shape, capacity) = (&plan.shape, plan.home_size());
        let role = |(report, zone): (&ZoneReport, u32)| match report.condition {
            Condition::ReadOnly | Condition::Offline => ZoneRole::Failed,
            _ if ZoneId(zone) < plan.first_pool_zone() => ZoneRole::Reserved,
            _ if u64::from(zone) >= shape.size.count(shape.zone_size) => ZoneRole::Unused,
            Condition::Conventional => ZoneRole::Unused,
            Condition::Empty => ZoneRole::Free,
            Condition::Partial(written) => ZoneRole::Data(written),
            Condition::Full => ZoneRole::Data(capacity),
        };
        let roles = zones.iter().zip(0..).map(role).collect();
        Self { roles, capacity }
    }

    fn counts(&self) -> [(&'static str, usize); 5] {
        STATES.map(|name| (name, self.roles.iter().filter(|r| state(r) == name).count()))
    }

    pub fn summary(&self) -> String {
        let present = self.counts().into_iter().filter(|(_, count)| *count > 0);
        let phrases = present.map(|(name, n)| format!("{n} {}", name.replace("data", "with data")));
        phrases.collect::<Vec<_>>().join(", ")
    }

    /// The count of each state, and the runs of zones that are in the same one.
    pub fn json(&self) -> Value {
        let (mut runs, mut first) = (Vec::new(), 0);
        for run in self.roles.chunk_by(|a, b| state(a) == state(b)) {
            runs.push(json!({"first": first, "count": run.len(), "state": state(&run[0])}));
            first += run.len();
        }
        let mut object: Value = self.counts().into_iter().collect();
        object["map"] = runs.into();
        object
    }

    /// One bad zone among hundreds shows, and so does one that is written.
    fn cell(&self, roles: &[ZoneRole], shades: Shades) -> StyledObject<char> {
        let (mut written, mut capacity) = (0, 0);
        for role in roles {
            written += match role {
                ZoneRole::Failed => return style('X').red().bold(),
                ZoneRole::Reserved | ZoneRole::Unused => continue,
                ZoneRole::Free => 0,
                ZoneRole::Data(len) => len.0.max(1).min(self.capacity.0),
            };
            capacity += self.capacity.0;
        }
        match written {
            0 if roles.contains(&ZoneRole::Reserved) => style('R').cyan(),
            0 if capacity == 0 => style(' '),
            0 => style(shades[0]).dim(),
            _ => style(shades[1 + (3 * written / capacity) as usize]).green(),
        }
    }

    /// Each row starts with the number of its first zone. The result has no final newline.
    pub fn draw(&self, shades: Shades) -> String {
        let scale = self.roles.len().div_ceil(COLUMNS * ROWS).max(1);
        let mut text = String::new();
        for (row, roles) in self.roles.chunks(COLUMNS * scale).enumerate() {
            text += &format!("{:>13}  ", row * COLUMNS * scale);
            text.extend(
                roles
                    .chunks(scale)
                    .map(|r| self.cell(r, shades).to_string()),
            );
            text.push('\n');
        }
        let ([free, a, b, c, full], indent) = (shades, " ".repeat(15));
        text +=
            &format!("{indent}R reserved  {free} free  {a}{b}{c} part full  {full} full  X failed");
        if scale > 1 {
            text += &format!("\n{indent}Each cell is {scale} zones.");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ZoneRole::*;

    fn map(roles: &[ZoneRole]) -> ZoneMap {
        let (roles, capacity) = (roles.into(), Sectors(90));
        ZoneMap { roles, capacity }
    }

    fn rows(map: &ZoneMap) -> Vec<String> {
        let text = map.draw(ASCII);
        let plain = console::strip_ansi_codes(&text);
        plain.lines().map(|line| line.trim().into()).collect()
    }

    #[test]
    fn a_small_disk_has_a_cell_for_each_zone() {
        let [low, half, high, full] = [1, 45, 89, 90].map(|written| Data(Sectors(written)));
        let map = map(&[Reserved, Free, low, half, high, full, Unused, Failed]);
        assert_eq!(rows(&map)[0], "0  R.-+*# X");
        let expected = "1 reserved, 4 with data, 1 free, 1 unused, 1 failed";
        assert_eq!(map.summary(), expected);
        let run = json!({"first": 2, "count": 4, "state": "data"});
        assert_eq!(map.json()["map"][2], run);
    }

    #[test]
    fn one_zone_shows_on_a_large_disk() {
        let mut map = map(&vec![Free; 52156]);
        map.roles[0] = Data(Sectors(1));
        map.roles[52155] = Failed;
        let rows = rows(&map);
        assert!(rows[0].starts_with("0  -."));
        assert!(rows[ROWS - 1].ends_with(".X"));
        assert_eq!(rows[ROWS + 1], "Each cell is 102 zones.");
    }
}
