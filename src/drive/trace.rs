//! The trace: a live record of a drive's commands, task management functions and state changes.
//!
//! The drive only queues raw events. The reader's thread converts them to [`TraceEntry`] for the library, and from
//! there to [`TraceLine`] for the control protocol, so that no formatting of commands happens under the drive's lock.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use crate::commands::job_context::DriveAccess;
use crate::scsi::{
    CommandResult, Extent, Nexus, Outcome, ScsiStatus, Sense, TaskManagementFunction,
    TaskManagementResponse,
};
use crate::tasks::fault_rules::FaultRule;
use crate::unit::trace::{TRACE_QUEUE_LEN, TimedEvent, TraceEvent};

/// Receives the trace of a drive. [`Drive::trace`] makes a receiver, and dropping the receiver stops its trace.
#[derive(Debug)]
pub struct TraceReceiver {
    events: Receiver<TimedEvent>,
    /// The number of events that did not fit in the queue since the last read.
    lost: Arc<AtomicU64>,
}

/// One entry of the trace. Each `time` is on [the drive's clock](Drive::clock). An entry is displayed as the line that
/// `sassd ctl trace` prints.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TraceEntry {
    /// A command has completed or was aborted.
    #[non_exhaustive]
    Command {
        /// When the command ended.
        time: Duration,
        /// The nexus that sent the command.
        nexus: Nexus,
        /// The name of the command, such as `READ (10)`.
        name: String,
        /// The CDB.
        cdb: Vec<u8>,
        /// The blocks that the CDB addresses, if it addresses any.
        extent: Option<Extent>,
        /// How the command ended.
        outcome: Outcome,
        /// The sense key, ASC and ASCQ, if the command returned sense data.
        sense_code: Option<(u8, u8, u8)>,
        /// The time from the command's arrival to its end.
        latency: Duration,
    },
    /// The drive has processed a task management function.
    #[non_exhaustive]
    TaskManagement {
        /// When the drive processed the function.
        time: Duration,
        /// The nexus that sent the function.
        nexus: Nexus,
        /// The function.
        function: TaskManagementFunction,
        /// The drive's response.
        response: TaskManagementResponse,
    },
    /// The drive's state has changed.
    #[non_exhaustive]
    StateChange {
        /// When the state changed.
        time: Duration,
        /// The change in words, for people to read. The wording may differ between releases.
        description: String,
    },
    /// The receiver's queue was full, so the drive dropped entries.
    #[non_exhaustive]
    Lost {
        /// The number of entries that were dropped.
        count: u64,
    },
}

impl Drive {
    /// Starts a trace, like `sassd ctl trace`. The receiver gets everything that happens after this call. A drive can
    /// have several receivers, and each gets every entry.
    pub fn trace(&self) -> TraceReceiver {
        TraceReceiver::new(self.inner.unit().add_trace_reader())
    }

    /// Answers the `activity` request for this drive, which is SCSI target number `target`.
    pub(crate) fn activity(&self, target: u8) -> ActivityReport {
        let mut manager = self.inner.lock();
        let now = manager.unit.now();
        let ((latencies, errors), faults) =
            (manager.activity.sample(now), manager.fault_rules().into());
        drop(manager);
        ActivityReport {
            drive: target,
            time: now.as_secs_f64(),
            timed_commands: latencies.commands,
            total_latency_us: latencies.total.as_secs_f64() * 1e6,
            longest_latency_us: latencies.longest.as_secs_f64() * 1e6,
            faults,
            errors: errors.into_iter().map(|(time, event)| TraceLine::new(time, event)).collect(),
        }
    }
}

/// The JSON result of the `activity` request, which `sassd top` shows beside the status. docs/control.md describes
/// the fields.
#[derive(Debug, Serialize, Deserialize)]
pub struct ActivityReport {
    pub drive: u8,
    pub time: f64,
    pub timed_commands: u64,
    pub total_latency_us: f64,
    pub longest_latency_us: f64,
    pub faults: Vec<FaultRule>,
    pub errors: Vec<TraceLine>,
}

impl TraceReceiver {
    /// Wraps the queue and the count of lost events that `TraceReaders::add` returns.
    pub(crate) fn new((events, lost): (Receiver<TimedEvent>, Arc<AtomicU64>)) -> Self {
        Self { events, lost }
    }

    /// Removes and returns the entries that have arrived, oldest first. This never waits.
    ///
    /// The receiver holds 8192 entries. When it is full, the drive drops newer entries, and this call then ends its
    /// result with [`TraceEntry::Lost`].
    pub fn take_entries(&self) -> Vec<TraceEntry> {
        self.try_take_entries().unwrap_or_default()
    }

    /// Like [`Self::take_entries`], but returns lines of the control protocol, or `None` once the drive has closed.
    pub(crate) fn take_lines(&self) -> Option<Vec<TraceLine>> {
        Some(self.try_take_entries()?.into_iter().map(TraceLine::from).collect())
    }

    /// Returns `None` if the drive has closed and the queue is empty. A reader never blocks on the queue, so the drive
    /// never pays for waking a thread.
    fn try_take_entries(&self) -> Option<Vec<TraceEntry>> {
        let mut entries = Vec::new();
        while entries.len() < TRACE_QUEUE_LEN {
            match self.events.try_recv() {
                Ok((time, event)) => entries.push(TraceEntry::new(time, event)),
                Err(TryRecvError::Disconnected) if entries.is_empty() => return None,
                Err(_) => break,
            }
        }
        let count = self.lost.swap(0, Ordering::Relaxed);
        entries.extend((count > 0).then_some(TraceEntry::Lost { count }));
        Some(entries)
    }
}

impl TraceEntry {
    fn new(time: Duration, event: TraceEvent) -> Self {
        match event {
            TraceEvent::State(description) => Self::StateChange { time, description },
            TraceEvent::Function { nexus, function, response } => {
                Self::TaskManagement { time, nexus, function, response }
            }
            TraceEvent::Command { nexus, name, cdb, extent, ending, latency } => {
                let (outcome, sense) = match ending {
                    CommandResult::CheckCondition(sense) => {
                        (Outcome::Status(ScsiStatus::CheckCondition), Some(sense))
                    }
                    CommandResult::GoodWithSense(sense) => {
                        (Outcome::Status(ScsiStatus::Good), Some(sense))
                    }
                    CommandResult::WithoutSense(outcome) => (outcome, None),
                };
                Self::Command {
                    time,
                    nexus,
                    name: name.into(),
                    cdb: cdb[..cdb.length()].into(),
                    extent,
                    outcome,
                    sense_code: sense.map(|sense| sense.codes().into()),
                    latency,
                }
            }
        }
    }
}

impl fmt::Display for TraceEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        TraceLine::from(self.clone()).fmt(f)
    }
}

/// A trace entry as JSON in the control protocol. Times are seconds on the drive's clock.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum TraceLine {
    Command {
        time: f64,
        nexus: String,
        command: String,
        cdb: String,
        lba: Option<u64>,
        blocks: Option<u64>,
        status: String,
        sense: Option<String>,
        latency_us: f64,
    },
    TaskManagement {
        time: f64,
        nexus: String,
        function: String,
        tag: Option<u64>,
        response: String,
    },
    State {
        time: f64,
        change: String,
    },
    Lost {
        count: u64,
    },
}

/// Spells the name of an enum variant as SCSI does. For example, `TaskSetFull` becomes `TASK SET FULL`.
fn variant_in_capitals(variant: impl fmt::Debug) -> String {
    let name = format!("{variant:?}");
    let letters = name.chars().take_while(char::is_ascii_alphabetic);
    let spaced =
        letters.flat_map(|letter| letter.is_uppercase().then_some(' ').into_iter().chain([letter]));
    spaced.skip(1).collect::<String>().to_uppercase()
}

impl TraceLine {
    fn new(time: Duration, event: TraceEvent) -> Self {
        TraceEntry::new(time, event).into()
    }
}

impl From<TraceEntry> for TraceLine {
    fn from(entry: TraceEntry) -> Self {
        match entry {
            TraceEntry::Command {
                time,
                nexus,
                name,
                cdb,
                extent,
                outcome,
                sense_code,
                latency,
            } => Self::Command {
                time: time.as_secs_f64(),
                nexus: nexus.to_string(),
                command: name,
                cdb: hex::encode(cdb),
                lba: extent.map(|extent| extent.lba),
                blocks: extent.map(|extent| extent.blocks),
                status: match outcome {
                    Outcome::Status(status) => variant_in_capitals(status),
                    outcome => variant_in_capitals(outcome),
                },
                sense: sense_code.map(|(key, asc, ascq)| Sense::lookup(key, asc, ascq).to_string()),
                latency_us: latency.as_nanos() as f64 / 1e3,
            },
            TraceEntry::TaskManagement { time, nexus, function, response } => {
                Self::TaskManagement {
                    time: time.as_secs_f64(),
                    nexus: nexus.to_string(),
                    function: variant_in_capitals(function),
                    tag: match function {
                        TaskManagementFunction::AbortTask(tag)
                        | TaskManagementFunction::QueryTask(tag) => Some(tag),
                        _ => None,
                    },
                    response: variant_in_capitals(response),
                }
            }
            TraceEntry::StateChange { time, description } => {
                Self::State { time: time.as_secs_f64(), change: description }
            }
            TraceEntry::Lost { count } => Self::Lost { count },
        }
    }
}

impl fmt::Display for TraceLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command { time, nexus, command, cdb, lba, blocks, status, sense, latency_us } => {
                write!(f, "{time:12.6} {nexus:<8} {command}")?;
                match lba.zip(*blocks) {
                    Some((lba, blocks)) => write!(f, " lba {lba}+{blocks}: {status}")?,
                    None => write!(f, " [{cdb}]: {status}")?,
                }
                sense.iter().try_for_each(|sense| write!(f, " {sense}"))?;
                write!(f, " ({latency_us:.0} us)")
            }
            Self::TaskManagement { time, nexus, function, tag, response } => {
                let tag = tag.map(|tag| format!(" tag {tag:#x}")).unwrap_or_default();
                write!(f, "{time:12.6} {nexus:<8} {function}{tag}: {response}")
            }
            Self::State { time, change } => write!(f, "{time:12.6} {:<8} {change}", "drive"),
            Self::Lost { count } => write!(f, "lost {count} lines: the reader is too slow"),
        }
    }
}
