// SPDX-License-Identifier: GPL-2.0

//! What a release has exported stays at its path, and in its shape.

/// This compiles only while every path is there.
#[allow(unused_imports)]
mod paths {
    use stl::config::{
        parse_size, Amount, Cleaning, Config, Count, Destage, LayoutKind, Media, OptionInfo,
        Promotion, Recovery, StreamCount, TrackCount, WearLimit, CACHE_DEV, DISK_WORD, MAX_RINGS,
        MAX_STREAMS, MAX_UNIT, MIN_UNIT, OPTIONS,
    };
    use stl::format::block::{
        begin, blocks_for, Epoch, Label, Mark, LABEL_BYTES, MAGIC, RECORD_BYTES,
    };
    use stl::format::codec::{seal, unseal, Reader, Writer, FRAME_BYTES};
    use stl::format::entries::{decode, encode, ADDRESS_BITS, BYTES, MAX_RUN, PREFIX_BYTES};
    use stl::format::entry_list::{EntryList, RecordHeader, BYTES as _, MAGIC as _, MAX_EXTENTS};
    use stl::format::header::{Header, BYTES as _, MAGIC as _};
    use stl::format::record::{
        pack, unpack, Bucket, Record, ADDRESS_BITS as _, BASE_BYTES, EXTENT_BYTES, PAGE_BLOCKS,
        PAGE_BYTES, SEGMENT_BYTES,
    };
    use stl::format::signature::identify;
    use stl::format::superblock::{
        Decoded, Name, Superblock, BYTES as _, CACHE_MAGIC, FIRST, MAGIC as _, UNFINISHED, VERSION,
    };
    use stl::format::{Uuid, BLOCK};
    use stl::hosted::{array, at_once, engine, poll, AnyEngine, Bytes, Job, Payload};
    use stl::layout::{
        Adaptive, Caveat, ERegion, Hit, Layout, Lookup, Merging, MuCache, Run, SBlock, SlotCost,
        Space, StrictAppend, Usage, VGuard,
    };
    use stl::plan::{default_unshingled, Params, Plan, Rings, Shape, Shingles, BLANK_AREA};
    use stl::platform::{
        Buffer, CacheGeometry, Command, Condition, Data, Geometry, IoError, IoResult, Lock,
        NoMemory, Op, Platform, Queue, Request, Urgency, ZoneReport,
    };
    use stl::units::{
        BlockId, Device, DiskSector, EntryId, Extent, HomeId, HostSector, Id, PlaceId, RingId,
        Sectors, SlotId, TrackId, ZoneId,
    };
    use stl::{
        crc32c, identify as _, identify_cache_dev, probe, Config as _, Core, Counters, DrainError,
        Engine, Error, Event, Failure, Findings, Health, PartnerError, Pinned, Platform as _,
        Route, State, Status, TableError, Task, TaskSet, Whereabouts, ZoneRole,
    };
}

use std::cell::RefCell;
use std::collections::VecDeque;
use stl::config::LayoutKind;
use stl::hosted::{array, at_once, Bytes, Payload};
use stl::layout::{Layout, MuCache};
use stl::plan::Plan;
use stl::platform::{Command, Condition, Data, Geometry, IoResult, NoMemory, Request, ZoneReport};
use stl::units::{Device, DiskSector, Sectors, ZoneId};
use stl::{probe, Config, Engine, Event, Platform, State, Task, TaskSet};

const ZONE: Sectors = Sectors::mib(4);
const CONVENTIONAL: u32 = 8;

/// A blank disk that forgets what it is given.
struct Blank(Geometry);

enum NoRequest {}

impl Request for NoRequest {
    fn command(&self) -> Command {
        match *self {}
    }

    fn complete(self, _: IoResult) {}
}

impl Payload for NoRequest {
    fn copy_to(&self, _: Sectors, _: &mut [u8]) {}

    fn fill(&mut self, _: Sectors, _: &[u8]) {}
}

impl Platform for Blank {
    type Lock<T: Send> = RefCell<T>;
    type Array<T: Send> = Vec<T>;
    type Buffer = Bytes<Vec<u8>>;
    type Request = NoRequest;
    type Queue = VecDeque<NoRequest>;

    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<RefCell<State<Self, L>>, NoMemory> {
        State::new(self, plan, config).map(RefCell::new)
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Vec<T>, NoMemory> {
        array(len)
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory> {
        let bytes = self.array((head + payload).size())?;
        Ok(Bytes { head, bytes })
    }

    fn geometry(&self) -> &Geometry {
        &self.0
    }

    async fn read(
        &self,
        _: Task,
        _: DiskSector,
        len: Sectors,
        into: &mut Self::Buffer,
        at: Sectors,
    ) -> IoResult {
        into.part_mut(at, len).fill(0);
        Ok(())
    }

    async fn write(&self, _: Task, _: DiskSector, _: Sectors, _: Data<'_, Self>) -> IoResult {
        Ok(())
    }

    async fn flush(&self, _: Task, _: Device) -> IoResult {
        Ok(())
    }

    async fn reset(&self, _: Task, _: ZoneId) -> IoResult {
        Ok(())
    }

    async fn finish(&self, _: Task, _: ZoneId) -> IoResult {
        Ok(())
    }

    async fn report(&self, _: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        for (zone, report) in (first.0..).zip(into) {
            let condition = if zone < CONVENTIONAL {
                Condition::Conventional
            } else {
                Condition::Empty
            };
            *report = ZoneReport {
                condition,
                capacity: ZONE,
            };
        }
        Ok(())
    }

    fn wake(&self, _: TaskSet) {}

    fn set_alarm(&self, _: Task, _: u64) {}

    fn now_ms(&self) -> u64 {
        0
    }

    fn random(&self) -> u64 {
        4
    }

    fn notify(&self, _: Event) {}
}

#[test]
fn a_program_can_implement_the_platform_itself_and_name_its_layout() {
    let disk = Blank(Geometry {
        size: ZONE.times(64),
        zone_size: ZONE,
        block: Sectors(1),
        write_granule: Sectors(8),
        ..Geometry::default()
    });
    let config = Config::new(LayoutKind::MuCache, Sectors::kib(256));
    let plan = at_once(probe(&disk, &config, ZONE, true)).unwrap();
    let engine = Engine::<Blank, MuCache<Blank>>::new(disk, config, plan, true).unwrap();
    at_once(engine.open()).unwrap();
    assert!(engine
        .status()
        .to_string()
        .starts_with("mucache health=ok mode=rw "));
}
