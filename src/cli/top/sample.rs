//! Asking the server how its drives stand, and working out their rates.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use crate::cli::ctl::parse_response;
use crate::drive::{ActivityReport, Report};
use crate::error::Result;
use crate::server::ControlClient;
use crate::server::protocol::{ControlMessage, ControlRequest};

pub const INTERVAL: Duration = Duration::from_secs(1);
/// As many as a wide terminal has columns.
const HISTORY: usize = 300;

/// For each second between two samples.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub reads: f64,
    pub writes: f64,
    pub bytes: f64,
    /// The mean, if any command was timed.
    pub latency_us: Option<f64>,
}

pub struct DriveSample {
    pub report: Report,
    pub activity: ActivityReport,
    pub rates: Rates,
    /// The commands in each interval, newest first.
    pub history: VecDeque<u64>,
}

pub struct Sample {
    pub taken: Instant,
    pub drives: Vec<DriveSample>,
}

impl Sample {
    pub fn take(client: &mut ControlClient) -> Result<Self> {
        let mut ask = |request| {
            client
                .request(&ControlMessage { drive: None, request })
                .map(|mut result| result["drives"].take())
        };
        let mut activities: Vec<ActivityReport> =
            parse_response(ask(ControlRequest::Activity {})?)?;
        let reports: Vec<Report> = parse_response(ask(ControlRequest::Status {})?)?;
        let drive = |report: Report| {
            let at = activities.iter().position(|activity| activity.drive == report.drive)?;
            Some(DriveSample {
                report,
                activity: activities.swap_remove(at),
                rates: Rates::default(),
                history: VecDeque::new(),
            })
        };
        Ok(Self { taken: Instant::now(), drives: reports.into_iter().filter_map(drive).collect() })
    }

    /// Works out what has happened since an earlier sample.
    pub fn follow(&mut self, earlier: Self) {
        let seconds = (self.taken - earlier.taken).as_secs_f64();
        for old in earlier.drives {
            let is_same = |new: &&mut DriveSample| {
                (new.report.drive, &new.report.info.image)
                    == (old.report.drive, &old.report.info.image)
            };
            let Some(new) = self.drives.iter_mut().find(is_same) else { continue };
            let [now, before] = [new.report.counters, old.report.counters];
            let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
            let timed = new.activity.timed_commands.saturating_sub(old.activity.timed_commands);
            new.rates = Rates {
                reads: rate(now.reads, before.reads),
                writes: rate(now.writes, before.writes),
                bytes: rate(now.bytes_read, before.bytes_read)
                    + rate(now.bytes_written, before.bytes_written),
                latency_us: (timed > 0).then(|| {
                    (new.activity.total_latency_us - old.activity.total_latency_us) / timed as f64
                }),
            };
            new.history = old.history;
            new.history.push_front(now.commands.saturating_sub(before.commands));
            new.history.truncate(HISTORY);
        }
    }
}

/// Samples come from a thread, so that a server which hangs leaves the keys working. One that has gone is
/// looked for again.
pub fn watch(directory: &Path, client: ControlClient) -> Receiver<Result<Sample>> {
    let ((sender, samples), directory, mut client) =
        (sync_channel(1), PathBuf::from(directory), Some(client));
    let mut take = move || {
        let mut connected = client.take().map_or_else(|| ControlClient::connect(&directory), Ok)?;
        Sample::take(&mut connected).inspect(|_| client = Some(connected))
    };
    std::thread::spawn(move || {
        std::thread::sleep(INTERVAL);
        while sender.send(take()).is_ok() {
            std::thread::sleep(INTERVAL);
        }
    });
    samples
}
