//! A live record of what the drive does. Its reader puts the facts in words.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use crate::commands::worker::Backing;
use crate::scsi::{Ending, Function, Outcome};
use crate::tasks::faults::Rule;
use crate::unit::trace::{TRACE_QUEUE_LEN, TimedEvent, TraceEvent};

/// One reader's end of the trace.
pub struct Tracer {
    events: Receiver<TimedEvent>,
    lost: Arc<AtomicU64>,
}

impl Drive {
    pub(crate) fn trace(&self) -> Tracer {
        let (events, lost) = self.core.unit().add_trace_reader();
        Tracer { events, lost }
    }

    /// That of target `drive`.
    pub(crate) fn activity(&self, drive: u8) -> ActivityReport {
        let mut manager = self.core.lock();
        let now = manager.unit.now();
        let ((latencies, errors), faults) =
            (manager.activity.look(now), manager.fault_rules().into());
        drop(manager);
        ActivityReport {
            drive,
            time: now.as_secs_f64(),
            timed_commands: latencies.commands,
            total_latency_us: latencies.total.as_secs_f64() * 1e6,
            longest_latency_us: latencies.longest.as_secs_f64() * 1e6,
            faults,
            errors: errors.into_iter().map(|(time, event)| Line::new(time, event)).collect(),
        }
    }
}

/// What `top` shows of a drive beyond its status. This type is its JSON.
#[derive(Debug, Serialize, Deserialize)]
pub struct ActivityReport {
    pub drive: u8,
    pub time: f64,
    pub timed_commands: u64,
    pub total_latency_us: f64,
    pub longest_latency_us: f64,
    pub faults: Vec<Rule>,
    pub errors: Vec<Line>,
}

impl Tracer {
    /// The lines so far, or `None` once the drive has closed. It never waits, so that the drive
    /// never has to wake it.
    pub fn drain(&self) -> Option<Vec<Line>> {
        let mut lines = Vec::new();
        while lines.len() < TRACE_QUEUE_LEN {
            match self.events.try_recv() {
                Ok((time, event)) => lines.push(Line::new(time, event)),
                Err(TryRecvError::Disconnected) if lines.is_empty() => return None,
                Err(_) => break,
            }
        }
        let count = self.lost.swap(0, Ordering::Relaxed);
        lines.extend((count > 0).then_some(Line::Lost { count }));
        Some(lines)
    }
}

/// A line of the trace. Times are seconds on the drive's clock.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Line {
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

/// `TaskSetFull` as `TASK SET FULL`.
fn in_words(name: impl fmt::Debug) -> String {
    let name = format!("{name:?}");
    let letters = name.chars().take_while(char::is_ascii_alphabetic);
    let spaced =
        letters.flat_map(|letter| letter.is_uppercase().then_some(' ').into_iter().chain([letter]));
    spaced.skip(1).collect::<String>().to_uppercase()
}

impl Line {
    fn new(time: Duration, event: TraceEvent) -> Self {
        let time = time.as_secs_f64();
        match event {
            TraceEvent::State(change) => Self::State { time, change },
            TraceEvent::Function { nexus, function, response } => Self::TaskManagement {
                time,
                nexus: nexus.to_string(),
                function: in_words(function),
                tag: match function {
                    Function::AbortTask(tag) | Function::QueryTask(tag) => Some(tag),
                    _ => None,
                },
                response: in_words(response),
            },
            TraceEvent::Command { nexus, name, cdb, extent, ending, latency } => {
                let (status, sense) = match ending {
                    Ending::Check(sense) => ("CHECK CONDITION".into(), Some(sense.to_string())),
                    Ending::GoodWith(sense) => ("GOOD".into(), Some(sense.to_string())),
                    Ending::Plain(Outcome::Status(status)) => (in_words(status), None),
                    Ending::Plain(outcome) => (in_words(outcome), None),
                };
                Self::Command {
                    time,
                    nexus: nexus.to_string(),
                    command: name.into(),
                    cdb: hex::encode(&cdb[..cdb.length()]),
                    lba: extent.map(|extent| extent.lba),
                    blocks: extent.map(|extent| extent.blocks),
                    status,
                    sense,
                    latency_us: latency.as_nanos() as f64 / 1e3,
                }
            }
        }
    }
}

impl fmt::Display for Line {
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
