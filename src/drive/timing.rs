//! The real drive's timing, as a queueing model. A command books time on each resource that it
//! needs, in the order of arrival, and ends when the last is done with it.
//!
//! The overhead and the link rate are the manual's. The other constants are fitted, so that the
//! figures of SSD400S.B §4.5.4 come out of the queueing.

use std::time::Duration;

use super::commands::Traits;
use super::task_set::Entry;
use super::unit::Unit;
use crate::flash::{self, mix};

/// Microseconds throughout.
const COMMAND_OVERHEAD: f64 = 30.0;
/// 6 Gb/s is 600 bytes in a microsecond, less the frames around the data.
const LINK_BYTES_PER_MICROSECOND: f64 = 560.0;
/// The controller works on one command at a time: a part for each, and a part for each 4 KiB.
const READ_CONTROL: (f64, f64) = (15.5, 6.3);
const WRITE_CONTROL: (f64, f64) = (15.0, 6.8);
/// A random write also has the controller move other data, for each 4 KiB, after it has answered.
const COLLECTION: (f64, f64) = (5.5, 12.5);
const DIES: usize = 16;
/// A die senses a page, and then sends each 4 KiB of it over its channel.
const DIE_READ: (f64, f64) = (62.0, 4.0);
const DIE_PROGRAM: f64 = 100.0;
/// The write buffer has banks, by address. A write ends once its bank has taken it.
const BANKS: usize = 2;
const BANK_WRITE: (f64, f64) = (22.0, 12.0);
/// A write waits while its die is more than this far behind.
const BUFFER_DEPTH: f64 = 2000.0;

/// How long the link takes over that many bytes.
pub fn read_time(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / LINK_BYTES_PER_MICROSECOND / 1e6)
}

/// Something that serves one command at a time: when it is next free.
#[derive(Clone, Copy, Default)]
struct Server(f64);

impl Server {
    fn book(&mut self, ready: f64, time: f64) -> f64 {
        self.0 = self.0.max(ready) + time;
        self.0
    }
}

#[derive(Default)]
pub struct Timing {
    controller: Server,
    /// Each port's link, towards the drive and away from it.
    links: [[Server; 2]; 2],
    dies: [Server; DIES],
    banks: [Server; BANKS],
    /// The dies take written pages in turn, and reads suspend their programming.
    programming: [Server; DIES],
    next_die: usize,
    /// Where the last write ended.
    stream: u64,
    /// When the drive will have left its low power condition.
    awake: f64,
}

fn cost((each, per_unit): (f64, f64), bytes: u64) -> f64 {
    each + per_unit * bytes as f64 / 4096.0
}

fn pick(count: usize, page: u64) -> usize {
    crate::scsi::field::size(mix(0, page) % count as u64)
}

/// Each flash page in a range of bytes, with how many of the bytes it holds.
fn pages(bytes: std::ops::Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let all = crate::scsi::Extent::between(bytes.start, bytes.end);
    all.split(flash::PAGE).map(|part| (part.lba / flash::PAGE, part.blocks))
}

impl Timing {
    fn read(&mut self, port: usize, bytes: std::ops::Range<u64>, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let link_time = len as f64 / LINK_BYTES_PER_MICROSECOND;
        let issued = self.controller.book(start, cost(READ_CONTROL, len));
        let sense = |(page, part)| self.dies[pick(DIES, page)].book(issued, cost(DIE_READ, part));
        let sensed = pages(bytes).map(sense).fold(issued, f64::max);
        // The link sends whichever command is ready, so a slow die holds up no other.
        self.links[port][1].book(issued, link_time).max(sensed + link_time)
    }

    fn write(&mut self, port: usize, bytes: std::ops::Range<u64>, sent: u64, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let sequential = std::mem::replace(&mut self.stream, bytes.end) == bytes.start;
        let received = self.links[port][0].book(start, sent as f64 / LINK_BYTES_PER_MICROSECOND);
        let mut taken = self.controller.book(received, cost(WRITE_CONTROL, len));
        if !sequential {
            let scattered = len.min(4 * flash::PAGE);
            self.controller.book(taken, cost(COLLECTION, scattered));
            let bank = &mut self.banks[pick(BANKS, bytes.start / flash::PAGE)];
            taken = bank.book(taken, cost(BANK_WRITE, scattered));
        }
        let program = |_| {
            self.next_die = (self.next_die + 1) % DIES;
            self.programming[self.next_die].book(taken, DIE_PROGRAM) - BUFFER_DEPTH
        };
        pages(bytes).map(program).fold(taken, f64::max)
    }
}

impl Unit {
    /// When the real drive would answer a command that reaches it at `start`.
    pub fn modelled_end(&mut self, entry: &Entry, start: Duration) -> Duration {
        let usable = self.not_ready().is_none();
        let extent = entry.extent.filter(|extent| usable && extent.end() <= self.blocks());
        let bytes = extent.map(|extent| self.bytes_of(extent));
        let recovery = f64::from(self.power.condition.recovery_millis()) * 1e3;
        let Some(timing) = &mut self.timing else { return start };

        let mut time = start.as_secs_f64() * 1e6 + COMMAND_OVERHEAD;
        if usable && entry.is(Traits::MEDIA) {
            if recovery > 0.0 && timing.awake < time {
                timing.awake = time + recovery;
            }
            time = time.max(timing.awake);
        }
        let port = entry.nexus.port() as usize;
        let end = match bytes {
            Some(bytes) if entry.is(Traits::WRITES) => {
                // WRITE SAME sends one block, and the model follows its first gibibyte.
                let bytes = bytes.start..bytes.end.min(bytes.start + (1 << 30));
                let sent = if entry.is(Traits::MOVES_BLOCKS) { bytes.end - bytes.start } else { 0 };
                timing.write(port, bytes, sent, time)
            }
            Some(bytes)
                if entry.is(Traits::READS | Traits::VERIFIES)
                    && bytes.end - bytes.start <= 1 << 30 =>
            {
                timing.read(port, bytes, time)
            }
            _ => time,
        };
        Duration::from_secs_f64(end / 1e6)
    }
}
