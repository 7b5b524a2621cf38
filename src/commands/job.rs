//! The results of handlers and jobs. A job is the part of a command that accesses the image, without the drive's
//! lock.

use super::job_context::{Durability, JobContext};
use super::job_error::JobError;
use super::transfer::Transfer;
use crate::scsi::{CommandResult, Sense, SenseData};

pub enum Job {
    /// Plain reads and writes, which allocate nothing and are tried on the caller's thread first.
    Read(Transfer),
    Write(Transfer, Durability),
    /// Any other job. It always runs on a pool thread.
    Closure(JobFn),
}

type JobFn = Box<dyn FnOnce(&JobContext) -> Result<NextStep, JobError> + Send>;

/// What happens to a command after its handler or its job returns.
pub enum NextStep {
    /// The command is complete.
    Done,
    /// Complete, and this many bytes were sent. For commands where only the job knows the number.
    Sent(usize),
    /// Complete, with data transferred in both directions.
    Exchanged {
        received: usize,
        sent: usize,
    },
    /// Complete, with this result, such as CONDITION MET.
    EndWith(CommandResult),
    /// Complete with CHECK CONDITION, and with sense data that holds more than a [`Sense`] can, such as forwarded
    /// sense data.
    EndWithSenseData(Box<(Sense, SenseData)>),
    /// Complete with this result and this many bytes, even if the command has been aborted meanwhile. An atomic
    /// write that has reached the medium must say so.
    Committed(CommandResult, usize),
    RunJob(Job),
    /// The command completes when the operation that it started does, such as a format or a self-test.
    AwaitOperation,
}

impl NextStep {
    /// Runs `work` as a job, whose result says what happens next.
    pub fn run_job(
        work: impl FnOnce(&JobContext) -> Result<Self, JobError> + Send + 'static,
    ) -> Self {
        Self::RunJob(Job::Closure(Box::new(work)))
    }

    /// Runs `work` as a job, and then completes the command.
    pub fn finish_with(
        work: impl FnOnce(&JobContext) -> Result<(), JobError> + Send + 'static,
    ) -> HandlerResult {
        Ok(Self::run_job(|job| work(job).map(|()| Self::Done)))
    }

    /// Completes the command, after saving the drive's state, without the flash model, if that is `needed`.
    pub fn save_if(needed: bool) -> HandlerResult {
        if needed { Self::finish_with(|job| Ok(job.drive.save(false)?)) } else { Ok(Self::Done) }
    }
}

pub type HandlerResult = Result<NextStep, CommandResult>;
