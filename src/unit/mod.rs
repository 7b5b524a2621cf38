//! The logical unit, which owns the state machines and connects them.
//!
//! Code outside this module can read a state machine, but changes state only through the methods of [`Unit`]. The
//! unit has no access to tasks, threads or the image, so it queues an [`Action`] for any work that needs them.

mod accessors;
pub mod action;
mod alua;
mod attention;
mod buffers;
pub mod cache;
pub mod constants;
mod copy;
mod counters;
pub mod defects;
mod duration_limit;
mod erasure;
mod health;
mod initiators;
pub mod inject;
pub mod loaded;
mod logs;
mod microcode;
mod mode;
mod port;
mod power;
mod provisioning;
mod readiness;
pub mod recovery;
mod reservation;
mod reset;
pub mod saved;
mod saving;
mod scan;
mod self_test;
pub mod settings;
pub mod timers;
pub mod trace;
pub mod tracked;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use crate::flash::Flash;
use crate::profile::definition::Profile;
use crate::profile::limits::Limits;
use crate::profile::quirks::Quirks;
use crate::scsi::{CommandResult, Extent, Sense, SenseData, TaskId, sense};
use crate::state::alua::Alua;
use crate::state::attention::UnitAttentions;
use crate::state::buffers::Buffers;
use crate::state::cache::VolatileCache;
use crate::state::copy::Copies;
use crate::state::defects::MediaDefects;
use crate::state::diagnostic::Diagnostics;
use crate::state::exception::Exceptions;
use crate::state::health::HealthMonitor;
use crate::state::medium::Medium;
use crate::state::microcode::MicrocodeState;
use crate::state::mode::ModePages;
use crate::state::port::Ports;
use crate::state::power::Power;
use crate::state::read_cache::ReadCache;
use crate::state::readiness::{Readiness, StartTimes};
use crate::state::removal::RemovalPrevention;
use crate::state::reservation::Reservations;
use crate::state::scan::Scan;
use crate::state::self_test::SelfTests;
use crate::state::statistics::Statistics;
use crate::state::threshold::Thresholds;
use crate::state::timestamp::Timestamp;
use crate::state::unflushed::UnflushedWrites;
use crate::state::xor::XorResults;
use action::Action;
use constants::START_TIMES;
use loaded::LoadedState;
use saved::SavedState;
use settings::ModeSettings;
use trace::{TimedEvent, TraceEvent, TraceReaders};
use tracked::{ChangeTracker, Tracked};

/// Counts of commands and bytes since the drive was opened.
// The field names are also JSON keys of `sassd ctl status`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct CommandCounters {
    /// The commands that the drive has received.
    pub commands: u64,
    /// The operations that have read blocks.
    pub reads: u64,
    /// The operations that have written blocks.
    pub writes: u64,
    /// The bytes of user data that were read.
    pub bytes_read: u64,
    /// The bytes of user data that were written.
    pub bytes_written: u64,
    /// The commands that completed with CHECK CONDITION.
    pub check_conditions: u64,
    /// The commands that completed with RESERVATION CONFLICT.
    pub reservation_conflicts: u64,
    /// The commands that were aborted.
    pub aborted: u64,
}

/// All the SCSI state of one drive.
///
/// A field that a deadline depends on is [`Tracked`], so that the timers notice each change to it. The code for
/// resets, timers and saving names every field, so the compiler shows each place that must handle a new field.
pub struct Unit {
    profile: Arc<Profile>,
    /// The persistent state that no state machine owns.
    persistent: SavedState,
    medium: Tracked<Medium>,
    flash: Flash,
    defects: MediaDefects,
    mode: Tracked<ModePages<ModeSettings>>,
    reservations: Reservations,

    attentions: Tracked<UnitAttentions>,
    ports: Tracked<Ports>,
    diagnostics: Diagnostics,
    readiness: Tracked<Readiness>,
    power: Tracked<Power>,
    self_tests: Tracked<SelfTests>,
    scan: Tracked<Scan>,
    health: Tracked<HealthMonitor>,
    exceptions: Tracked<Exceptions>,
    microcode: MicrocodeState,
    cache: VolatileCache,
    unflushed: UnflushedWrites,
    buffers: Buffers,
    timestamp: Timestamp,
    alua: Alua,
    /// The name of each named initiator, by host number.
    initiator_names: BTreeMap<u8, String>,
    copies: Copies,
    thresholds: Thresholds,
    statistics: Statistics,
    xor: XorResults,
    removal: RemovalPrevention,
    read_cache: ReadCache,

    /// Operations take as long as on the real drive.
    drive_timing: bool,
    random: fastrand::Rng,
    counters: CommandCounters,
    trace_readers: TraceReaders,

    /// The time on the drive's clock, which a tester can advance. Every deadline in the unit uses this clock.
    now: Duration,
    /// When the drive was last busy. The idle timers count from here. Polling commands do not count.
    idle_since: Duration,
    /// Records any change to a [`Tracked`] field.
    change_tracker: ChangeTracker,
    /// The moment up to which the power-on time has been counted.
    counted_until: Duration,
    /// The time of the oldest change that waits for the periodic save.
    unsaved_since: Tracked<Option<Duration>>,
    /// The next full save must include the flash model.
    flash_unsaved: bool,
    /// I/O on the image has failed, and no write has succeeded since. The error has been logged.
    image_failing: bool,
    /// A write has cleared a media defect that the image still lists, so no write may return GOOD without a save.
    defect_save_failed: bool,
    /// A command has failed to save its change.
    change_save_failed: bool,
    actions: VecDeque<Action>,
}

impl Unit {
    /// Creates a unit whose power is off.
    pub fn new(loaded: LoadedState, drive_timing: bool, seed: u64) -> Self {
        let change_tracker = ChangeTracker::default();
        Self {
            profile: loaded.persistent.identity.profile().clone(),
            persistent: loaded.persistent,
            flash: loaded.flash,
            medium: change_tracker.track(loaded.medium),
            defects: loaded.defects,
            mode: change_tracker.track(loaded.mode),
            reservations: loaded.reservations,
            microcode: loaded.microcode,
            alua: loaded.alua,
            health: change_tracker.track(loaded.health),
            self_tests: change_tracker.track(loaded.self_tests),
            scan: change_tracker.track(loaded.scan),
            attentions: change_tracker.track(UnitAttentions::default()),
            ports: change_tracker.track(Ports::default()),
            diagnostics: Diagnostics::default(),
            readiness: change_tracker.track(Readiness::new(if drive_timing {
                START_TIMES
            } else {
                StartTimes::default()
            })),
            power: change_tracker.track(Power::default()),
            exceptions: change_tracker.track(Exceptions::default()),
            cache: VolatileCache::default(),
            unflushed: UnflushedWrites::default(),
            buffers: Buffers::default(),
            timestamp: Timestamp::default(),
            initiator_names: BTreeMap::new(),
            copies: Copies::default(),
            thresholds: Thresholds::default(),
            statistics: Statistics::default(),
            xor: XorResults::default(),
            removal: RemovalPrevention::default(),
            read_cache: ReadCache::default(),
            random: fastrand::Rng::with_seed(seed),
            counters: CommandCounters::default(),
            trace_readers: TraceReaders::default(),
            now: Duration::ZERO,
            idle_since: Duration::ZERO,
            counted_until: Duration::ZERO,
            unsaved_since: change_tracker.track(None),
            flash_unsaved: false,
            image_failing: false,
            defect_save_failed: false,
            change_save_failed: false,
            change_tracker,
            drive_timing,
            actions: VecDeque::new(),
        }
    }

    pub fn has_quirk(&self, quirk: Quirks) -> bool {
        self.profile.quirks.contains(quirk)
    }

    /// Fails if the drive is write-protected, or is read-only because it has no spare blocks.
    #[inline]
    pub fn check_writable(&self) -> Result<(), Sense> {
        if self.mode.settings().write_protect {
            Err(sense::SOFTWARE_WRITE_PROTECTED)
        } else if self.flash.is_out_of_spares() {
            Err(self.profile.out_of_spares)
        } else {
            Ok(())
        }
    }

    /// The base-2 logarithm of the number of logical blocks in a physical block.
    pub fn physical_exponent(&self) -> u8 {
        self.persistent.identity.physical_exponent(self.medium.format().block_length)
    }

    /// The logical blocks of the physical block that contains `lba`.
    pub fn physical_block(&self, lba: u64) -> Extent {
        let blocks = 1 << self.physical_exponent();
        let before = (lba + blocks - u64::from(self.profile.lowest_aligned_lba) % blocks) % blocks;
        Extent::between(
            lba.saturating_sub(before),
            (lba + blocks - before).min(self.medium.blocks()),
        )
    }

    /// LOWEST ALIGNED LOGICAL BLOCK ADDRESS. The profile gives the value for its own block length, so for another
    /// block length the value is reduced to fit in a physical block.
    pub fn lowest_aligned_lba(&self) -> u16 {
        match self.medium.format().block_length == self.profile.block_length {
            true => self.profile.lowest_aligned_lba,
            false => self.profile.lowest_aligned_lba % (1 << self.physical_exponent().min(15)),
        }
    }

    /// The profile's limits, for the current block length.
    pub fn limits(&self) -> Limits {
        self.profile.limits.for_block_length(self.medium.format().block_length)
    }

    /// Sense data in the format that D_SENSE selects.
    pub fn encode_sense(&self, sense: Sense) -> SenseData {
        // These unit attentions may announce a change of D_SENSE itself, so they always use the fixed format (SPC-6
        // 4.4.1).
        let fixed = matches!(sense.codes(), [0x6, 0x29, _] | [0x6, 0x2a, 0x01]);
        if self.mode.settings().descriptor_sense && !fixed {
            sense.to_descriptor_format()
        } else {
            sense.to_fixed_format()
        }
    }

    /// Writes a change of state to the debug log and to the trace.
    pub fn log_event(&mut self, what: fmt::Arguments) {
        log::debug!("drive {}: {what}", self.persistent.identity.serial.escape_debug());
        self.trace_readers.send(self.now, || TraceEvent::State(what.to_string()));
    }

    /// Sends an event to the trace readers. `event` is called only if there is a reader.
    #[inline]
    pub fn trace(&mut self, event: impl FnOnce() -> TraceEvent) {
        self.trace_readers.send(self.now, event);
    }

    #[inline]
    pub fn is_traced(&self) -> bool {
        self.trace_readers.has_readers()
    }

    /// Adds a trace reader, and returns its queue and its count of dropped events.
    pub fn add_trace_reader(&mut self) -> (Receiver<TimedEvent>, Arc<AtomicU64>) {
        self.trace_readers.add()
    }

    /// Disconnects all trace readers.
    pub fn close_trace(&mut self) {
        self.trace_readers.close();
    }

    /// Queues an action. The task manager performs it before doing anything else.
    fn queue_action(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    #[inline]
    pub fn has_actions(&self) -> bool {
        !self.actions.is_empty()
    }

    pub fn take_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Queues a notification to the transports that the capacity has changed.
    pub fn announce_capacity(&mut self) {
        self.queue_action(Action::AnnounceCapacity);
    }

    /// Queues the completion of the task that waits for an operation, if there is such a task.
    fn complete_task(&mut self, task: Option<TaskId>, ending: CommandResult) {
        self.actions.extend(task.map(|task| Action::CompleteTask(task, ending)));
    }
}
