//! The mode pages of the two personalities.

use super::mode_page::{Allowed, ModePage, Parameter};
use crate::flash::STREAMS;
use crate::scsi::mode_pages::{
    background, caching, control, control_extension, disconnect, duration_limits, enhanced_phy,
    error_recovery, exceptions, format_device, geometry, io_hints, logical_unit, notch,
    phy_control, port, power, provisioning, shared_port, vendor, verify_recovery, xor_control,
};
use crate::scsi::{ModeField, PageCode};

const SAS: u64 = 0x6;
/// 1.5 and 6 Gb/s.
const LOWEST_RATE: u64 = 0x8;
const HIGHEST_RATE: u64 = 0xa;

impl ModePage {
    fn new(code: PageCode, page_length: usize) -> Self {
        Self { code, page_length, savable: true, parameters: Vec::new() }
    }

    fn unsavable(self) -> Self {
        Self { savable: false, ..self }
    }

    fn checked(mut self, field: ModeField, default: u64, allowed: Allowed) -> Self {
        self.parameters.push(Parameter { field, default, allowed });
        self
    }

    fn fixed(self, field: ModeField, value: u64) -> Self {
        self.checked(field, value, Allowed::Unchanged)
    }

    /// Fields that take any value, and have this one by default.
    fn free(self, fields: &[ModeField], default: u64) -> Self {
        fields.iter().fold(self, |page, &field| page.checked(field, default, Allowed::Any))
    }

    /// The same, for fields that have no effect.
    fn ignored(self, fields: &[ModeField], default: u64) -> Self {
        fields.iter().fold(self, |page, &field| page.checked(field, default, Allowed::Ignored))
    }
}

pub fn ssd400s_mode_pages() -> Vec<ModePage> {
    with_shared_pages([
        vendor_page(),
        error_recovery_page(),
        verify_recovery_page(),
        ModePage::new(format_device::PAGE, 0x16)
            .unsavable()
            .checked(format_device::INTERLEAVE, 1, Allowed::UnchangedOr(0))
            .fixed(format_device::HSEC, 1),
        ModePage::new(geometry::PAGE, 0x16).unsavable().fixed(geometry::MEDIUM_ROTATION_RATE, 1),
        caching_page(),
        control_page().ignored(&[control::DQUE, control::BUSY_TIMEOUT_PERIOD], 0),
        ModePage::new(control_extension::PAGE, 0x1c),
        ModePage::new(notch::PAGE, 0x16).fixed(notch::ND, 1),
    ])
}

pub fn standard_mode_pages() -> Vec<ModePage> {
    with_shared_pages([
        standard_error_recovery_page(),
        standard_verify_recovery_page(),
        ModePage::new(caching::PAGE, 0x12).free(&[caching::WCE], 0),
        control_page()
            .free(&[control::TMF_ONLY, control::D_SENSE, control::SWP, control::TAS], 0)
            .checked(control::TST, 0, Allowed::Within(0b000..=0b001))
            .checked(control::UA_INTLCK_CTRL, 0, Allowed::OneOf(vec![0b00, 0b10, 0b11]))
            .fixed(control::BUSY_TIMEOUT_PERIOD, 0xffff),
        ModePage::new(control_extension::PAGE, 0x1c)
            .fixed(control_extension::SCSIP, 1)
            .fixed(control_extension::IALUAE, 1),
        provisioning_page(),
        io_hints_page(),
        duration_limit_page(duration_limits::PAGES[0]),
        duration_limit_page(duration_limits::PAGES[1]),
        ModePage::new(xor_control::PAGE, 0x16).free(&[xor_control::XORDIS], 0).checked(
            xor_control::MAXIMUM_XOR_WRITE_SIZE,
            2048,
            Allowed::Within(1..=2048),
        ),
    ])
}

/// All the pages, in the order of MODE SENSE.
fn with_shared_pages(own: impl IntoIterator<Item = ModePage>) -> Vec<ModePage> {
    let mut pages = vec![
        disconnect_page(),
        ModePage::new(logical_unit::PAGE, 0x06)
            .unsavable()
            .fixed(logical_unit::PROTOCOL_IDENTIFIER, SAS),
        port_page(),
        phy_control_page(),
        ModePage::new(shared_port::PAGE, 0x0c)
            .fixed(shared_port::PROTOCOL_IDENTIFIER, SAS)
            .free(&[shared_port::POWER_LOSS_TIMEOUT], 0),
        ModePage::new(enhanced_phy::PAGE, 0x2c)
            .fixed(enhanced_phy::PROTOCOL_IDENTIFIER, SAS)
            .fixed(enhanced_phy::NUMBER_OF_PHYS, 2),
        power_page(),
        exceptions_page(),
        background_page(),
    ];
    pages.extend(own);
    pages.sort_by_key(|page| page.code.order());
    pages
}

fn vendor_page() -> ModePage {
    use vendor::*;
    ModePage::new(PAGE, 0x0e)
        .ignored(&IGNORED, 0)
        .free(&[FDD, OVERALL_COMMAND_TIMER, TEMPERATURE_THRESHOLD], 0)
        .ignored(&[CAEN], 1)
        .ignored(&[COMMAND_AGING_LIMIT], 0x30)
        .checked(READ_REPORTING_THRESHOLD, 0x16, Allowed::Within(3..=23))
}

fn error_recovery_page() -> ModePage {
    use error_recovery::*;
    ModePage::new(PAGE, 0x0a)
        .ignored(&[AWRE, ARRE, READ_RETRY_COUNT], 1)
        .free(&[PER], 0)
        .ignored(&[TB, RC, DTE, DCR, WRITE_RETRY_COUNT, RECOVERY_TIME_LIMIT], 0)
}

fn disconnect_page() -> ModePage {
    use disconnect::*;
    ModePage::new(PAGE, 0x0e)
        .ignored(&[BUFFER_FULL_RATIO, BUFFER_EMPTY_RATIO, BUS_INACTIVITY_LIMIT], 0)
        .ignored(&[MAXIMUM_CONNECT_TIME, MAXIMUM_BURST_SIZE], 0)
}

fn verify_recovery_page() -> ModePage {
    use verify_recovery::*;
    ModePage::new(PAGE, 0x0a)
        .ignored(&[PER, DTE, DCR, RECOVERY_TIME_LIMIT], 0)
        .ignored(&[VERIFY_RETRY_COUNT], 1)
}

/// SBC-2 table 108 has the combinations that are not valid.
fn standard_error_recovery_page() -> ModePage {
    use error_recovery::*;
    ModePage::new(PAGE, 0x0a)
        .free(&[AWRE, ARRE, READ_RETRY_COUNT, LBPERE], 1)
        .free(&[TB, RC, EER, PER, WRITE_RETRY_COUNT, RECOVERY_TIME_LIMIT], 0)
        .checked(DTE, 0, Allowed::With(PER))
        .checked(DCR, 0, Allowed::Unless(EER))
}

fn standard_verify_recovery_page() -> ModePage {
    use verify_recovery::*;
    ModePage::new(PAGE, 0x0a)
        .free(&[VERIFY_RETRY_COUNT], 1)
        .free(&[EER, PER, RECOVERY_TIME_LIMIT], 0)
        .checked(DTE, 0, Allowed::With(PER))
        .checked(DCR, 0, Allowed::Unless(EER))
}

fn caching_page() -> ModePage {
    use caching::*;
    ModePage::new(PAGE, 0x12)
        .ignored(&[WCE], 1)
        .ignored(&[IC, ABPF, CAP, DISC, SIZE, MF, RCD, FSW, LBCSS, DRA], 0)
        .ignored(&[READ_RETENTION_PRIORITY, WRITE_RETENTION_PRIORITY, MINIMUM_PRE_FETCH], 0)
        .ignored(&[DISABLE_PRE_FETCH_LENGTH, MAXIMUM_PRE_FETCH, MAXIMUM_PRE_FETCH_CEILING], 0xffff)
        .ignored(&[NUMBER_OF_SEGMENTS, SEGMENT_SIZE, NON_CACHE_SEGMENT_SIZE], 0)
}

/// What both personalities have of it.
fn control_page() -> ModePage {
    use control::*;
    ModePage::new(PAGE, 0x0a)
        .checked(QUEUE_ALGORITHM_MODIFIER, 0, Allowed::OneOf(vec![0x0, 0x1, 0x8]))
        .checked(QERR, 0, Allowed::OneOf(vec![0b00, 0b01, 0b11]))
        .free(&[ATO], 0)
}

fn io_hints_page() -> ModePage {
    (0..io_hints::GROUPS).fold(ModePage::new(io_hints::PAGE, 0x40c), |page, group| {
        let io_hints::Descriptor { mode, stream_enable, markup } = io_hints::descriptor(group);
        // At first no group's markup is valid.
        page.checked(mode, 0b01, Allowed::Within(0b00..=0b01))
            .fixed(stream_enable, (group < STREAMS.into()).into())
            .ignored(&markup, 0)
    })
}

fn duration_limit_page(code: PageCode) -> ModePage {
    let one_of = |values: &[u64]| Allowed::OneOf(values.into());
    (0..duration_limits::DESCRIPTORS).fold(ModePage::new(code, 0xe4), |page, index| {
        let duration_limits::Descriptor { units, limits: [inactive, active, guideline] } =
            duration_limits::descriptor(code, index);
        page.checked(units, 0, one_of(&[0x0, 0x6, 0x8, 0xa, 0xe]))
            .free(&[inactive.0, active.0, guideline.0], 0)
            .checked(inactive.1, 0, one_of(&[0x0, 0xd, 0xf]))
            .checked(active.1, 0, one_of(&[0x0, 0xd, 0xf]))
            .checked(guideline.1, 0, one_of(&[0x0, 0x2, 0xd, 0xf]))
    })
}

fn port_page() -> ModePage {
    use port::*;
    ModePage::new(PAGE, 0x0e)
        .fixed(PROTOCOL_IDENTIFIER, SAS)
        .ignored(&[BROADCAST_ASYNCHRONOUS_EVENT, READY_LED_MEANING], 0)
        .free(&[NEXUS_LOSS_TIME], 2000)
        .ignored(&[INITIATOR_RESPONSE_TIMEOUT], 2000)
}

fn phy_control_page() -> ModePage {
    use phy_control::*;
    let page = ModePage::new(PAGE, 0x64).fixed(PROTOCOL_IDENTIFIER, SAS).fixed(NUMBER_OF_PHYS, 2);
    (0..2).fold(page, |page, phy| {
        let (minimum, maximum) = (PROGRAMMED_MINIMUM_RATE[phy], PROGRAMMED_MAXIMUM_RATE[phy]);
        page.fixed(HARDWARE_MINIMUM_RATE[phy], LOWEST_RATE)
            .fixed(HARDWARE_MAXIMUM_RATE[phy], HIGHEST_RATE)
            .checked(minimum, LOWEST_RATE, Allowed::Within(LOWEST_RATE..=HIGHEST_RATE))
            .checked(maximum, HIGHEST_RATE, Allowed::From(minimum, HIGHEST_RATE))
    })
}

fn power_page() -> ModePage {
    use power::*;
    ModePage::new(PAGE, 0x26)
        .free(&[IDLE_A, IDLE_B, IDLE_C, STANDBY_Y, STANDBY_Z], 0)
        .free(&[IDLE_A_TIMER, IDLE_B_TIMER, IDLE_C_TIMER, STANDBY_Y_TIMER, STANDBY_Z_TIMER], 0)
}

fn exceptions_page() -> ModePage {
    use exceptions::*;
    ModePage::new(PAGE, 0x0a)
        .ignored(&[PERF, EBF, LOGERR], 0)
        .free(&[DEXCPT, EBACKERR, INTERVAL_TIMER, REPORT_COUNT], 0)
        .free(&[EWASC], 1)
        .checked(TEST, 0, Allowed::Unless(DEXCPT))
        .checked(MRIE, 3, Allowed::OneOf(vec![0, 2, 3, 4, 5, 6]))
}

fn background_page() -> ModePage {
    use background::*;
    ModePage::new(PAGE, 0x0c)
        .free(&[S_L_FULL, LOWIR, EN_BMS, EN_PS], 0)
        .free(&[SCAN_INTERVAL], 168)
        .free(&[PRE_SCAN_TIME_LIMIT, MINIMUM_IDLE_TIME], 0)
        .ignored(&[MAXIMUM_SUSPEND_TIME], 0)
}

/// The available blocks are watched as they decrease, and the used ones as they increase.
fn provisioning_page() -> ModePage {
    use provisioning::*;
    ModePage::new(PAGE, 0x1c)
        .free(&[SITUA], 0)
        .free(&ENABLED, 0)
        .free(&THRESHOLD_COUNT, 0)
        .fixed(THRESHOLD_RESOURCE[0], 0x01)
        .fixed(THRESHOLD_ARMING[0], 0b000)
        .fixed(THRESHOLD_RESOURCE[1], 0x02)
        .fixed(THRESHOLD_ARMING[1], 0b001)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_parameter_has_bits_of_its_own_in_its_page_and_an_allowed_default() {
        for page in [ssd400s_mode_pages(), standard_mode_pages()].concat() {
            let mut taken = vec![0; page.size()];
            for &Parameter { field, default, .. } in &page.parameters {
                assert_eq!(field.code, page.code);
                assert!(field.byte >= page.header_len() && default <= field.highest(), "{field:?}");
                assert_eq!(field.get(&taken), 0, "{field:?}");
                field.set(&mut taken, field.highest());
            }
            assert_eq!(page.invalid_field(&page.defaults()), None);
        }
    }
}
