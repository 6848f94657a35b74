// SPDX-License-Identifier: GPL-2.0

//! The target's messages. An ioctl returns only an errno, and the cause goes to the kernel's log.

use crate::block::Number;
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};

/// The log from some moment on. It is empty if it cannot be read.
pub struct KernelLog(Option<File>);

impl KernelLog {
    pub fn from_now() -> Self {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = rustix::fs::open("/dev/kmsg", flags, Mode::empty()).map(File::from);
        let at_end = |mut file: File| file.seek(SeekFrom::End(0)).is_ok().then_some(file);
        Self(file.ok().and_then(at_end))
    }

    /// What the target has said of this mapped device.
    pub fn about(self, device: Number) -> Vec<String> {
        let (mut messages, mut record) = (Vec::new(), [0; 8192]);
        let Some(mut file) = self.0 else {
            return messages;
        };
        loop {
            match file.read(&mut record) {
                Ok(len @ 1..) => {
                    let record = String::from_utf8_lossy(&record[..len]);
                    messages.extend(message(&record, device).map(String::from));
                }
                // Some records were overwritten before they were read.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
                _ => return messages,
            }
        }
    }
}

fn message(record: &str, device: Number) -> Option<&str> {
    let text = record.lines().next()?.split_once(';')?.1;
    text.strip_prefix(&format!("device-mapper: smr-stl: {device}: "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_device_s_messages_are_taken() {
        let record = "3,512,9000,-;device-mapper: smr-stl: 254:10: damaged; untouched\n KEY=x\n";
        let of = |number| message(record, Number::parse(number).unwrap());
        assert_eq!(of("254:10"), Some("damaged; untouched"));
        assert_eq!(of("254:1"), None);
    }
}
