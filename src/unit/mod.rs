//! The logical unit. It owns the state machines and joins them. It knows no task and no thread: what
//! must happen above it leaves as a [`Duty`].

mod accounts;
mod alua;
mod attention;
mod cache;
pub mod constants;
pub mod duty;
mod erasure;
pub mod flaws;
mod health;
mod microcode;
mod port;
mod power;
mod readiness;
mod reset;
pub mod saved;
mod scan;
mod self_test;
pub mod settings;
pub mod timers;
pub mod tracers;
pub mod watched;

use std::collections::VecDeque;
use std::fmt;
use std::io;
use std::time::Duration;

use crate::flash::Flash;
use crate::image::{Contents, Format, Losses, Saved, damage};
use crate::profile::definition::Profile;
use crate::profile::quirks::Quirks;
use crate::scsi::field::count;
use crate::scsi::{Ending, Sense, SenseData, TaskId, sense};
use crate::state::alua::Alua;
use crate::state::attention::Attentions;
use crate::state::buffers::Buffers;
use crate::state::cache::VolatileCache;
use crate::state::diagnostic::Diagnostics;
use crate::state::exception::Exceptions;
use crate::state::flaws::Flaws;
use crate::state::health::Health;
use crate::state::medium::Medium;
use crate::state::microcode::Microcode;
use crate::state::mode::ModePages;
use crate::state::port::Ports;
use crate::state::power::Power;
use crate::state::readiness::{Readiness, StartTimes};
use crate::state::reservation::Reservations;
use crate::state::scan::Scan;
use crate::state::self_test::SelfTests;
use crate::state::timestamp::Timestamp;
use crate::state::unflushed::Unflushed;
use constants::START_TIMES;
use duty::Duty;
use saved::{Logs, SavedState};
use settings::Settings;
use tracers::{Event, Tracers};
use watched::{Watched, Watcher};

/// The parts of the drive that come from its image, checked and ready for use.
pub struct Stored {
    pub kept: SavedState,
    pub format: Format,
    pub flash: Flash,
    flaws: Flaws,
    mode: ModePages<Settings>,
    reservations: Reservations,
}

impl Stored {
    pub fn load(saved: &Saved) -> io::Result<Self> {
        Self::new(
            SavedState::parse(&saved.state()?)?,
            saved.format(),
            saved.capacity(),
            saved.flash(),
        )
    }

    pub fn new(
        mut kept: SavedState,
        format: Format,
        capacity: u64,
        flash: impl Iterator<Item = io::Result<(u32, Vec<u8>)>>,
    ) -> io::Result<Self> {
        let (identity, profile) = (&kept.identity, kept.identity.personality.profile());
        let sound = capacity <= identity.model.capacity()
            && profile.block_lengths.contains(&format.block_length)
            && format.protection as u8 <= profile.highest_protection as u8
            && kept.medium.clip.is_none_or(|clip| clip <= format.blocks_in(capacity));
        if !sound {
            return Err(damage("the medium does not fit the drive"));
        }
        Ok(Self {
            flash: Flash::load(identity.model.flash(capacity), identity.seed(), flash)?,
            flaws: Flaws::load(std::mem::take(&mut kept.flaws), format.blocks_in(capacity))?,
            mode: ModePages::load(&profile.mode_pages, &std::mem::take(&mut kept.mode_pages))?,
            reservations: Reservations::load(profile.reservation_types, kept.reservations.take())?,
            kept,
            format,
        })
    }
}

/// Counts since the drive was opened, for `status`.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    pub commands: u64,
    pub reads: u64,
    pub writes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub check_conditions: u64,
    pub reservation_conflicts: u64,
    pub aborted: u64,
}

/// Whatever a deadline depends on is [`Watched`], so the timers notice each change to it.
pub struct Unit {
    pub profile: &'static Profile,
    /// The saved state, but for the parts that machines own.
    pub kept: SavedState,
    pub medium: Watched<Medium>,
    pub flash: Flash,
    pub flaws: Flaws,
    pub mode: Watched<ModePages<Settings>>,
    pub reservations: Reservations,

    pub attentions: Watched<Attentions>,
    pub ports: Watched<Ports>,
    pub diagnostics: Diagnostics,
    pub readiness: Watched<Readiness>,
    pub power: Watched<Power>,
    pub self_tests: Watched<SelfTests>,
    pub scan: Watched<Scan>,
    pub health: Watched<Health>,
    pub exceptions: Watched<Exceptions>,
    pub microcode: Microcode,
    pub cache: VolatileCache,
    pub unflushed: Unflushed,
    pub buffers: Buffers,
    pub timestamp: Timestamp,
    pub alua: Alua,

    /// Operations take as long as on the real drive.
    pub drive_timing: bool,
    pub random: fastrand::Rng,
    pub counters: Counters,
    pub tracers: Tracers,

    pub now: Duration,
    /// When the last command that did more than poll came or went.
    pub idle_since: Duration,
    /// Hears of each change that may bring a deadline forward.
    pub timed: Watcher,
    /// The moment up to which the power-on time has been counted.
    pub counted_until: Duration,
    /// Since when there has been something to save.
    pub unsaved_since: Watched<Option<Duration>>,
    pub flash_unsaved: bool,
    /// The host's disk is failing, and the log has said so.
    pub host_failing: bool,
    /// A write has cured a flaw that the image still has, so no write may answer GOOD without a save.
    pub cure_unsaved: bool,
    /// A command has failed to save its change.
    pub change_unsaved: bool,
    duties: VecDeque<Duty>,
}

impl Unit {
    /// A drive without power.
    pub fn new(stored: Stored, capacity: u64, drive_timing: bool, seed: u64) -> Self {
        let Stored { kept, format, flash, flaws, mode, reservations } = stored;
        let timed = Watcher::default();
        Self {
            profile: kept.identity.personality.profile(),
            medium: timed.watch(Medium::load(capacity, format, kept.medium.clone())),
            microcode: Microcode::load(kept.microcode.clone()),
            alua: Alua::load(kept.access_states),
            health: timed.watch(Health::load(kept.health.clone())),
            self_tests: timed.watch(SelfTests::load(kept.logs.self_tests.clone())),
            scan: timed.watch(Scan::load(kept.logs.scans.clone())),
            kept,
            flash,
            flaws,
            mode: timed.watch(mode),
            reservations,
            attentions: timed.watch(Attentions::default()),
            ports: timed.watch(Ports::default()),
            diagnostics: Diagnostics::default(),
            readiness: timed.watch(Readiness::new(if drive_timing {
                START_TIMES
            } else {
                StartTimes::default()
            })),
            power: timed.watch(Power::default()),
            exceptions: timed.watch(Exceptions::default()),
            cache: VolatileCache::default(),
            unflushed: Unflushed::default(),
            buffers: Buffers::default(),
            timestamp: Timestamp::default(),
            random: fastrand::Rng::with_seed(seed),
            counters: Counters::default(),
            tracers: Tracers::default(),
            now: Duration::ZERO,
            idle_since: Duration::ZERO,
            counted_until: Duration::ZERO,
            unsaved_since: timed.watch(None),
            flash_unsaved: false,
            host_failing: false,
            cure_unsaved: false,
            change_unsaved: false,
            timed,
            drive_timing,
            duties: VecDeque::new(),
        }
    }

    /// Becomes the drive of a snapshot. The power must be off.
    pub fn restore(&mut self, stored: Stored, losses: Losses) {
        // The writes that were lost have gone with all the others.
        (self.cache, self.unflushed) = Default::default();
        self.unflushed.tell(losses);
        let format;
        Stored {
            kept: self.kept,
            format,
            flash: self.flash,
            flaws: self.flaws,
            mode: *self.mode,
            reservations: self.reservations,
        } = stored;
        self.microcode = Microcode::load(self.kept.microcode.clone());
        *self.medium = Medium::load(self.medium.capacity(), format, self.kept.medium.clone());
        *self.self_tests = SelfTests::load(self.kept.logs.self_tests.clone());
        *self.scan = Scan::load(self.kept.logs.scans.clone());
        *self.health = Health::load(self.kept.health.clone());
        self.alua = Alua::load(self.kept.access_states);
        self.profile = self.kept.identity.personality.profile();
        (*self.unsaved_since, self.flash_unsaved) = (None, false);
    }

    pub fn saved_state(&mut self) -> SavedState {
        self.count_power_on_time();
        SavedState {
            medium: self.medium.save(),
            flaws: self.flaws.save(),
            mode_pages: self.mode.save(),
            reservations: self.reservations.save(),
            microcode: self.microcode.save(),
            access_states: self.alua.save(),
            logs: Logs {
                self_tests: self.self_tests.results().into(),
                scans: self.scan.log().clone(),
                ..self.kept.logs.clone()
            },
            health: self.health.record().clone(),
            ..self.kept.clone()
        }
    }

    /// What the image should hold now. The flash model is large, so it goes only on request.
    pub fn contents(&mut self, with_flash: bool) -> Contents<'static> {
        let mut contents = Contents { state: Some(self.saved_state().to_bytes()), flash: None };
        if with_flash {
            *self.unsaved_since = None;
            if std::mem::take(&mut self.flash_unsaved) {
                contents.flash = Some(Box::new(self.flash.changes()));
            }
        }
        contents
    }

    /// Hears that the image has those contents.
    pub fn saved(&mut self, with_flash: bool) {
        (self.cure_unsaved, self.change_unsaved) = (false, false);
        if with_flash {
            self.flash.saved();
        }
    }

    /// Notes that the saved state has changed in a way that can wait for the next periodic save.
    pub fn touch(&mut self) {
        if self.unsaved_since.is_none() {
            *self.unsaved_since = Some(self.now);
        }
    }

    pub fn flash_mut(&mut self) -> &mut Flash {
        self.touch();
        self.flash_unsaved = true;
        &mut self.flash
    }

    pub fn has(&self, quirk: Quirks) -> bool {
        self.profile.quirks.contains(quirk)
    }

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

    /// LOGICAL BLOCKS PER PHYSICAL BLOCK EXPONENT.
    pub fn physical_exponent(&self) -> u8 {
        if self.kept.identity.large_physical_blocks && self.medium.format().block_length == 512 {
            3
        } else {
            0
        }
    }

    pub fn power_on_seconds(&self) -> u64 {
        let powered = self.has_power();
        let uncounted = if powered { (self.now - self.counted_until).as_secs() } else { 0 };
        self.kept.logs.power_on_seconds + uncounted
    }

    pub fn power_on_hours(&self) -> u64 {
        self.power_on_seconds() / 3600
    }

    pub fn count_power_on_time(&mut self) {
        let uncounted = self.power_on_seconds() - self.kept.logs.power_on_seconds;
        self.counted_until += Duration::from_secs(uncounted);
        count(&mut self.kept.logs.power_on_seconds, uncounted);
    }

    /// Sense data in the format that D_SENSE selects.
    pub fn encode(&self, sense: Sense) -> SenseData {
        // These may tell of a change of D_SENSE itself, so their format is fixed (SPC-6 4.4.1).
        let fixed = matches!(sense.codes(), [0x6, 0x29, _] | [0x6, 0x2a, 0x01]);
        if self.mode.settings().descriptor_sense && !fixed {
            sense.descriptor()
        } else {
            sense.fixed()
        }
    }

    /// Tells those who watch of a change of state.
    pub fn note(&mut self, what: fmt::Arguments) {
        log::debug!("drive {}: {what}", self.kept.identity.serial);
        self.tracers.send(self.now, || Event::State(what.to_string()));
    }

    /// Leaves a duty to the task manager, which does it before anything else happens.
    pub fn leave(&mut self, duty: Duty) {
        self.duties.push_back(duty);
    }

    #[inline]
    pub fn take_duty(&mut self) -> Option<Duty> {
        self.duties.pop_front()
    }

    pub fn announce_capacity(&mut self) {
        self.leave(Duty::AnnounceCapacity);
    }

    /// Ends the command that waits for an operation, if there is one.
    pub fn conclude(&mut self, task: Option<TaskId>, ending: Ending) {
        self.duties.extend(task.map(|task| Duty::Conclude(task, ending)));
    }
}
