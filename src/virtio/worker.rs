//! The thread that serves a connection's rings. It polls them for a moment before it sleeps.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;

use super::backend::{Backend, RINGS};
use super::framing::{self, Chain};
use super::ring::Lane;
use super::standby::{self, Watch};
use crate::drive::Cover;
use crate::drive::shelf::Slots;
use crate::scsi::{Outcome, Task};

const CONTROL: usize = 0;
const EVENTS: usize = 1;
const FIRST_REQUEST_QUEUE: usize = 2;

/// The guest is interrupted after at most this many commands.
const BATCH: usize = 32;
/// The longest poll. Waking a sleeping thread takes about half of this.
const MAX_POLL: Duration = Duration::from_micros(60);
/// After this long the thread looks for kicks of the rings that it is not polling.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// A command that the drive's timing ends this soon is waited for by polling, since a sleep can
/// be a millisecond late. This covers the model's pauses for garbage collection.
const PUNCTUAL: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("a ring is broken: {0}")]
    Ring(#[from] virtio_queue::Error),
    #[error("a request has no room for its response")]
    Unanswerable,
    #[error("the guest's memory has shrunk")]
    MemoryLost,
}

/// What is kept from one event to the next.
pub struct Worker {
    lanes: Vec<Arc<Lane>>,
    chains: [Chain; BATCH],
    /// The lane of the batch in hand, and those of `chains` that are still to be submitted.
    batch: Option<(Arc<Lane>, Range<usize>)>,
    /// The request queues whose kicks are off.
    polled: Vec<usize>,
    /// How long to poll, which follows how soon requests have been coming.
    window: Duration,
    last_request: Instant,
    pub watch: Watch,
}

impl Worker {
    pub fn new() -> Self {
        let (lanes, chains, batch, polled, window, watch) = Default::default();
        Self { lanes, chains, batch, polled, window, last_request: Instant::now(), watch }
    }

    fn start_polling(&mut self, queue: usize) {
        if self.polled.is_empty() {
            let soon = self.last_request.elapsed() < 2 * MAX_POLL;
            self.window = if soon { MAX_POLL } else { self.window / 2 };
        }
        if !self.polled.contains(&queue) && self.lanes[queue].want_kicks(false) {
            self.polled.push(queue);
        }
    }
}

/// One thread's turn at the rings.
pub struct Shift<'a> {
    backend: &'a Backend,
    worker: MutexGuard<'a, Worker>,
    slots: Slots,
    /// This thread carries out writes itself, during which the standby may have a shift of its own.
    writes: bool,
}

impl<'a> Shift<'a> {
    /// Serves a kick, and whatever else comes soon after it.
    pub fn work(backend: &'a Backend, event: u16) {
        let mut shift = Self::start(backend, backend.worker.lock());
        shift.serve(|shift| {
            match usize::from(event) {
                queue if queue >= FIRST_REQUEST_QUEUE && event < RINGS => {
                    shift.worker.start_polling(queue);
                }
                _ => shift.serve_other_queues()?,
            }
            shift.writes = shift.worker.watch.is_kept();
            shift.poll()
        });
        if backend.line.is_closed() || shift.worker.polled.is_empty() {
            shift.leave_drives();
        }
    }

    /// Serves what the rings have now, for a worker that is stuck in a write.
    pub fn relieve(backend: &'a Backend, worker: MutexGuard<'a, Worker>) {
        let mut shift = Self::start(backend, worker);
        shift.serve(|shift| {
            shift.finish_batch()?;
            shift.serve_other_queues()?;
            shift.flush()
        });
        shift.leave_drives();
    }

    fn start(backend: &'a Backend, worker: MutexGuard<'a, Worker>) -> Self {
        Self { backend, worker, slots: backend.shelf.slots(), writes: false }
    }

    /// Lets `serve` at the rings as they lie in the guest's memory now. A problem ends the connection.
    fn serve(&mut self, serve: impl FnOnce(&mut Self) -> Result<(), Problem>) {
        let Backend { line, rings, .. } = self.backend;
        let (memory, lanes) = (self.backend.memory.lock().clone(), &mut self.worker.lanes);
        if lanes.first().is_none_or(|lane| !Arc::ptr_eq(&lane.memory, &memory)) {
            let lane = |ring| Lane { ring, memory: memory.clone(), line: line.clone() };
            *lanes = rings.get().into_iter().flatten().cloned().map(lane).map(Arc::new).collect();
        }
        let served = if line.is_closed() { Ok(()) } else { serve(self) };
        if let Err(problem) = if memory.is_intact() { served } else { Err(Problem::MemoryLost) } {
            line.fail(problem);
        }
    }

    /// Nobody will be polling, so the drives must look after their commands themselves.
    fn leave_drives(&self) {
        self.backend.shelf.slots().iter().flatten().for_each(|drive| drive.rearm());
    }

    /// Lets `call` call a drive, with the cover for a write if this thread may do one.
    #[inline]
    fn covered<T>(&mut self, call: impl FnOnce(&Slots, Option<Cover>) -> T) -> T {
        let Self { backend, worker, slots, writes } = self;
        let mut cover = |write: &mut dyn FnMut()| standby::cover(worker, &backend.alarm, write);
        call(slots, writes.then_some(&mut cover))
    }

    fn poll(&mut self) -> Result<(), Problem> {
        let start = Instant::now();
        while !self.worker.polled.is_empty() {
            let mut served = 0;
            for index in 0..self.worker.polled.len() {
                served += self.serve_batch(self.worker.polled[index])?;
            }
            let Worker { lanes, polled, .. } = &*self.worker;
            let waiting = polled.iter().any(|&queue| lanes[queue].ring.in_flight() > 0);
            let timed = waiting && self.attend();
            let (now, worker) = (Instant::now(), &mut *self.worker);
            if served > 0 || timed {
                worker.last_request = now;
            } else if now - worker.last_request >= worker.window {
                let lanes = &worker.lanes;
                worker.polled.retain(|&queue| {
                    lanes[queue].want_kicks(true) && lanes[queue].want_kicks(false)
                });
            } else if waiting {
                // Other threads have the work, and may need this core for it.
                std::thread::yield_now();
            }
            if now - start > TIME_SLICE && !worker.polled.is_empty() {
                let _ = self.backend.again.write(1);
                break;
            }
        }
        Ok(())
    }

    /// Says whether any drive has more to do soon.
    fn attend(&mut self) -> bool {
        (0..self.slots.len()).fold(false, |soon, target| {
            soon | self.covered(|slots, cover| {
                slots[target].as_ref().is_some_and(|drive| drive.attend(PUNCTUAL, cover))
            })
        })
    }

    fn serve_batch(&mut self, queue: usize) -> Result<usize, Problem> {
        let Worker { lanes, chains, batch, .. } = &mut *self.worker;
        let taken = lanes[queue].take_batch(chains)?;
        if taken > 0 {
            lanes[queue].begin_batch();
            *batch = Some((lanes[queue].clone(), 0..taken));
            self.finish_batch()?;
        }
        Ok(taken)
    }

    /// Submits the rest of the batch in hand, unless the standby does that first.
    fn finish_batch(&mut self) -> Result<(), Problem> {
        let mut result = Ok(());
        while result.is_ok()
            && let Worker { chains, batch: Some((lane, left)), .. } = &mut *self.worker
            && let Some(next) = left.next()
        {
            result = parse(self.backend, lane, &chains[next])
                .map(|parsed| parsed.into_iter().for_each(|(task, to)| self.submit(task, to)));
        }
        if let Some((lane, left)) = self.worker.batch.take() {
            left.for_each(|_| lane.abandon());
            lane.end_batch();
        }
        result
    }

    fn submit(&mut self, task: Task, target: Option<u8>) {
        let shelf = &self.backend.shelf;
        self.covered(|slots, cover| {
            match target.and_then(|target| slots.get(usize::from(target))?.as_ref()) {
                Some(drive) => drive.accept(task, cover),
                // The drive may have come since the slots were looked at.
                None => match target.and_then(|target| shelf.drive(target).ok()) {
                    Some(drive) => drive.accept(task, cover),
                    None => task.complete(&Outcome::Unreachable.into()),
                },
            }
        });
    }

    fn serve_other_queues(&mut self) -> Result<(), Problem> {
        let (backend, lane) = (self.backend, self.worker.lanes[CONTROL].clone());
        let features = backend.features.load(Ordering::SeqCst);
        backend.events.deliver(&self.worker.lanes[EVENTS], features)?;
        // A guest that never stops sending still lets the thread see the connection end.
        for _ in 0..BATCH {
            let mut chain = Chain::default();
            if !lane.take(&mut chain)? {
                if lane.want_kicks(true) {
                    continue;
                }
                return Ok(());
            }
            // A function must find every command that was sent before it.
            let flushed = self.flush();
            if flushed.is_err() || chain.writable.is_empty() {
                lane.abandon();
                return flushed.and(Err(Problem::Unanswerable));
            }
            super::control::serve(chain, lane.clone(), backend.nexus, &backend.shelf);
        }
        let _ = backend.again.write(1);
        Ok(())
    }

    /// Serves at least the requests that the queues have now.
    fn flush(&mut self) -> Result<(), Problem> {
        for queue in FIRST_REQUEST_QUEUE..self.worker.lanes.len() {
            for _ in 0..super::backend::MAX_QUEUE_SIZE / BATCH + BATCH {
                if self.serve_batch(queue)? == 0 {
                    break;
                }
                self.worker.start_polling(queue);
            }
        }
        Ok(())
    }
}

/// The task in a chain and its target, unless the chain has been refused.
fn parse(
    backend: &Backend,
    lane: &Arc<Lane>,
    chain: &Chain,
) -> Result<Option<(Task, Option<u8>)>, Problem> {
    let mut request = lane.spare_request();
    request.nexus = backend.nexus;
    let protected = backend.features.load(Ordering::Relaxed) >> VIRTIO_SCSI_F_T10_PI & 1 != 0;
    // SAFETY: the task holds the lane, and so the memory, until the request comes back.
    let parsed = unsafe { framing::parse(chain, protected, &mut request) };
    if !lane.memory.is_intact() {
        lane.abandon();
        return Err(Problem::MemoryLost);
    }
    match parsed {
        Ok(target) => Ok(Some((Task::new(request, lane.clone()), target))),
        Err(defect) => {
            log::warn!("{}: a request {defect}", backend.nexus);
            let written =
                chain.refuse().ok_or(Problem::Unanswerable).inspect_err(|_| lane.abandon())?;
            lane.give_back(chain.head, written);
            Ok(None)
        }
    }
}
