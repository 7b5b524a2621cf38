//! Decodes the current mode pages into plain settings. This happens once after each change to the pages.

use std::time::Duration;

use super::duration_limit::DurationLimit;
use super::recovery::ErrorRecovery;
use crate::profile::quirks::Quirks;
use crate::scsi::ModeField;
use crate::scsi::field::{low32, saturate8};
use crate::scsi::mode_pages::{
    background, caching, control, duration_limits, error_recovery, exceptions, phy_control, port,
    power, provisioning, shared_port, vendor, verify_recovery, xor_control,
};
use crate::state::exception::{ExceptionSettings, Reporting};
use crate::state::mode::ModeValues;
use crate::state::port::PortSettings;
use crate::state::scan::ScanSettings;
use crate::state::threshold::ThresholdSettings;

/// QUEUE ALGORITHM MODIFIER: how freely the drive may reorder the commands in the task set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reordering {
    Restricted,
    Unrestricted,
    Disabled,
}

/// QERR: what happens to the other tasks when a command completes with CHECK CONDITION.
#[derive(Clone, Copy)]
pub enum QueueError {
    Continue,
    AbortAll,
    /// Abort only the tasks of the failed command's nexus.
    AbortOwn,
}

/// The mode page values that the drive obeys.
#[derive(Clone, Copy)]
pub struct ModeSettings {
    /// FDD: TEST UNIT READY succeeds although the last format is incomplete.
    pub format_degraded_disable: bool,
    /// OVERALL COMMAND TIMER: the drive aborts a command that takes longer.
    pub command_timer: Option<Duration>,
    /// In degrees Celsius.
    pub temperature_threshold: u8,
    pub read_recovery: ErrorRecovery,
    pub write_recovery: ErrorRecovery,
    pub verify_recovery: ErrorRecovery,
    /// PER is set in either error recovery page.
    pub post_error: bool,
    pub write_cache_enabled: bool,
    /// MODE SENSE shows WCE as 0, or has no caching page. Initiators then send no flush, because
    /// GOOD means that the data is on the medium (SBC-2 6.3.3).
    pub write_through: bool,
    /// The maximum number of blocks in an XOR write, or `None` if the XOR commands are disabled.
    pub xor_limit: Option<u64>,

    /// TST is 0: all nexuses share one task set.
    pub shares_task_set: bool,
    /// TMF_ONLY: during an ACA, the drive accepts only task management functions.
    pub tmf_only: bool,
    /// D_SENSE: sense data uses the descriptor format instead of the fixed format.
    pub descriptor_sense: bool,
    pub reordering: Reordering,
    pub queue_error: QueueError,
    /// UA_INTLCK_CTRL: reporting a unit attention does not clear it.
    pub attention_interlock: bool,
    /// BUSY, TASK SET FULL and RESERVATION CONFLICT establish a unit attention.
    pub status_attentions: bool,
    pub write_protect: bool,
    /// ATO: the initiator, and not the drive, owns the application tag of the protection information.
    pub application_tag_owner: bool,
    /// TAS: a task that another nexus aborts completes with the status TASK ABORTED.
    pub task_aborted_status: bool,
    /// The descriptors for reads, and those for writes.
    pub duration_limits: [[DurationLimit; duration_limits::DESCRIPTORS]; 2],

    pub ports: PortSettings,
    /// How long the drive starts no new task after it has been told to expect a power loss.
    pub power_loss_timeout: Duration,
    /// The idle time before idle A, B and C, and standby Y and Z. `None` if the timer is disabled.
    pub power_timers: [Option<Duration>; 5],

    pub exceptions: ExceptionSettings,
    pub scan: ScanSettings,
    pub thresholds: ThresholdSettings,
}

/// The time that a port's timer uses if its field is zero (tables 100 and 104).
const DEFAULT_PORT_TIME: Duration = Duration::from_secs(2);

fn nonzero(values: &ModeValues, field: ModeField) -> Option<u64> {
    Some(values.get(field)).filter(|&value| value != 0)
}

impl From<&ModeValues> for ModeSettings {
    fn from(values: &ModeValues) -> Self {
        let millis = Duration::from_millis;
        Self {
            format_degraded_disable: values.is_set(vendor::FDD),
            command_timer: nonzero(values, vendor::OVERALL_COMMAND_TIMER)
                .map(|units| millis(units * 50)),
            temperature_threshold: nonzero(values, vendor::TEMPERATURE_THRESHOLD)
                .map_or(70, saturate8),
            read_recovery: ErrorRecovery::for_reads(values),
            write_recovery: ErrorRecovery::for_writes(values),
            verify_recovery: ErrorRecovery::for_verifies(values),
            post_error: values.is_set(error_recovery::PER) || values.is_set(verify_recovery::PER),
            write_cache_enabled: values.is_set(caching::WCE),
            write_through: !values.is_reported_set(caching::WCE),
            xor_limit: (!values.is_set(xor_control::XORDIS))
                .then(|| values.get(xor_control::MAXIMUM_XOR_WRITE_SIZE)),

            shares_task_set: !values.is_set(control::TST),
            tmf_only: values.is_set(control::TMF_ONLY),
            descriptor_sense: values.is_set(control::D_SENSE),
            reordering: match values.get(control::QUEUE_ALGORITHM_MODIFIER) {
                0x0 => Reordering::Restricted,
                0x1 => Reordering::Unrestricted,
                _ => Reordering::Disabled,
            },
            queue_error: match values.get(control::QERR) {
                0b01 => QueueError::AbortAll,
                0b11 => QueueError::AbortOwn,
                _ => QueueError::Continue,
            },
            attention_interlock: values.is_set(control::UA_INTLCK_CTRL),
            status_attentions: values.get(control::UA_INTLCK_CTRL) == 0b11,
            write_protect: values.is_set(control::SWP),
            application_tag_owner: values.is_set(control::ATO),
            task_aborted_status: values.is_set(control::TAS),
            duration_limits: duration_limits::PAGES
                .map(|page| std::array::from_fn(|index| DurationLimit::new(values, page, index))),

            ports: port_settings(values),
            power_loss_timeout: nonzero(values, shared_port::POWER_LOSS_TIMEOUT)
                .map_or(DEFAULT_PORT_TIME, millis),
            power_timers: power_timers(values),
            exceptions: exception_settings(values),
            scan: scan_settings(values),
            thresholds: threshold_settings(values),
        }
    }
}

fn port_settings(values: &ModeValues) -> PortSettings {
    PortSettings {
        nexus_loss_time: match values.get(port::NEXUS_LOSS_TIME) {
            0 => Some(DEFAULT_PORT_TIME),
            0xffff => None,
            time => Some(Duration::from_millis(time)),
        },
        highest_rates: phy_control::PROGRAMMED_MAXIMUM_RATE.map(|rate| saturate8(values.get(rate))),
    }
}

/// Decodes the power condition page (table 107). Each row has the enable bit, the timer and its minimum in seconds.
fn power_timers(values: &ModeValues) -> [Option<Duration>; 5] {
    let timers = [
        (power::IDLE_A, power::IDLE_A_TIMER, 1),
        (power::IDLE_B, power::IDLE_B_TIMER, 120),
        (power::IDLE_C, power::IDLE_C_TIMER, 120),
        (power::STANDBY_Y, power::STANDBY_Y_TIMER, 120),
        (power::STANDBY_Z, power::STANDBY_Z_TIMER, 120),
    ];
    timers.map(|(enable, timer, minimum)| {
        let time = Duration::from_millis(values.get(timer) * 100);
        let minimum = if values.has(Quirks::RESTRAINED_POWER_TIMERS) { minimum } else { 0 };
        values.is_set(enable).then(|| time.max(Duration::from_secs(minimum)))
    })
}

fn exception_settings(values: &ModeValues) -> ExceptionSettings {
    let interval =
        nonzero(values, exceptions::INTERVAL_TIMER).filter(|&tenths| tenths != 0xffff_ffff);
    let (predictions, warnings) =
        (!values.is_set(exceptions::DEXCPT), values.is_set(exceptions::EWASC));
    let follows_manual = values.has(Quirks::TEMPERATURE_EWASC);
    ExceptionSettings {
        predictions,
        temperature_warning: warnings,
        wear_warning: if follows_manual { predictions } else { warnings },
        test: values.is_set(exceptions::TEST),
        background_errors: values.is_set(exceptions::EBACKERR) && (predictions || !follows_manual),
        limits_background_reports: follows_manual,
        reporting: match values.get(exceptions::MRIE) {
            2 => Reporting::UnitAttention,
            3 => Reporting::ConditionalRecoveredError,
            4 => Reporting::RecoveredError,
            5 => Reporting::NoSense,
            6 => Reporting::OnRequest,
            _ => Reporting::None,
        },
        interval: interval.map(|tenths| Duration::from_millis(tenths * 100)),
        report_count: nonzero(values, exceptions::REPORT_COUNT).map(low32),
    }
}

fn scan_settings(values: &ModeValues) -> ScanSettings {
    let hours = |count: u64| Duration::from_secs(count * 3600);
    let idle_millis = nonzero(values, background::MINIMUM_IDLE_TIME);
    ScanSettings {
        enabled: values.is_set(background::EN_BMS),
        pre_scan: values.is_set(background::EN_PS),
        suspend_when_full: values.is_set(background::S_L_FULL),
        only_unrecovered: values.is_set(background::LOWIR),
        interval: hours(values.get(background::SCAN_INTERVAL).max(1)),
        pre_scan_limit: nonzero(values, background::PRE_SCAN_TIME_LIMIT).map(hours),
        idle_time: Duration::from_millis(idle_millis.map_or(1000, |time| time.max(100) / 50 * 50)),
    }
}

fn threshold_settings(values: &ModeValues) -> ThresholdSettings {
    use provisioning::{ENABLED, SITUA, THRESHOLD_COUNT, THRESHOLD_EXPONENT};
    let limit = |index: usize| {
        let is_enabled = values.is_set(error_recovery::LBPERE) && values.is_set(ENABLED[index]);
        is_enabled.then(|| values.get(THRESHOLD_COUNT[index]) << THRESHOLD_EXPONENT)
    };
    ThresholdSettings { limits: [0, 1].map(limit), single_initiator: values.is_set(SITUA) }
}
