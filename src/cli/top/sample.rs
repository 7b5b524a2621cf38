//! Samples the drives' status and counters through the control socket, and computes rates from them.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use crate::cli::ctl::parse_response;
use crate::drive::{ActivityReport, DriveReport};
use crate::error::Result;
use crate::server::ControlClient;
use crate::server::protocol::{ControlMessage, ControlRequest};

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// The number of samples in the sparkline: one for each column of a wide terminal.
const HISTORY_LEN: usize = 300;

/// Averages per second, over the time between two samples.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub reads: f64,
    pub writes: f64,
    /// Read and written together.
    pub bytes: f64,
    /// The mean latency in microseconds, or `None` if no command was timed.
    pub latency_us: Option<f64>,
}

pub struct DriveSample {
    pub report: DriveReport,
    pub activity: ActivityReport,
    pub rates: Rates,
    /// The number of commands in each sample interval, newest first.
    pub history: VecDeque<u64>,
}

/// The state of all drives at one moment.
pub struct Sample {
    pub taken_at: Instant,
    pub drives: Vec<DriveSample>,
}

impl Sample {
    pub fn take(client: &mut ControlClient) -> Result<Self> {
        let mut request_drives = |request| {
            client
                .request(&ControlMessage { drive: None, request })
                .map(|mut result| result["drives"].take())
        };
        let mut activities: Vec<ActivityReport> =
            parse_response(request_drives(ControlRequest::Activity {})?)?;
        let reports: Vec<DriveReport> = parse_response(request_drives(ControlRequest::Status {})?)?;
        let drive = |report: DriveReport| {
            let index = activities.iter().position(|activity| activity.drive == report.drive)?;
            Some(DriveSample {
                report,
                activity: activities.swap_remove(index),
                rates: Rates::default(),
                history: VecDeque::new(),
            })
        };
        Ok(Self {
            taken_at: Instant::now(),
            drives: reports.into_iter().filter_map(drive).collect(),
        })
    }

    /// Computes each drive's rates and extends its history, by comparison with the previous sample.
    pub fn compute_rates(&mut self, earlier: Self) {
        let seconds = (self.taken_at - earlier.taken_at).as_secs_f64();
        for old in earlier.drives {
            let is_same_drive = |new: &&mut DriveSample| {
                (new.report.drive, &new.report.info.image)
                    == (old.report.drive, &old.report.info.image)
            };
            let Some(new) = self.drives.iter_mut().find(is_same_drive) else { continue };
            let [now, before] = [new.report.counters, old.report.counters];
            let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
            let timed_commands =
                new.activity.timed_commands.saturating_sub(old.activity.timed_commands);
            new.rates = Rates {
                reads: rate(now.reads, before.reads),
                writes: rate(now.writes, before.writes),
                bytes: rate(now.bytes_read, before.bytes_read)
                    + rate(now.bytes_written, before.bytes_written),
                latency_us: (timed_commands > 0).then(|| {
                    (new.activity.total_latency_us - old.activity.total_latency_us)
                        / timed_commands as f64
                }),
            };
            new.history = old.history;
            new.history.push_front(now.commands.saturating_sub(before.commands));
            new.history.truncate(HISTORY_LEN);
        }
    }
}

/// Starts a thread that takes a sample in each interval, so that the keys still work if the server hangs. After an
/// error, the thread reconnects for the next sample.
pub fn spawn_sampler(directory: &Path, client: ControlClient) -> Receiver<Result<Sample>> {
    let ((sender, samples), directory, mut client) =
        (sync_channel(1), PathBuf::from(directory), Some(client));
    let mut take_sample = move || {
        let mut connected = client.take().map_or_else(|| ControlClient::connect(&directory), Ok)?;
        Sample::take(&mut connected).inspect(|_| client = Some(connected))
    };
    std::thread::spawn(move || {
        std::thread::sleep(SAMPLE_INTERVAL);
        while sender.send(take_sample()).is_ok() {
            std::thread::sleep(SAMPLE_INTERVAL);
        }
    });
    samples
}
