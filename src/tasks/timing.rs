//! The real drive's timing, as a queueing model. A command books time on each resource that it
//! needs, in the order of arrival, and ends when the last is done with it.
//!
//! The overhead and the link rate are the manual's. The other constants are fitted, so that the
//! figures of SSD400S.B §4.5.4 come out of the queueing.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::set::Entry;
use crate::commands::row::Traits;
use crate::flash;
use crate::scsi::field::size;
use crate::scsi::{Extent, Nexus};
use crate::unit::Unit;
use crate::unit::constants::LINK_BYTES_PER_MICROSECOND;

/// Microseconds throughout.
const COMMAND_OVERHEAD: u32 = 30;
/// Towards the drive, the data also waits to be asked for.
const INWARD_BYTES_PER_MICROSECOND: f64 = 530.0;
/// The controller works on one command at a time: a part for each, and a part for each 4 KiB.
const READ_CONTROL: (f64, f64) = (7.9, 7.2);
const WRITE_CONTROL: (f64, f64) = (0.0, 5.0);
/// One random read in this many has the controller fetch a part of its map first, which takes this long.
const READS_PER_FETCH: u32 = 21;
const MAP_FETCH: f64 = 156.0;
/// A random write takes this to find room in the write buffer, and leaves this much garbage to collect.
const BUFFERING: (f64, f64) = (12.2, 6.0);
const COLLECTION: (f64, f64) = (15.1, 18.5);
/// The controller collects it all at once, whenever the buffer has taken this many such writes.
const BUFFER_ENTRIES: u32 = 59;
/// The dies work in gangs, and a gang reads or programs one page at a time.
const GANGS: usize = 5;
const GANG_READ: (f64, f64) = (49.7, 10.1);
const GANG_PROGRAM: (f64, f64) = (0.0, 161.0);
/// A read waits this long for a gang that is programming, and then suspends it.
const SUSPEND: f64 = 160.5;
/// No gang falls further behind than the longest response time (SSD400S.B §4.5.3).
const BACKLOG: f64 = 20_000.0;
/// The model follows this many bytes of a command through the gangs.
const FOLLOWED: u64 = 1 << 30;

/// Lateness is made up for up to this much, and this long after the answer. More is a host that has stalled.
const MAX_DEBT: Duration = Duration::from_millis(1);

/// The manual's rates include the time that the host takes to send its next command, so that counts
/// towards the command overhead.
const TURNAROUND: Duration = Duration::from_micros(COMMAND_OVERHEAD as u64);

/// An answer, which may have left later than the model says because the host had its own work to do first.
struct Debt {
    nexus: Nexus,
    since: Duration,
    late: Duration,
    /// What `behind` was at that time.
    behind: Duration,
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
    reading: [Server; GANGS],
    /// The gangs take written pages in turn.
    programming: [Server; GANGS],
    next_gang: usize,
    /// The random writes in the buffer, and the collecting that they have made due.
    buffered: (u32, f64),
    /// By a simulated clock the host takes no time.
    is_simulated: bool,
    /// Where the last read ended, and the last write.
    read_stream: u64,
    write_stream: u64,
    /// The random reads since the last fetch of the map.
    unfetched: u32,
    /// When the drive will have left its low power condition.
    awake: f64,
    /// Oldest first.
    debts: VecDeque<Debt>,
    last_answer: Duration,
    /// All the time that has gone on answers that were due already, during which no command was taken.
    behind: Duration,
}

fn cost((each, per_unit): (f64, f64), bytes: u64) -> f64 {
    each + per_unit * bytes as f64 / 4096.0
}

impl Timing {
    pub fn new(is_simulated: bool) -> Self {
        Self { is_simulated, ..Self::default() }
    }

    fn read(&mut self, port: usize, bytes: Range<u64>, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let link_time = len as f64 / LINK_BYTES_PER_MICROSECOND;
        self.unfetched +=
            u32::from(std::mem::replace(&mut self.read_stream, bytes.end) != bytes.start);
        if self.unfetched == READS_PER_FETCH {
            self.controller.book(start, MAP_FETCH);
            self.unfetched = 0;
        }
        let issued = self.controller.book(start, cost(READ_CONTROL, len));
        let sense = |part: Extent| {
            let gang = size(part.lba / flash::PAGE_SIZE) % GANGS;
            let free = self.programming[gang].0.clamp(issued, issued + SUSPEND);
            self.reading[gang].book(free, cost(GANG_READ, part.blocks))
        };
        let pages = Extent::between(bytes.start, bytes.end).split(flash::PAGE_SIZE);
        let sensed = pages.map(sense).fold(issued, f64::max);
        // The link sends whichever command is ready, so a slow gang holds up no other.
        self.links[port][1].book(issued, link_time).max(sensed + link_time)
    }

    fn write(&mut self, port: usize, bytes: Range<u64>, sent: u64, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let received = self.links[port][0].book(start, sent as f64 / INWARD_BYTES_PER_MICROSECOND);
        let taken = self.controller.book(start, cost(WRITE_CONTROL, len)).max(received);
        self.next_gang = (self.next_gang + 1) % GANGS;
        let gang = &mut self.programming[self.next_gang];
        gang.0 = gang.book(taken, cost(GANG_PROGRAM, len)).min(taken + BACKLOG);
        if std::mem::replace(&mut self.write_stream, bytes.end) == bytes.start {
            return taken;
        }
        // Only the ends of a long write scatter the flash.
        let scattered = len.min(4 * flash::PAGE_SIZE);
        self.buffered = (self.buffered.0 + 1, self.buffered.1 + cost(COLLECTION, scattered));
        if self.buffered.0 == BUFFER_ENTRIES {
            self.controller.book(taken, std::mem::take(&mut self.buffered).1);
        }
        taken + cost(BUFFERING, scattered)
    }
}

impl Timing {
    /// Hears that a command which was due at `due` has been answered.
    pub fn on_answer(&mut self, nexus: Nexus, due: Duration, now: Duration) {
        self.forget_old_debts(now);
        let previous = std::mem::replace(&mut self.last_answer, now);
        if now >= due && !self.is_simulated {
            self.behind += now.saturating_sub(previous.max(due));
            self.debts.push_back(Debt { nexus, since: now, late: now - due, behind: self.behind });
        }
    }

    fn forget_old_debts(&mut self, now: Duration) {
        self.debts.drain(..self.debts.partition_point(|debt| debt.since + MAX_DEBT < now));
    }

    /// The command that follows an answer would have come sooner by as much as that was late, and has since
    /// waited for the host and for other late answers. It counts as if none of this had happened.
    fn backdate(&mut self, nexus: Nexus, now: Duration) -> Duration {
        self.forget_old_debts(now);
        let debt = self
            .debts
            .iter()
            .position(|debt| debt.nexus == nexus)
            .and_then(|at| self.debts.remove(at));
        let owed = debt.map_or(Duration::ZERO, |debt| {
            debt.late + (now - debt.since).min(self.behind - debt.behind + TURNAROUND)
        });
        now.saturating_sub(owed.min(MAX_DEBT))
    }

    /// When the real drive would answer a command that reaches it at `start`.
    pub fn modelled_end(&mut self, unit: &Unit, entry: &Entry, start: Duration) -> Duration {
        let start = if start == unit.now() { self.backdate(entry.nexus, start) } else { start };
        let usable = unit.not_ready_sense().is_none();
        let extent = entry.extent.filter(|extent| usable && extent.end() <= unit.medium().blocks());
        let bytes = extent.map(|extent| unit.medium().bytes_of(extent));
        let recovery = f64::from(unit.power().condition().recovery_millis()) * 1e3;

        let mut time = start.as_secs_f64() * 1e6 + f64::from(COMMAND_OVERHEAD);
        if usable && entry.is(Traits::MEDIA) {
            if recovery > 0.0 && self.awake < time {
                self.awake = time + recovery;
            }
            time = time.max(self.awake);
        }
        let port = entry.nexus.port() as usize;
        let end = match bytes {
            Some(bytes) if entry.is(Traits::WRITES) => {
                let bytes = bytes.start..bytes.end.min(bytes.start + FOLLOWED);
                // WRITE SAME sends one block.
                let sent = if entry.is(Traits::MOVES_BLOCKS) { bytes.end - bytes.start } else { 0 };
                self.write(port, bytes, sent, time)
            }
            Some(bytes) if entry.is(Traits::READS | Traits::VERIFIES) => {
                let rest = (bytes.end - bytes.start).saturating_sub(FOLLOWED);
                self.read(port, bytes.start..bytes.end - rest, time)
                    + rest as f64 / LINK_BYTES_PER_MICROSECOND
            }
            _ => time,
        };
        Duration::from_secs_f64(end / 1e6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_backdated_by_a_late_answer_and_by_at_most_the_overhead_for_its_host() {
        let micros = Duration::from_micros;
        // An answer is due at 100. When it leaves, when the next command comes, and when that counts as come.
        for (left, came, counted) in
            [(100, 112, 100), (140, 160, 100), (100, 200, 170), (140, 200, 130), (140, 2000, 2000)]
        {
            let (mut timing, nexus) = (Timing::new(false), Nexus::default());
            timing.on_answer(nexus, micros(100), micros(left));
            assert_eq!(timing.backdate(nexus, micros(came)), micros(counted));
            assert_eq!(timing.backdate(nexus, micros(came)), micros(came));
        }
    }
}
