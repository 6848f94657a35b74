// SPDX-License-Identifier: GPL-2.0

//! Many streams on a full 14 TB drive: what they move, and that each gets its turn.

use serde_json::Value;
use std::process::Command;

#[test]
fn streams_bypass_the_log_and_none_is_starved() {
    for (layout, streams) in [("adaptive", 20), ("adaptive", 48), ("eregion", 20)] {
        let work = format!("--layout {layout} --streams {streams} --depth 8 --requests 60000");
        let output = Command::new(env!("CARGO_BIN_EXE_smrsim"))
            .args("replay --json --no-drain --workload sequential".split(' '))
            .args(work.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{work}: {output:?}");
        let run: Value = serde_json::from_slice(&output.stdout).unwrap();
        let [moved, longest] = ["/io_amplification", "/latency_ms/max"]
            .map(|key| run.pointer(key).and_then(Value::as_f64).unwrap());
        assert!(moved < 1.25, "{work}: {moved} bytes moved for each");
        assert!(longest < 3000.0, "{work}: one waited {longest} ms");
    }
}
