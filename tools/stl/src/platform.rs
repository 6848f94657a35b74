// SPDX-License-Identifier: GPL-2.0

//! What the engine needs of a program that runs it.
//!
//! The engine asks for this in three traits, each in the folder that uses it. [`Platform`] is all
//! three in one. Most programs implement the smaller [`crate::hosted::Machine`] instead.

pub use crate::stl::platform::*;

use crate::format::Uuid;
use crate::layout::Layout;
use crate::plan::Plan;
use crate::stl::platform::Platform as EnginePlatform;
use crate::units::{Device, DiskSector, Sectors, ZoneId};
use crate::{Config, Core, Error, Event, MakeState, Memory, State};
use core::future::Future;
use core::ops::DerefMut;

/// A disk, memory, a clock and a way to be polled. Each item is documented in the engine: at
/// [`Memory`], at [`MakeState`], or at its own trait `Platform` in `stl/platform/mod.rs`.
#[allow(missing_docs)]
pub trait Platform: Sized {
    type Lock<T: Send>: Lock<T>;
    type Array<T: Send>: DerefMut<Target = [T]> + Send;
    type Buffer: Buffer<Self::Request>;
    type Request: Request;
    type Queue: Queue<Self::Request>;

    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory>;
    fn array<T: Default + Send>(&self, len: usize) -> Result<Self::Array<T>, NoMemory>;
    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory>;
    fn geometry(&self) -> &Geometry;
    async fn read(
        &self,
        task: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Self::Buffer,
        at: Sectors,
    ) -> IoResult;
    async fn write(
        &self,
        task: Task,
        to: DiskSector,
        len: Sectors,
        data: Data<'_, Self>,
    ) -> IoResult;
    async fn flush(&self, task: Task, device: Device) -> IoResult;
    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult;
    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult;
    async fn report(&self, task: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult;
    fn wake(&self, tasks: TaskSet);
    fn set_alarm(&self, task: Task, delay_ms: u64);
    fn now_ms(&self) -> u64;
    fn random(&self) -> u64;
    fn claim(&self, _volume: Uuid) -> Result<(), Error> {
        Ok(())
    }
    fn notify(&self, event: Event);
}

impl<P: Platform> Memory for P {
    type Array<T: Send> = <P as Platform>::Array<T>;

    fn array<T: Default + Send>(&self, len: usize) -> Result<Self::Array<T>, NoMemory> {
        Platform::array(self, len)
    }
}

impl<P: Platform> MakeState for P {
    fn state<L: Layout<P>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<P, L>>, NoMemory> {
        Platform::state(self, plan, config)
    }
}

impl<P: Platform> EnginePlatform for P {
    type Lock<T: Send> = <P as Platform>::Lock<T>;
    type Buffer = <P as Platform>::Buffer;
    type Request = <P as Platform>::Request;
    type Queue = <P as Platform>::Queue;

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory> {
        Platform::buffer(self, head, payload)
    }

    fn geometry(&self) -> &Geometry {
        Platform::geometry(self)
    }

    fn read(
        &self,
        task: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Self::Buffer,
        at: Sectors,
    ) -> impl Future<Output = IoResult> {
        Platform::read(self, task, from, len, into, at)
    }

    fn write(
        &self,
        task: Task,
        to: DiskSector,
        len: Sectors,
        data: Data<'_, Self>,
    ) -> impl Future<Output = IoResult> {
        Platform::write(self, task, to, len, data)
    }

    fn flush(&self, task: Task, device: Device) -> impl Future<Output = IoResult> {
        Platform::flush(self, task, device)
    }

    fn reset(&self, task: Task, zone: ZoneId) -> impl Future<Output = IoResult> {
        Platform::reset(self, task, zone)
    }

    fn finish(&self, task: Task, zone: ZoneId) -> impl Future<Output = IoResult> {
        Platform::finish(self, task, zone)
    }

    fn report(
        &self,
        task: Task,
        first: ZoneId,
        into: &mut [ZoneReport],
    ) -> impl Future<Output = IoResult> {
        Platform::report(self, task, first, into)
    }

    fn wake(&self, tasks: TaskSet) {
        Platform::wake(self, tasks);
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        Platform::set_alarm(self, task, delay_ms);
    }

    fn now_ms(&self) -> u64 {
        Platform::now_ms(self)
    }

    fn random(&self) -> u64 {
        Platform::random(self)
    }

    fn claim(&self, volume: Uuid) -> Result<(), Error> {
        Platform::claim(self, volume)
    }

    fn notify(&self, event: Event) {
        Platform::notify(self, event);
    }
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// Makes both parts, for a platform whose stack has room for them.
    pub fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        Ok(Self {
            core: Core::new(platform, plan, config)?,
            layout: L::new(platform, plan, config)?,
        })
    }
}
