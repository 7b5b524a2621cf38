//! A queueing model of the real drive's timing. In the order of arrival, each command reserves time on every
//! resource that it needs. The command completes when its last reservation ends. All `f64` times are in
//! microseconds.
//!
//! The command overhead and the link rate come from the manual. The other constants are fitted so that the model
//! gives the figures of SSD400S.B §4.5.4. A pair of numbers is a cost: the time for each command, and the time for
//! each 4 KiB.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::set::TaskEntry;
use crate::commands::row::CommandTraits;
use crate::flash;
use crate::scsi::field::to_usize;
use crate::scsi::{Extent, Nexus};
use crate::unit::Unit;
use crate::unit::constants::LINK_BYTES_PER_MICROSECOND;

/// In microseconds.
const COMMAND_OVERHEAD: u32 = 30;
/// This is below the link rate, because the initiator must wait for the drive to ask for the data.
const DATA_OUT_BYTES_PER_MICROSECOND: f64 = 530.0;
/// The controller's cost for a read and for a write. The controller works on one command at a time.
const READ_CONTROL: (f64, f64) = (7.9, 7.2);
const WRITE_CONTROL: (f64, f64) = (0.0, 5.0);
/// After this many random reads, the controller spends [`MAP_FETCH`] on loading a part of its block map.
const READS_PER_FETCH: u32 = 21;
const MAP_FETCH: f64 = 156.0;
/// The cost of finding room in the write buffer for a random write.
const BUFFERING: (f64, f64) = (12.2, 6.0);
/// The cost of the garbage collection that a random write causes.
const GARBAGE_COLLECTION: (f64, f64) = (15.1, 18.5);
/// After this many random writes, the controller does all the garbage collection for them at once.
const BUFFER_ENTRIES: u32 = 59;
/// The flash dies work in groups, and a group reads or programs one page at a time.
const DIE_GROUPS: usize = 5;
const GROUP_READ: (f64, f64) = (49.7, 10.1);
const GROUP_PROGRAM: (f64, f64) = (0.0, 161.0);
/// A read waits at most this long for a group that is programming, and then suspends the programming.
const PROGRAM_SUSPEND: f64 = 160.5;
/// A group's queued programming never exceeds the drive's longest response time (SSD400S.B §4.5.3).
const MAX_PROGRAM_BACKLOG: f64 = 20_000.0;
/// Only this many bytes of a command go through the model of the die groups.
const MAX_MODELLED_BYTES: u64 = 1 << 30;

/// A command is backdated by at most this much, and only within this time after a late response. A longer delay
/// means that the host machine or the initiator has stalled.
const MAX_BACKDATING: Duration = Duration::from_millis(1);

/// The manual's rates include the time that the initiator takes to send its next command. So up to this much of that
/// time counts as part of the command overhead.
const TURNAROUND: Duration = Duration::from_micros(COMMAND_OVERHEAD as u64);

/// A response that may have been sent later than the model says, because the host machine was busy.
struct LateResponse {
    nexus: Nexus,
    /// When the response was sent.
    since: Duration,
    /// How long after its due time the response was sent.
    late: Duration,
    /// The value of [`TimingModel::total_backlog`] when the response was sent.
    total_backlog: Duration,
}

/// A part of the drive that serves one command at a time. The number is the time at which it is next free.
#[derive(Clone, Copy, Default)]
struct Resource(f64);

impl Resource {
    /// Reserves the resource for `time`, starting no earlier than `ready`. Returns when the reservation ends.
    fn reserve(&mut self, ready: f64, time: f64) -> f64 {
        self.0 = self.0.max(ready) + time;
        self.0
    }
}

#[derive(Default)]
pub struct TimingModel {
    controller: Resource,
    /// Each port's link, in two directions: to the drive, and from the drive.
    links: [[Resource; 2]; 2],
    /// For each die group: its reads, which are modelled separately from its programming.
    reading: [Resource; DIE_GROUPS],
    /// Writes go to the groups in round-robin order.
    programming: [Resource; DIE_GROUPS],
    next_group: usize,
    /// The number of random writes in the buffer, and the time that their garbage collection will take.
    buffered: (u32, f64),
    /// With a simulated clock, the host machine takes no time, so no response is late.
    is_simulated: bool,
    /// The byte offsets at which the last read and the last write ended. A command that starts there is sequential.
    last_read_end: u64,
    last_write_end: u64,
    /// The number of random reads since the last fetch of the block map.
    reads_since_fetch: u32,
    /// When the drive will have left its low power condition.
    awake_at: f64,
    /// Oldest first.
    late_responses: VecDeque<LateResponse>,
    last_response: Duration,
    /// The total time spent on sending responses that were already due. No command was accepted during that time.
    total_backlog: Duration,
}

fn cost((per_command, per_unit): (f64, f64), bytes: u64) -> f64 {
    per_command + per_unit * bytes as f64 / 4096.0
}

impl TimingModel {
    pub fn new(is_simulated: bool) -> Self {
        Self { is_simulated, ..Self::default() }
    }

    /// Models a read of this byte range of the medium, and returns when the read completes.
    fn read(&mut self, port: usize, bytes: Range<u64>, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let link_time = len as f64 / LINK_BYTES_PER_MICROSECOND;
        self.reads_since_fetch +=
            u32::from(std::mem::replace(&mut self.last_read_end, bytes.end) != bytes.start);
        if self.reads_since_fetch == READS_PER_FETCH {
            self.controller.reserve(start, MAP_FETCH);
            self.reads_since_fetch = 0;
        }
        let issued = self.controller.reserve(start, cost(READ_CONTROL, len));
        // These extents count bytes, not blocks.
        let read_page = |part: Extent| {
            let group = to_usize(part.lba / flash::PAGE_SIZE) % DIE_GROUPS;
            let free = self.programming[group].0.clamp(issued, issued + PROGRAM_SUSPEND);
            self.reading[group].reserve(free, cost(GROUP_READ, part.blocks))
        };
        let pages = Extent::between(bytes.start, bytes.end).split(flash::PAGE_SIZE);
        let pages_read = pages.map(read_page).fold(issued, f64::max);
        // The link sends the data of whichever command is ready, so a slow group does not delay other commands.
        self.links[port][1].reserve(issued, link_time).max(pages_read + link_time)
    }

    /// Models a write of this byte range of the medium, and returns when the write completes. `sent` is the number of
    /// bytes that cross the link.
    fn write(&mut self, port: usize, bytes: Range<u64>, sent: u64, start: f64) -> f64 {
        let len = bytes.end - bytes.start;
        let received =
            self.links[port][0].reserve(start, sent as f64 / DATA_OUT_BYTES_PER_MICROSECOND);
        let taken = self.controller.reserve(start, cost(WRITE_CONTROL, len)).max(received);
        self.next_group = (self.next_group + 1) % DIE_GROUPS;
        let group = &mut self.programming[self.next_group];
        group.0 = group.reserve(taken, cost(GROUP_PROGRAM, len)).min(taken + MAX_PROGRAM_BACKLOG);
        if std::mem::replace(&mut self.last_write_end, bytes.end) == bytes.start {
            return taken;
        }
        // Only the two ends of a long write fragment the flash.
        let scattered = len.min(4 * flash::PAGE_SIZE);
        self.buffered =
            (self.buffered.0 + 1, self.buffered.1 + cost(GARBAGE_COLLECTION, scattered));
        if self.buffered.0 == BUFFER_ENTRIES {
            self.controller.reserve(taken, std::mem::take(&mut self.buffered).1);
        }
        taken + cost(BUFFERING, scattered)
    }
}

impl TimingModel {
    /// Records that the response to a command, which was due at `due`, has been sent at `now`.
    pub fn on_response(&mut self, nexus: Nexus, due: Duration, now: Duration) {
        self.discard_old_responses(now);
        let previous = std::mem::replace(&mut self.last_response, now);
        if now >= due && !self.is_simulated {
            self.total_backlog += now.saturating_sub(previous.max(due));
            self.late_responses.push_back(LateResponse {
                nexus,
                since: now,
                late: now - due,
                total_backlog: self.total_backlog,
            });
        }
    }

    fn discard_old_responses(&mut self, now: Duration) {
        self.late_responses.drain(
            ..self.late_responses.partition_point(|response| response.since + MAX_BACKDATING < now),
        );
    }

    /// Returns the time at which a command would have arrived if no response had been late. Without this correction,
    /// the host machine's delays would lower the drive's rates.
    ///
    /// The command is late by as much as the previous response to its nexus was. It has then also waited for the
    /// initiator, and for the other late responses to be sent.
    fn backdate(&mut self, nexus: Nexus, now: Duration) -> Duration {
        self.discard_old_responses(now);
        let response = self
            .late_responses
            .iter()
            .position(|response| response.nexus == nexus)
            .and_then(|index| self.late_responses.remove(index));
        let correction = response.map_or(Duration::ZERO, |response| {
            response.late
                + (now - response.since)
                    .min(self.total_backlog - response.total_backlog + TURNAROUND)
        });
        now.saturating_sub(correction.min(MAX_BACKDATING))
    }

    /// Returns when the real drive would complete a command that reaches it at `start`.
    pub fn completion_time(&mut self, unit: &Unit, entry: &TaskEntry, start: Duration) -> Duration {
        let start = if start == unit.now() { self.backdate(entry.nexus, start) } else { start };
        let usable = unit.not_ready_sense().is_none();
        let extent = entry.extent.filter(|extent| usable && extent.end() <= unit.medium().blocks());
        let bytes = extent.map(|extent| unit.medium().bytes_of(extent));
        let recovery = f64::from(unit.power().condition().recovery_millis()) * 1e3;

        let mut time = start.as_secs_f64() * 1e6 + f64::from(COMMAND_OVERHEAD);
        if usable && entry.is(CommandTraits::MEDIA) {
            if recovery > 0.0 && self.awake_at < time {
                self.awake_at = time + recovery;
            }
            time = time.max(self.awake_at);
        }
        let port = entry.nexus.port() as usize;
        let end = match bytes {
            Some(bytes) if entry.is(CommandTraits::WRITES) => {
                let bytes = bytes.start..bytes.end.min(bytes.start + MAX_MODELLED_BYTES);
                // The data of other commands, such as the one block of WRITE SAME, takes no time on the link.
                let sent =
                    if entry.is(CommandTraits::MOVES_BLOCKS) { bytes.end - bytes.start } else { 0 };
                self.write(port, bytes, sent, time)
            }
            Some(bytes) if entry.is(CommandTraits::READS | CommandTraits::VERIFIES) => {
                let rest = (bytes.end - bytes.start).saturating_sub(MAX_MODELLED_BYTES);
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
    fn a_command_is_backdated_by_a_late_response_and_by_at_most_the_overhead_for_its_initiator() {
        let micros = Duration::from_micros;
        // A response is due at 100. Each case has the time when the response is sent, the time when the next command
        // arrives, and the time to which that command is backdated.
        for (sent_at, arrived, backdated) in
            [(100, 112, 100), (140, 160, 100), (100, 200, 170), (140, 200, 130), (140, 2000, 2000)]
        {
            let (mut timing, nexus) = (TimingModel::new(false), Nexus::default());
            timing.on_response(nexus, micros(100), micros(sent_at));
            assert_eq!(timing.backdate(nexus, micros(arrived)), micros(backdated));
            assert_eq!(timing.backdate(nexus, micros(arrived)), micros(arrived));
        }
    }
}
