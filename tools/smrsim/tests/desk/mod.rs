// SPDX-License-Identifier: GPL-2.0

//! Runs the program `smrsim`, and reads its figures.

use serde_json::Value;
use std::fs;
use std::process::Command;
use tempfile::TempDir;

/// A directory with the file `trace`.
pub struct Desk(pub TempDir);

impl Desk {
    pub fn with(trace: &str) -> Self {
        let desk = Self(TempDir::new().unwrap());
        fs::write(desk.0.path().join("trace"), trace).unwrap();
        desk
    }

    pub fn run(&self, arguments: &str) -> Result<String, String> {
        self.command("replay", arguments)
    }

    pub fn command(&self, name: &str, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_smrsim"));
        command.arg(name).args(arguments.split_whitespace());
        let output = command.current_dir(self.0.path()).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        output
            .status
            .success()
            .then(|| text(output.stdout))
            .ok_or(text(output.stderr))
    }

    pub fn json(&self, arguments: &str) -> Vec<Value> {
        let lines = self.run(&format!("{arguments} --json")).expect(arguments);
        lines
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

/// The figure at a path such as `latency_ms/max`.
pub fn number(run: &Value, key: &str) -> f64 {
    run.pointer(&format!("/{key}"))
        .and_then(Value::as_f64)
        .expect(key)
}
