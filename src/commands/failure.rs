//! The errors of a job. An I/O error on the host machine is kept apart from a SCSI error of the command.

use std::io;

use crate::scsi::{Ending, Outcome, Sense};

pub enum Failure {
    /// The command completes with this result, after transferring this many bytes.
    Guest(Ending, usize),
    /// Reading or writing the image file failed.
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
            // EFAULT means that guest memory has become inaccessible. The host machine's disk has not failed.
            Some(libc::EFAULT) => Ending::Plain(Outcome::TransportFailure).into(),
            _ => Self::Host(error),
        }
    }
}
