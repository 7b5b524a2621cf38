//! The thread that serves a connection's rings. It polls them for a moment before it sleeps.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;

use super::backend::{Backend, RINGS};
use super::framing::{self, Chain};
use super::ring::{Lane, Ring};
use crate::drive::shelf::Slots;
use crate::drive::{Outcome, Task};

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

pub struct Worker {
    lanes: Vec<Arc<Lane>>,
    chains: [Chain; BATCH],
    /// The request queues whose kicks are off.
    polled: Vec<usize>,
    /// How long to poll, which follows how soon requests have been coming.
    window: Duration,
    last_request: Instant,
}

impl Worker {
    pub fn new() -> Self {
        let (lanes, chains, polled, window) = Default::default();
        Self { lanes, chains, polled, window, last_request: Instant::now() }
    }

    pub fn run(&mut self, backend: &Backend, rings: &[Ring], event: u16) -> Result<(), Problem> {
        let memory = backend.memory.lock().clone();
        if self.lanes.first().is_none_or(|lane| !Arc::ptr_eq(&lane.memory, &memory)) {
            let lane = |ring| Lane { ring, memory: memory.clone(), line: backend.line.clone() };
            self.lanes = rings.iter().cloned().map(lane).map(Arc::new).collect();
        }
        let slots = backend.shelf.slots();
        match usize::from(event) {
            queue if queue >= FIRST_REQUEST_QUEUE && event < RINGS => self.start_polling(queue),
            _ => {
                backend
                    .events
                    .deliver(&self.lanes[EVENTS], backend.features.load(Ordering::SeqCst))?;
                self.serve_control(backend, &slots)?;
            }
        }
        let served = self.poll(backend, &slots);
        if memory.is_intact() { served } else { Err(Problem::MemoryLost) }
    }

    /// Whether the thread will go on looking after its commands by itself.
    pub fn is_polling(&self) -> bool {
        !self.polled.is_empty()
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

    fn poll(&mut self, backend: &Backend, slots: &Slots) -> Result<(), Problem> {
        let start = Instant::now();
        while !self.polled.is_empty() {
            let mut served = 0;
            for index in 0..self.polled.len() {
                served += self.serve_batch(backend, slots, self.polled[index])?;
            }
            let waiting = self.polled.iter().any(|&queue| self.lanes[queue].ring.in_flight() > 0);
            let timed = waiting
                && slots.iter().flatten().fold(false, |soon, drive| drive.attend(PUNCTUAL) | soon);
            let now = Instant::now();
            if served > 0 || timed {
                self.last_request = now;
            } else if now - self.last_request >= self.window {
                let lanes = &self.lanes;
                self.polled.retain(|&queue| {
                    lanes[queue].want_kicks(true) && lanes[queue].want_kicks(false)
                });
            } else if waiting {
                // Other threads have the work, and may need this core for it.
                std::thread::yield_now();
            }
            if now - start > TIME_SLICE && !self.polled.is_empty() {
                let _ = backend.again.write(1);
                break;
            }
        }
        Ok(())
    }

    fn serve_batch(
        &mut self,
        backend: &Backend,
        slots: &Slots,
        queue: usize,
    ) -> Result<usize, Problem> {
        let lane = &self.lanes[queue];
        let taken = lane.take_batch(&mut self.chains)?;
        if taken == 0 {
            return Ok(0);
        }
        lane.begin_batch();
        let mut chains = self.chains[..taken].iter();
        let result = chains.try_for_each(|chain| submit(backend, slots, lane, chain));
        chains.for_each(|_| lane.abandon());
        lane.end_batch();
        result.map(|()| taken)
    }

    fn serve_control(&mut self, backend: &Backend, slots: &Slots) -> Result<(), Problem> {
        let lane = self.lanes[CONTROL].clone();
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
            let flushed = (FIRST_REQUEST_QUEUE..self.lanes.len())
                .try_for_each(|queue| self.flush(backend, slots, queue));
            if flushed.is_err() || chain.writable.is_empty() {
                lane.abandon();
                return flushed.and(Err(Problem::Unanswerable));
            }
            super::control::serve(chain, lane.clone(), backend.nexus, &backend.shelf);
        }
        let _ = backend.again.write(1);
        Ok(())
    }

    /// Serves at least the requests that a queue has now.
    fn flush(&mut self, backend: &Backend, slots: &Slots, queue: usize) -> Result<(), Problem> {
        for _ in 0..super::backend::MAX_QUEUE_SIZE / BATCH + BATCH {
            if self.serve_batch(backend, slots, queue)? == 0 {
                break;
            }
            self.start_polling(queue);
        }
        Ok(())
    }
}

fn submit(
    backend: &Backend,
    slots: &Slots,
    lane: &Arc<Lane>,
    chain: &Chain,
) -> Result<(), Problem> {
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
        Ok(target) => {
            let task = Task::new(request, lane.clone());
            match target.and_then(|target| slots.get(usize::from(target))?.as_ref()) {
                Some(drive) => drive.accept(task),
                // The drive may have come since the slots were looked at.
                None => match target.and_then(|target| backend.shelf.drive(target).ok()) {
                    Some(drive) => drive.accept(task),
                    None => task.complete(&Outcome::Unreachable.into()),
                },
            }
        }
        Err(defect) => {
            log::warn!("{}: a request {defect}", backend.nexus);
            let written =
                chain.refuse().ok_or(Problem::Unanswerable).inspect_err(|_| lane.abandon())?;
            lane.give_back(chain.head, written);
        }
    }
    Ok(())
}
