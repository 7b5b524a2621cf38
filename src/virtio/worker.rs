//! The worker thread, which serves all the rings of a connection. It polls them briefly before it sleeps.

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
use crate::scsi::target::{BlockingHook, PolledTarget, Target};
use crate::scsi::{Outcome, Task};
use crate::shelf::TargetTable;

/// The longest time that the worker polls idle rings. Waking a sleeping thread takes about half of this.
const MAX_POLL: Duration = Duration::from_micros(60);
/// After polling for this long, the worker returns to epoll to see the kicks of the other rings.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// If the timing model completes a command within this time, the worker polls for it, because a sleep can end a
/// millisecond late. The time is long enough for the model's garbage collection pauses.
const TIMER_HORIZON: Duration = Duration::from_millis(5);
/// Enough batches to empty a full queue. The last batches are small, because each leaves a quarter of the requests.
const BATCHES_PER_FULL_QUEUE: usize = MAX_QUEUE_SIZE / MAX_BATCH + 32;

/// The worker's state, shared with the standby thread. The thread that holds the lock serves the rings.
pub struct SharedWorker {
    pub state: Mutex<Worker>,
    pub wake_standby: Condvar,
}

impl SharedWorker {
    pub fn new() -> Self {
        Self { state: Mutex::new(Worker::new()), wake_standby: Condvar::new() }
    }
}

/// Lets the standby thread see whether the worker is blocked in a write.
#[derive(Default)]
pub struct StandbyState {
    /// Incremented at the start and at the end of each write, so it is odd during a write.
    pub write_counter: u64,
    /// The standby thread exists. Without it, the worker must leave writes to the thread pool.
    pub is_running: bool,
    pub is_asleep: bool,
}

/// Calls `write` with the lock released, so that the standby thread can take over if the write blocks.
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

/// The state that the worker keeps between events.
pub struct Worker {
    queues: Vec<Arc<QueueHandle>>,
    batch: Batch,
    /// The indexes of the request queues that are being polled. Their kicks are disabled.
    polled: Vec<usize>,
    /// How long to poll idle rings. It halves each time that a request comes too late for polling to help.
    poll_time: Duration,
    /// When polling last found a request, or a target that has more work soon.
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
        if !self.polled.contains(&index) && self.queues[index].disable_kicks() {
            self.polled.push(index);
        }
    }
}

/// The locked worker state. The worker thread or the standby thread serves the rings through this.
pub struct WorkerGuard<'a> {
    device: &'a VirtioDevice,
    worker: MutexGuard<'a, Worker>,
    /// The shelf's targets at the time when this guard was made.
    targets: TargetTable,
    /// Set if this thread may perform writes itself.
    wake_standby: Option<&'a Condvar>,
}

impl<'a> WorkerGuard<'a> {
    /// Serves a kick or a wake-up, and then polls for more requests. `event` is a ring's index, or `WAKE_EVENT`.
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

    /// Serves the requests that are in the rings now, on the standby thread, while the worker is blocked in a write.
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
        Self { device, worker, targets: device.shelf.target_table(), wake_standby: None }
    }

    /// Updates the queue handles to the current memory table, and calls `serve`. An error closes the connection,
    /// unless the memory table is being changed: then the worker tries again.
    fn serve(&mut self, serve: impl FnOnce(&mut Self) -> Result<(), VirtioError>) {
        let connection = &self.device.connection;
        let (memory, queues) = (self.device.memory.lock().clone(), &mut self.worker.queues);
        if queues.first().is_none_or(|queue| !Arc::ptr_eq(&queue.memory, &memory)) {
            *queues = (0..).map_while(|index| self.device.queue(index, memory.clone())).collect();
            self.worker.batch.release_memory();
            // A ring outside the old memory table could not enable its kicks.
            self.worker.has_missed_kicks = true;
        }
        let served = if connection.is_closed() { Ok(()) } else { serve(self) };
        match if memory.is_intact() { served } else { Err(VirtioError::MemoryLost) } {
            Ok(()) => {}
            Err(VirtioError::Ring(_))
                if memory.may_be_remapping()
                    || !Arc::ptr_eq(&memory, &self.device.memory.lock()) =>
            {
                self.worker.has_missed_kicks = true;
                self.stop_polling_targets();
                std::thread::sleep(Duration::from_millis(1));
                connection.wake();
            }
            Err(error) => connection.fail(error),
        }
    }

    /// Tells the targets that this thread no longer runs their timers or retries their reads.
    fn stop_polling_targets(&self) {
        let targets = self.device.shelf.target_table();
        targets
            .iter()
            .flatten()
            .filter_map(|target| target.as_polled())
            .for_each(PolledTarget::stop_polling);
    }

    /// Calls `call` with the targets, and with a blocking hook if this thread may perform writes.
    #[inline]
    fn with_blocking_hook<T>(
        &mut self,
        call: impl FnOnce(&TargetTable, Option<BlockingHook>) -> T,
    ) -> T {
        let Self { worker, targets, wake_standby, .. } = self;
        match wake_standby {
            Some(wake_standby) => {
                call(targets, Some(&mut |write| write_unlocked(worker, wake_standby, write)))
            }
            None => call(targets, None),
        }
    }

    /// Serves the polled queues until they have been idle for the poll time, or the time slice is over.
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
                // Stop polling, unless a request arrives just as the kicks are enabled.
                worker
                    .polled
                    .retain(|&index| queues[index].enable_kicks() && queues[index].disable_kicks());
            } else if has_requests_in_flight {
                // Pool threads are executing the requests, and may need this core.
                std::thread::yield_now();
            }
            if now - start > TIME_SLICE && !worker.polled.is_empty() {
                self.device.connection.wake();
                break;
            }
        }
        Ok(())
    }

    /// Polls each target, and returns true if any has more work soon. The commands that complete share one
    /// interrupt.
    fn poll_targets(&mut self) -> bool {
        let Worker { queues, polled, batch, .. } = &mut *self.worker;
        polled.iter().for_each(|&index| batch.include(&queues[index]));
        let mut soon = false;
        for target in 0..self.targets.len() {
            if self.targets[target].is_some() {
                soon |= self.with_blocking_hook(|targets, hook| {
                    let polled = targets[target].as_deref().and_then(Target::as_polled);
                    polled.is_some_and(|polled| polled.poll(TIMER_HORIZON, hook))
                });
            }
        }
        self.worker.batch.end();
        soon
    }

    /// Serves one batch of a request queue, and returns the number of requests. An interrupt costs as much as
    /// several reads, so the batch also takes the requests that arrive while it is served.
    fn serve_batch(&mut self, index: usize) -> Result<usize, VirtioError> {
        if self.worker.queues[index].needs_recovery() {
            self.device.recover_requests(&self.worker.queues[index]);
        }
        let mut served = 0;
        loop {
            let Worker { queues, batch, .. } = &mut *self.worker;
            let taken = batch.take(self.device, &queues[index], served);
            batch.prefetch(&self.targets);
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

    /// Submits the batch's tasks. If one of them blocks in a write, the standby thread submits the others.
    fn submit_tasks(&mut self) {
        while let Some((task, target)) = self.worker.batch.tasks.pop_front() {
            self.submit(task, target);
        }
    }

    fn submit(&mut self, task: Task, target: Option<u8>) {
        let shelf = &self.device.shelf;
        self.with_blocking_hook(|targets, hook| {
            match target
                .and_then(|target| targets.get(usize::from(target))?.as_deref()?.as_polled())
            {
                Some(polled) => polled.submit_polled(task, hook),
                // The shelf also has the targets that were added after `targets` was read.
                None => match target.and_then(|target| shelf.target(target)) {
                    Some(target) => target.submit_task(task),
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
        // The limit lets this thread see the connection close, even if the guest never stops sending.
        for _ in 0..MAX_BATCH {
            let mut chain = Chain::default();
            if !queue.take(&mut chain)? {
                if queue.enable_kicks() {
                    continue;
                }
                return Ok(());
            }
            // A task management function must see every command that the guest sent before it.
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

    /// Serves at least the requests that are in the request queues now.
    fn serve_all_request_queues(&mut self) -> Result<(), VirtioError> {
        for index in FIRST_REQUEST_QUEUE..self.worker.queues.len() {
            for _ in 0..BATCHES_PER_FULL_QUEUE {
                if self.serve_batch(index)? == 0 {
                    break;
                }
                self.worker.start_polling(index);
            }
        }
        Ok(())
    }
}
