//! A batch: requests that are taken from a ring together, and whose completions share one interrupt.

use std::collections::VecDeque;
use std::sync::Arc;

use virtio_bindings::virtio_scsi::VIRTIO_SCSI_S_FAILURE;

use super::connection_state::VirtioError;
use super::device::VirtioDevice;
use super::framing::{self, Chain};
use super::queue::QueueHandle;
use crate::scsi::{Request, Task};
use crate::shelf::TargetTable;

/// The guest is interrupted after at most this many commands.
pub const MAX_BATCH: usize = 32;

#[derive(Default)]
pub struct Batch {
    chains: [Chain; MAX_BATCH],
    /// Unused requests, so that parsing a chain allocates nothing.
    #[expect(clippy::vec_box, reason = "tasks take the boxes as they are")]
    requests: Vec<Box<Request>>,
    /// The queues whose interrupts are delayed until the batch ends.
    queues: Vec<Arc<QueueHandle>>,
    /// The tasks that have not been submitted yet, each with its target's number, or `None` if its address is
    /// invalid.
    pub tasks: VecDeque<(Task, Option<u8>)>,
}

impl Batch {
    /// Turns requests from `queue` into tasks, and returns how many it took. The batch has already served `served`
    /// requests. If a request causes an error, the requests before it remain in `tasks`.
    pub fn take(
        &mut self,
        device: &VirtioDevice,
        queue: &Arc<QueueHandle>,
        served: usize,
    ) -> Result<usize, VirtioError> {
        let taken = queue.take_batch(&mut self.chains[..MAX_BATCH - served], served)?;
        if taken == 0 {
            return Ok(0);
        }
        self.include(queue);
        // Take the spare requests first. Parsing may log, and must not hold a lock that every completion needs.
        let mut spares = queue.spare_requests.lock();
        let kept = spares.len().saturating_sub(taken);
        self.requests.extend(spares.drain(kept..));
        drop(spares);
        let (mut chains, mut last_target) = (self.chains[..taken].iter(), None);
        let parsed = chains.try_for_each(|chain| {
            let request = self.requests.pop().unwrap_or_default();
            parse(device, queue, chain, request, &mut last_target)
                .map(|task| self.tasks.extend(task))
        });
        chains.for_each(|_| queue.abandon());
        parsed.map(|()| taken)
    }

    /// Lets the target of the first task prefetch the data for all of its tasks.
    pub fn prefetch(&self, targets: &TargetTable) {
        if let Some(&(_, Some(number))) = self.tasks.front()
            && let Some(Some(target)) = targets.get(usize::from(number))
            && let Some(target) = target.as_polled()
        {
            let tasks = self.tasks.iter().filter(|(_, other)| *other == Some(number));
            target.prefetch(&mut tasks.map(|(task, _)| task));
        }
    }

    /// Drops the unused buffers, which keep an old memory table mapped.
    pub fn release_memory(&mut self) {
        (self.chains, self.requests) = Default::default();
    }

    /// Delays the interrupts of `queue` until the batch ends.
    pub fn include(&mut self, queue: &Arc<QueueHandle>) {
        if !self.queues.iter().any(|known| Arc::ptr_eq(known, queue)) {
            queue.begin_batch();
            self.queues.push(queue.clone());
        }
    }

    /// Sends the delayed interrupts.
    pub fn end(&mut self) {
        self.queues.drain(..).for_each(|queue| queue.end_batch());
    }
}

/// Returns the task in a chain, with its target's number. An invalid chain is failed here, and gives `None`.
/// `last_target` is the target of the previous task from the same call to `take`, and is updated.
fn parse(
    device: &VirtioDevice,
    queue: &Arc<QueueHandle>,
    chain: &Chain,
    mut request: Box<Request>,
    last_target: &mut Option<u8>,
) -> Result<Option<(Task, Option<u8>)>, VirtioError> {
    request.nexus = device.nexus;
    let parsed = framing::parse(chain, device.has_protection(), &mut request);
    if !queue.memory.is_intact() {
        queue.abandon();
        return Err(VirtioError::MemoryLost);
    }
    match parsed {
        Ok(target) => {
            request.continues_batch = std::mem::replace(last_target, target) == target;
            Ok(Some((Task::new(request, queue.clone()), target)))
        }
        Err(defect) => {
            log::warn!("{}: a request {defect}", device.nexus);
            let written = chain
                .write_error_response(VIRTIO_SCSI_S_FAILURE)
                .ok_or(VirtioError::Unanswerable)
                .inspect_err(|_| queue.abandon())?;
            queue.complete_chain(chain, written);
            Ok(None)
        }
    }
}
