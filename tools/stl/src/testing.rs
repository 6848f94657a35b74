// SPDX-License-Identifier: GPL-2.0

//! What the engine's own tests have: memory, a plan and requests, but no disk.

use crate::config::{Config, LayoutKind};
use crate::format::Uuid;
use crate::hosted::{Bytes, Io, Machine, Payload, Scheduler, Simple};
use crate::plan::{Plan, Shape};
use crate::platform::{self, Command, Geometry, IoResult, NoMemory, Op, Urgency};
use crate::stl::map::{Change, CommitState, Durability, Thawed};
use crate::stl::platform::Wake;
use crate::units::{Extent, HostSector, Sectors};
use crate::{Task, TaskSet};
use std::rc::Rc;

pub(crate) const ZONE: Sectors = Sectors::mib(4);
const CONVENTIONAL: u32 = 8;
const SEQUENTIAL: u32 = 64;

/// A machine on which any I/O fails the test.
#[derive(Clone)]
pub(crate) struct Bare(pub(crate) Geometry, Rc<Simple>);

impl Bare {
    pub(crate) fn new() -> Self {
        let geometry = Geometry {
            size: ZONE.times((CONVENTIONAL + SEQUENTIAL).into()),
            zone_size: ZONE,
            block: Sectors(1),
            write_granule: Sectors(8),
            ..Geometry::default()
        };
        Self(geometry, Rc::default())
    }

    /// The plan of an `adaptive` volume.
    pub(crate) fn plan(&self) -> Plan {
        self.plan_of(LayoutKind::Adaptive)
    }

    pub(crate) fn mucache_plan(&self) -> Plan {
        self.plan_of(LayoutKind::MuCache)
    }

    /// The plan of a volume with units of 16 KiB.
    fn plan_of(&self, layout: LayoutKind) -> Plan {
        let shape = Shape {
            size: self.0.size,
            zone_size: ZONE,
            zone_capacity: ZONE,
            block: self.0.block,
            conventional: CONVENTIONAL,
            ..Shape::default()
        };
        let config = Config::new(layout, Sectors::kib(16));
        Plan::new(&config, &self.0, shape, SEQUENTIAL).expect("a disk that suits")
    }
}

impl Machine for Bare {
    type Buffer = Bytes<Vec<u8>>;
    type Request = Write;

    fn geometry(&self) -> &Geometry {
        &self.0
    }

    fn scheduler(&self) -> &impl Scheduler {
        &*self.1
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory> {
        let bytes = vec![0; (head + payload).size()];
        Ok(Bytes { head, bytes })
    }

    async fn execute(&self, _: Task, _: Io<'_, Self>) -> IoResult {
        panic!("I/O in a test that needs none");
    }

    fn random(&self) -> u64 {
        4
    }
}

/// A write without data.
pub(crate) struct Write(pub(crate) Extent, pub(crate) Urgency);

impl platform::Request for Write {
    fn command(&self) -> Command {
        Command {
            op: Op::Write,
            extent: self.0,
            fua: false,
        }
    }

    fn urgency(&self) -> Urgency {
        self.1
    }

    fn complete(self, _: IoResult) {}
}

impl Payload for Write {
    fn copy_to(&self, _: Sectors, to: &mut [u8]) {
        to.fill(0);
    }

    fn fill(&mut self, _: Sectors, _: &[u8]) {
        panic!("a write was given data");
    }
}

/// The wake-ups that were asked for.
#[derive(Default)]
pub(crate) struct Woken {
    pub(crate) tasks: TaskSet,
    pub(crate) waiting: bool,
}

impl Wake for Woken {
    fn wake(&mut self, task: Task) {
        self.tasks.insert(task);
    }

    fn wake_waiting(&mut self) {
        self.waiting = true;
    }
}

/// Leave to change a map.
pub(crate) fn change() -> Change {
    CommitState::new(Uuid::default()).record(Thawed::at_start(), Durability::Commit)
}

pub(crate) fn extent(start: u64, len: u64) -> Extent {
    Extent {
        start: HostSector(start),
        len: Sectors(len),
    }
}

pub(crate) fn workers() -> impl Iterator<Item = Task> {
    Task::background().skip(Task::COUNT - 1 - Task::WORKERS)
}
