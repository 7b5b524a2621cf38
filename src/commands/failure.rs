//! Why a job has failed. The host's failures are a different kind from the guest's mistakes.

use std::io;

use crate::scsi::{Ending, Outcome, Sense};

pub enum Failure {
    /// The command ends this way, after moving this many bytes.
    Guest(Ending, usize),
    Host(io::Error),
}

impl From<Ending> for Failure {
    fn from(ending: Ending) -> Self {
        Self::Guest(ending, 0)
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Guest(sense.into(), 0)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            // The guest's memory has gone, which is no fault of the host's disk.
            Some(libc::EFAULT) => Ending::Plain(Outcome::TransportFailure).into(),
            _ => Self::Host(error),
        }
    }
}
