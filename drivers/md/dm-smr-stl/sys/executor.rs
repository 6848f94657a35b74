// SPDX-License-Identifier: GPL-2.0

//! Polls a fixed set of futures on a workqueue that runs when memory is short.
//!
//! Tasks are woken by number, as bits of a mask, so a wake-up allocates nothing and may come from
//! an interrupt. Bit 0 stands for all callers of [`Executor::block_on`], and bit `n` for the `n`th
//! future. One work item polls them all, so no two are polled at once.

use super::c;
use super::lock::IrqLock;
use super::memory::{in_place, Array, NoIo};
use core::future::Future;
use core::pin::pin;
use core::ptr::NonNull;
use core::task::{Context, Poll, Waker};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{container_of, prelude::*, types::Opaque};

/// A task's future, until it ends.
pub(crate) type Task = Option<Pin<KBox<dyn Future<Output = ()> + Send>>>;

/// Makes a future on the heap, since few would fit on the stack beside the frames that poll them.
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Result<KBox<F>> {
    let _scope = NoIo::enter();
    KBox::init(in_place(|| Ok::<_, Error>(make())), GFP_KERNEL)
}

pub(crate) fn task<F: Future<Output = ()> + Send + 'static>(
    make: impl FnOnce() -> F,
) -> Result<Task> {
    let future: KBox<dyn Future<Output = ()> + Send> = boxed(make)?;
    Ok(Some(future.into()))
}

const CALLERS: u64 = 1;

#[derive(Default)]
struct Wakeups {
    ready: u64,
    /// Whom the alarm wakes.
    alarmed: u64,
    /// When it rings, if it wakes anyone.
    due_ms: u64,
    /// Until this is set, wake-ups are only noted.
    started: bool,
    /// How often the callers have been woken.
    calls: u32,
}

/// # Invariants
///
/// The pointer is a workqueue, which this owns.
struct Workqueue(NonNull<c::workqueue_struct>);

impl Workqueue {
    fn new(name: &CStr) -> Result<Self> {
        let flags = c::wq_flags_WQ_MEM_RECLAIM | c::wq_flags_WQ_UNBOUND;
        // SAFETY: the name is a C string, and is copied.
        let queue = unsafe { c::stl_alloc_workqueue(flags, name.as_char_ptr()) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: this owns the queue, by the invariant.
        unsafe { c::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// It must not be dropped by one of its own futures, or in an interrupt.
///
/// # Invariants
///
/// `work` and `alarm` are initialised to run [`Executor::run`] and [`Executor::ring`], and are
/// queued only on `queue`. `signal` is a copy of `wakeups.calls`, written under that lock.
#[pin_data(PinnedDrop)]
pub(crate) struct Executor {
    queue: Workqueue,
    #[pin]
    work: Opaque<c::work_struct>,
    #[pin]
    alarm: Opaque<c::delayed_work>,
    #[pin]
    wakeups: IrqLock<Wakeups>,
    #[pin]
    signal: Opaque<u32>,
    #[pin]
    tasks: Mutex<Array<Task>>,
}

// SAFETY: workqueues and work items are not tied to a thread, and the futures are `Send`.
unsafe impl Send for Executor {}
// SAFETY: the workqueue functions do their own locking, and the rest is under a lock.
unsafe impl Sync for Executor {}

impl Executor {
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        let queue = Workqueue::new(name)?;
        let executor = try_pin_init!(Self {
            queue,
            // SAFETY: `place` is valid for writing, and pinned.
            work <- Opaque::ffi_init(|place| unsafe { c::stl_init_work(place, Some(Self::run)) }),
            alarm <- Opaque::ffi_init(|place| {
                // SAFETY: `place` is valid for writing, and pinned.
                unsafe { c::stl_init_delayed_work(place, Some(Self::ring)) }
            }),
            wakeups <- IrqLock::new(in_place(|| Ok::<_, Error>(Wakeups::default()))),
            signal: Opaque::new(0),
            tasks <- new_mutex!(Array::empty()),
        });
        Arc::pin_init(executor, GFP_KERNEL)
    }

    /// Replaces the futures, once none is being polled. The new ones wait for [`Executor::start`].
    pub(crate) fn load(&self, tasks: Array<Task>) {
        self.wakeups.with(|wakeups| wakeups.started = false);
        *self.tasks.lock() = tasks;
    }

    /// Polls each future for the first time.
    pub(crate) fn start(&self) {
        self.wakeups.with(|wakeups| wakeups.started = true);
        self.wake(!CALLERS);
    }

    pub(crate) fn wake(&self, tasks: u64) {
        self.wake_after(tasks, || ());
    }

    /// Calls `publish`, then wakes the tasks, under one hold of the lock. So whatever `publish`
    /// sets going cannot get as far as freeing the executor before this is done with it.
    pub(super) fn wake_after(&self, tasks: u64, publish: impl FnOnce()) {
        self.wakeups.with(|wakeups| {
            publish();
            if tasks & CALLERS != 0 {
                wakeups.calls = wakeups.calls.wrapping_add(1);
                // SAFETY: `signal` is valid, and is written only under this lock.
                unsafe { c::stl_store_and_wake(self.signal.get(), wakeups.calls) };
            }
            if tasks & !CALLERS != 0 {
                wakeups.ready |= tasks & !CALLERS;
                if wakeups.started {
                    // SAFETY: both are valid by the invariants, and `drop` cancels the work.
                    unsafe { c::stl_queue_work(self.queue.0.as_ptr(), self.work.get()) };
                }
            }
        });
    }

    /// Runs `f` under the lock that [`Executor::wake_after`] publishes under.
    pub(super) fn synchronised<R>(&self, f: impl FnOnce() -> R) -> R {
        self.wakeups.with(|_| f())
    }

    /// Wakes the tasks after a delay, or when an earlier alarm rings.
    pub(crate) fn set_alarm(&self, tasks: u64, delay_ms: u32) {
        let due_ms = super::now_ms().saturating_add(delay_ms.into());
        self.wakeups.with(|wakeups| {
            if wakeups.alarmed == 0 || due_ms < wakeups.due_ms {
                wakeups.due_ms = due_ms;
                // SAFETY: both are valid by the invariants, and `drop` cancels the work. It may be
                // called with interrupts off.
                unsafe {
                    c::stl_mod_delayed_work(self.queue.0.as_ptr(), self.alarm.get(), delay_ms)
                };
            }
            wakeups.alarmed |= tasks;
        });
    }

    /// # Safety
    ///
    /// `work` is the `alarm` of a live executor.
    unsafe extern "C" fn ring(work: *mut c::work_struct) {
        // SAFETY: by the caller's promise. `drop` waits for this to return.
        let this = unsafe {
            let alarm = Opaque::cast_from(container_of!(work, c::delayed_work, work));
            &*container_of!(alarm, Self, alarm)
        };
        this.wake(this.wakeups.with(|w| core::mem::take(&mut w.alarmed)));
    }

    /// # Safety
    ///
    /// `work` is the `work` of a live executor.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: by the caller's promise. `drop` waits for this to return.
        let this = unsafe { &*container_of!(Opaque::cast_from(work), Self, work) };
        let _scope = NoIo::enter();
        let mut context = Context::from_waker(Waker::noop());
        let mut tasks = this.tasks.lock();
        while let Some(ready) = this.take_ready() {
            for (bit, task) in (1..u64::BITS).zip(tasks.iter_mut()) {
                let woken = task.as_mut().filter(|_| ready & (1 << bit) != 0);
                if woken.is_some_and(|future| future.as_mut().poll(&mut context).is_ready()) {
                    *task = None;
                }
            }
            // SAFETY: a work item may sleep.
            unsafe { c::stl_cond_resched() };
        }
    }

    fn take_ready(&self) -> Option<u64> {
        self.wakeups
            .with(|w| (w.started && w.ready != 0).then(|| core::mem::take(&mut w.ready)))
    }

    /// Polls a future on this thread, as task 0, until it ends.
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        loop {
            match self.poll_as_caller(future.as_mut()) {
                Ok(output) => return output,
                // SAFETY: `signal` is valid, and the caller may sleep.
                Err(seen) => unsafe { c::stl_wait_change(self.signal.get(), seen) },
            }
        }
    }

    /// Like [`Executor::block_on`], but a signal drops the future and gives `None`.
    pub(crate) fn block_on_interruptible<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let mut future = pin!(future);
        loop {
            let seen = match self.poll_as_caller(future.as_mut()) {
                Ok(output) => return Some(output),
                Err(seen) => seen,
            };
            // SAFETY: `signal` is valid, and the caller may sleep.
            if unsafe { c::stl_wait_change_interruptible(self.signal.get(), seen) } != 0 {
                return None;
            }
        }
    }

    /// The future's output, or else the value that `signal` had before it was polled.
    fn poll_as_caller<F: Future>(&self, future: Pin<&mut F>) -> Result<F::Output, u32> {
        let seen = self.wakeups.with(|wakeups| wakeups.calls);
        let _scope = NoIo::enter();
        match future.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => Ok(output),
            Poll::Pending => Err(seen),
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Executor {
    fn drop(self: Pin<&mut Self>) {
        // This also waits for a completion that is still inside `wake_after`.
        self.load(Array::empty());
        // SAFETY: both are initialised. With no futures and `started` clear, neither is requeued.
        unsafe {
            c::cancel_delayed_work_sync(self.alarm.get());
            c::cancel_work_sync(self.work.get());
        }
    }
}
