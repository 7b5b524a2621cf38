//! Read-only access to the parts of the unit. There is no `&mut` accessor: code outside this module changes state only
//! through the unit's methods.

use std::sync::Arc;
use std::time::Duration;

use super::saved::SavedState;
use super::settings::ModeSettings;
use super::{CommandCounters, Unit};
use crate::flash::Flash;
use crate::profile::definition::Profile;
use crate::state::alua::Alua;
use crate::state::attention::UnitAttentions;
use crate::state::buffers::Buffers;
use crate::state::cache::VolatileCache;
use crate::state::copy::Copies;
use crate::state::defects::MediaDefects;
use crate::state::diagnostic::Diagnostics;
use crate::state::health::HealthMonitor;
use crate::state::medium::Medium;
use crate::state::microcode::MicrocodeState;
use crate::state::mode::ModePages;
use crate::state::port::Ports;
use crate::state::power::Power;
use crate::state::readiness::Readiness;
use crate::state::removal::RemovalPrevention;
use crate::state::reservation::Reservations;
use crate::state::scan::Scan;
use crate::state::self_test::SelfTests;
use crate::state::statistics::Statistics;
use crate::state::timestamp::Timestamp;
use crate::state::unflushed::UnflushedWrites;

impl Unit {
    /// The time on the drive's clock.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The decoded current values of the mode pages.
    pub fn settings(&self) -> &ModeSettings {
        self.mode.settings()
    }

    /// The persistent state that no state machine owns, such as the identity and the log counters. The fields that a
    /// state machine owns are empty or out of date here.
    pub fn persistent(&self) -> &SavedState {
        &self.persistent
    }

    pub fn counters(&self) -> CommandCounters {
        self.counters
    }

    pub fn profile(&self) -> &Arc<Profile> {
        &self.profile
    }

    pub fn medium(&self) -> &Medium {
        &self.medium
    }

    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    pub fn defects(&self) -> &MediaDefects {
        &self.defects
    }

    pub fn mode_pages(&self) -> &ModePages<ModeSettings> {
        &self.mode
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    pub fn attentions(&self) -> &UnitAttentions {
        &self.attentions
    }

    pub fn ports(&self) -> &Ports {
        &self.ports
    }

    pub fn diagnostics(&self) -> &Diagnostics {
        &self.diagnostics
    }

    pub fn readiness(&self) -> &Readiness {
        &self.readiness
    }

    pub fn power(&self) -> &Power {
        &self.power
    }

    pub fn self_tests(&self) -> &SelfTests {
        &self.self_tests
    }

    pub fn scan(&self) -> &Scan {
        &self.scan
    }

    pub fn health(&self) -> &HealthMonitor {
        &self.health
    }

    pub fn microcode(&self) -> &MicrocodeState {
        &self.microcode
    }

    pub fn write_cache(&self) -> &VolatileCache {
        &self.cache
    }

    pub fn unflushed_writes(&self) -> &UnflushedWrites {
        &self.unflushed
    }

    pub fn buffers(&self) -> &Buffers {
        &self.buffers
    }

    pub fn timestamp(&self) -> &Timestamp {
        &self.timestamp
    }

    pub fn alua(&self) -> &Alua {
        &self.alua
    }

    pub fn copies(&self) -> &Copies {
        &self.copies
    }

    pub fn statistics(&self) -> &Statistics {
        &self.statistics
    }

    pub fn removal(&self) -> &RemovalPrevention {
        &self.removal
    }
}
