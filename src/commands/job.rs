//! What a handler leaves to do. The part of a command that touches the image is its job.

use super::failure::Failure;
use super::transfer::Transfer;
use super::worker::{Durability, Worker};
use crate::scsi::{Ending, Sense, SenseData};

pub enum Job {
    /// Plain reads and writes, which allocate nothing and are tried on the caller's thread first.
    Read(Transfer),
    Write(Transfer, Durability),
    Work(Work),
}

type Work = Box<dyn FnOnce(&Worker) -> Result<Next, Failure> + Send>;

/// What is left to do when a handler or a job returns.
pub enum Next {
    Done,
    /// Done, with this many bytes sent, which only the job could tell.
    Sent(usize),
    /// Done, with data moved both ways.
    Exchanged {
        received: usize,
        sent: usize,
    },
    /// Done, and ending otherwise than with GOOD.
    End(Ending),
    /// Done, and ending with CHECK CONDITION and sense data that has more than its sense.
    EndWithSenseData(Box<(Sense, SenseData)>),
    /// Done with this many bytes, and ending so even if it has been aborted meanwhile.
    Committed(Ending, usize),
    Run(Job),
    /// The command ends with an operation that it has started.
    Await,
}

impl Next {
    pub fn run_job(work: impl FnOnce(&Worker) -> Result<Self, Failure> + Send + 'static) -> Self {
        Self::Run(Job::Work(Box::new(work)))
    }

    /// Work that leaves nothing to wait for.
    pub fn finish_with(
        work: impl FnOnce(&Worker) -> Result<(), Failure> + Send + 'static,
    ) -> Answer {
        Ok(Self::run_job(|job| work(job).map(|()| Self::Done)))
    }

    /// Answers once the drive's state is on disk, if it has to be.
    pub fn save_if(needed: bool) -> Answer {
        if needed { Self::finish_with(|job| Ok(job.drive.save(false)?)) } else { Ok(Self::Done) }
    }
}

pub type Answer = Result<Next, Ending>;
