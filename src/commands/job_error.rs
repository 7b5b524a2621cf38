//! The errors of a job. An I/O error on the host machine is kept apart from a SCSI error of the command.

use std::io;

use crate::scsi::{CommandResult, Outcome, Sense};

pub enum JobError {
    /// The command completes with this result, after transferring this many bytes.
    Command(CommandResult, usize),
    /// Reading or writing the image file failed.
    Io(io::Error),
}

impl From<CommandResult> for JobError {
    fn from(ending: CommandResult) -> Self {
        Self::Command(ending, 0)
    }
}

impl From<Sense> for JobError {
    fn from(sense: Sense) -> Self {
        Self::Command(sense.into(), 0)
    }
}

impl From<io::Error> for JobError {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            // EFAULT means that guest memory has become inaccessible. The host machine's disk has not failed.
            Some(libc::EFAULT) => CommandResult::WithoutSense(Outcome::TransportFailure).into(),
            _ => Self::Io(error),
        }
    }
}
