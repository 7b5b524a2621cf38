//! The thread that serves a connection's rings. It polls them for a moment before it sleeps.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::batch::{Batch, MAX_BATCH};
use super::connection_state::VirtioError;
use super::device::VirtioDevice;
use super::framing::Chain;
use super::queue::QueueHandle;
use super::ring::{CONTROL, EVENTS, FIRST_REQUEST_QUEUE, MAX_QUEUE_SIZE, RINGS};
use crate::scsi::{Outcome, Task};
use crate::shelf::{Cover, Slots};

/// The longest poll. Waking a sleeping thread takes about half of this.
const MAX_POLL: Duration = Duration::from_micros(60);
/// After this long the thread looks for kicks of the rings that it is not polling.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// A command that the drive's timing ends this soon is waited for by polling, since a sleep can
/// be a millisecond late. This covers the model's pauses for garbage collection.
const TIMER_HORIZON: Duration = Duration::from_millis(5);

/// Where the worker and its standby take turns.
pub struct SharedWorker {
    pub state: Mutex<Worker>,
    /// Wakes the standby.
    pub wake_standby: Condvar,
}

impl SharedWorker {
    pub fn new() -> Self {
        Self { state: Mutex::new(Worker::new()), wake_standby: Condvar::new() }
    }
}

/// What the standby knows of the worker's writes.
#[derive(Default)]
pub struct StandbyState {
    /// Counts their starts and their ends, and so is odd during one.
    pub write_counter: u64,
    /// There is a standby. Without one, the worker must leave writes to other threads.
    pub is_running: bool,
    pub is_asleep: bool,
}

/// Does `write` with the rings left to the standby.
#[inline]
fn write_unlocked(
    worker: &mut MutexGuard<Worker>,
    wake_standby: &Condvar,
    write: &mut dyn FnMut(),
) {
    if std::mem::take(&mut worker.standby.is_asleep) {
        wake_standby.notify_one();
    }
    worker.standby.write_counter += 1;
    MutexGuard::unlocked(worker, write);
    worker.standby.write_counter += 1;
}

/// What is kept from one event to the next.
pub struct Worker {
    queues: Vec<Arc<QueueHandle>>,
    batch: Batch,
    /// The request queues whose kicks are off.
    polled: Vec<usize>,
    /// How long to poll, which follows how soon requests have been coming.
    poll_time: Duration,
    last_request: Instant,
    /// Any ring may have requests for which no kick will come.
    pub has_missed_kicks: bool,
    pub standby: StandbyState,
}

impl Worker {
    fn new() -> Self {
        let (queues, batch, polled, poll_time, standby) = Default::default();
        Self {
            queues,
            batch,
            polled,
            poll_time,
            last_request: Instant::now(),
            has_missed_kicks: false,
            standby,
        }
    }

    fn start_polling(&mut self, index: usize) {
        if self.polled.is_empty() {
            let soon = self.last_request.elapsed() < 2 * MAX_POLL;
            self.poll_time = if soon { MAX_POLL } else { self.poll_time / 2 };
        }
        if !self.polled.contains(&index) && self.queues[index].set_kicks_enabled(false) {
            self.polled.push(index);
        }
    }
}

/// One thread's turn at the rings.
pub struct WorkerGuard<'a> {
    device: &'a VirtioDevice,
    worker: MutexGuard<'a, Worker>,
    slots: Slots,
    /// If this thread carries out writes itself, what wakes the standby for them.
    wake_standby: Option<&'a Condvar>,
}

impl<'a> WorkerGuard<'a> {
    /// Serves a kick, and whatever else comes soon after it.
    pub fn serve_event(device: &'a VirtioDevice, shared: &'a SharedWorker, event: u16) {
        let mut guard = Self::start(device, shared.state.lock());
        guard.serve(|guard| {
            if std::mem::take(&mut guard.worker.has_missed_kicks) {
                (FIRST_REQUEST_QUEUE..guard.worker.queues.len())
                    .for_each(|index| guard.worker.start_polling(index));
                guard.serve_control_and_events()?;
            }
            match usize::from(event) {
                index if index >= FIRST_REQUEST_QUEUE && event < RINGS => {
                    guard.worker.start_polling(index);
                }
                _ => guard.serve_control_and_events()?,
            }
            guard.wake_standby = guard.worker.standby.is_running.then_some(&shared.wake_standby);
            guard.poll()
        });
        if device.connection.is_closed() || guard.worker.polled.is_empty() {
            guard.stop_polling_targets();
        }
    }

    /// Serves what the rings have now, for a worker that is stuck in a write.
    pub fn take_over(device: &'a VirtioDevice, worker: MutexGuard<'a, Worker>) {
        let mut guard = Self::start(device, worker);
        guard.serve(|guard| {
            guard.submit_tasks();
            guard.worker.batch.end();
            guard.serve_control_and_events()?;
            guard.serve_all_request_queues()
        });
        guard.stop_polling_targets();
    }

    fn start(device: &'a VirtioDevice, worker: MutexGuard<'a, Worker>) -> Self {
        Self { device, worker, slots: device.shelf.slots(), wake_standby: None }
    }

    /// Lets `serve` at the rings as they lie in the guest's memory now. A problem ends the connection.
    fn serve(&mut self, serve: impl FnOnce(&mut Self) -> Result<(), VirtioError>) {
        let connection = &self.device.connection;
        let (memory, queues) = (self.device.memory.lock().clone(), &mut self.worker.queues);
        if queues.first().is_none_or(|queue| !Arc::ptr_eq(&queue.memory, &memory)) {
            *queues = (0..).map_while(|index| self.device.queue(index, memory.clone())).collect();
            // A ring that was in a hole could not ask for kicks.
            self.worker.has_missed_kicks = true;
        }
        let served = if connection.is_closed() { Ok(()) } else { serve(self) };
        match if memory.is_intact() { served } else { Err(VirtioError::MemoryLost) } {
            Ok(()) => {}
            Err(VirtioError::Ring(_))
                if memory.is_provisional() || !Arc::ptr_eq(&memory, &self.device.memory.lock()) =>
            {
                self.worker.has_missed_kicks = true;
                self.stop_polling_targets();
                std::thread::sleep(Duration::from_millis(1));
                connection.wake();
            }
            Err(error) => connection.fail(error),
        }
    }

    /// Nobody will be polling, so the drives must look after their commands themselves.
    fn stop_polling_targets(&self) {
        self.device.shelf.slots().iter().flatten().for_each(|device| device.rearm());
    }

    /// Lets `call` call a drive, with the cover for a write if this thread may do one.
    #[inline]
    fn with_blocking_hook<T>(&mut self, call: impl FnOnce(&Slots, Option<Cover>) -> T) -> T {
        let Self { worker, slots, wake_standby, .. } = self;
        match wake_standby {
            Some(wake_standby) => {
                call(slots, Some(&mut |write| write_unlocked(worker, wake_standby, write)))
            }
            None => call(slots, None),
        }
    }

    fn poll(&mut self) -> Result<(), VirtioError> {
        let start = Instant::now();
        while !self.worker.polled.is_empty() {
            let mut served = 0;
            for position in 0..self.worker.polled.len() {
                served += self.serve_batch(self.worker.polled[position])?;
            }
            let Worker { queues, polled, .. } = &*self.worker;
            let has_requests_in_flight =
                polled.iter().any(|&index| queues[index].ring.in_flight() > 0);
            let has_timer_soon = has_requests_in_flight && self.poll_targets();
            let (now, worker) = (Instant::now(), &mut *self.worker);
            if served > 0 || has_timer_soon {
                worker.last_request = now;
            } else if now - worker.last_request >= worker.poll_time {
                let queues = &worker.queues;
                worker.polled.retain(|&index| {
                    queues[index].set_kicks_enabled(true) && queues[index].set_kicks_enabled(false)
                });
            } else if has_requests_in_flight {
                // Other threads have the work, and may need this core for it.
                std::thread::yield_now();
            }
            if now - start > TIME_SLICE && !worker.polled.is_empty() {
                self.device.connection.wake();
                break;
            }
        }
        Ok(())
    }

    /// Says whether any drive has more to do soon. What they end now shares an interrupt.
    fn poll_targets(&mut self) -> bool {
        let Worker { queues, polled, batch, .. } = &mut *self.worker;
        polled.iter().for_each(|&index| batch.include(&queues[index]));
        let mut soon = false;
        for target in 0..self.slots.len() {
            if self.slots[target].is_some() {
                soon |= self.with_blocking_hook(|slots, hook| {
                    slots[target].as_ref().is_some_and(|device| device.attend(TIMER_HORIZON, hook))
                });
            }
        }
        self.worker.batch.end();
        soon
    }

    /// An interrupt costs as much as several reads, so a batch goes on with what has come meanwhile.
    fn serve_batch(&mut self, index: usize) -> Result<usize, VirtioError> {
        if self.worker.queues[index].needs_recovery() {
            self.device.recover_requests(&self.worker.queues[index]);
        }
        let mut served = 0;
        loop {
            let Worker { queues, batch, .. } = &mut *self.worker;
            let taken = batch.take(self.device, &queues[index], served);
            batch.announce(&self.slots);
            self.submit_tasks();
            match taken {
                Ok(more @ 1..) => served += more,
                last => {
                    self.worker.batch.end();
                    return last.map(|_| served);
                }
            }
        }
    }

    /// Submits the rest of the batch in hand, unless the standby does that first.
    fn submit_tasks(&mut self) {
        while let Some((task, target)) = self.worker.batch.tasks.pop_front() {
            self.submit(task, target);
        }
    }

    fn submit(&mut self, task: Task, target: Option<u8>) {
        let shelf = &self.device.shelf;
        self.with_blocking_hook(|slots, hook| {
            match target.and_then(|target| slots.get(usize::from(target))?.as_ref()) {
                Some(device) => device.accept(task, hook),
                // The drive may have come since the slots were looked at.
                None => match target.and_then(|target| shelf.target(target)) {
                    Some(device) => device.accept(task, hook),
                    None => task.complete(&Outcome::Unreachable.into()),
                },
            }
        });
    }

    fn serve_control_and_events(&mut self) -> Result<(), VirtioError> {
        let (device, queue) = (self.device, self.worker.queues[CONTROL].clone());
        for queue in
            self.worker.queues[..FIRST_REQUEST_QUEUE].iter().filter(|queue| queue.needs_recovery())
        {
            device.recover_requests(queue);
        }
        let features = device.features.load(Ordering::SeqCst);
        device.nexus_owner.events.deliver(&self.worker.queues[EVENTS], features)?;
        // A guest that never stops sending still lets the thread see the connection end.
        for _ in 0..MAX_BATCH {
            let mut chain = Chain::default();
            if !queue.take(&mut chain)? {
                if queue.set_kicks_enabled(true) {
                    continue;
                }
                return Ok(());
            }
            // A function must find every command that was sent before it.
            let flushed = self.serve_all_request_queues();
            if flushed.is_err() || chain.writable.is_empty() {
                queue.abandon();
                return flushed.and(Err(VirtioError::Unanswerable));
            }
            super::control::serve(chain, queue.clone(), device.nexus, &device.shelf);
        }
        device.connection.wake();
        Ok(())
    }

    /// Serves at least the requests that the queues have now.
    fn serve_all_request_queues(&mut self) -> Result<(), VirtioError> {
        for index in FIRST_REQUEST_QUEUE..self.worker.queues.len() {
            for _ in 0..MAX_QUEUE_SIZE / MAX_BATCH + MAX_BATCH {
                if self.serve_batch(index)? == 0 {
                    break;
                }
                self.worker.start_polling(index);
            }
        }
        Ok(())
    }
}
