//! The names by which profiles refer to mode pages and their fields.
//!
//! Most names are derived from the modules and constants in `mode_pages`: `caching::WCE` is `caching.wce`.

use super::mode_field::{ModeField, PageCode};
use super::mode_pages::*;

/// A mode page whose fields sassd knows by name.
pub struct ModePageLayout {
    pub name: String,
    pub code: PageCode,
    /// The PAGE LENGTH field, which does not count the header.
    pub page_length: usize,
    /// Each field's name and instances. A field that repeats for each phy or descriptor has several instances.
    pub fields: Vec<(String, Vec<ModeField>)>,
}

/// Lets `layouts!` treat a single field like an array of fields.
impl AsRef<[Self]> for ModeField {
    fn as_ref(&self) -> &[Self] {
        std::slice::from_ref(self)
    }
}

/// Converts a name to the form of a profile key: lower case, with hyphens between the words.
pub fn hyphenated(name: &str) -> String {
    name.to_ascii_lowercase().replace(['_', ' '], "-")
}

/// Each entry is a module of `mode_pages`, the page's PAGE LENGTH, and the constants of its fields.
macro_rules! layouts {
    ($($page:ident $length:literal: $($field:ident)*;)*) => {
        vec![$(ModePageLayout {
            name: hyphenated(stringify!($page)),
            code: $page::PAGE,
            page_length: $length,
            fields: vec![$((hyphenated(stringify!($field)), $page::$field.as_ref().into())),*],
        }),*]
    };
}

pub fn layouts() -> Vec<ModePageLayout> {
    let mut layouts = layouts! {
        vendor 0x0e: FDD CAEN OVERALL_COMMAND_TIMER TEMPERATURE_THRESHOLD COMMAND_AGING_LIMIT
            ERROR_INJECTION READ_REPORTING_THRESHOLD IGNORED;
        error_recovery 0x0a: AWRE ARRE TB RC EER PER DTE DCR READ_RETRY_COUNT LBPERE
            WRITE_RETRY_COUNT RECOVERY_TIME_LIMIT;
        disconnect 0x0e: BUFFER_FULL_RATIO BUFFER_EMPTY_RATIO BUS_INACTIVITY_LIMIT
            MAXIMUM_CONNECT_TIME MAXIMUM_BURST_SIZE;
        format_device 0x16: BYTES_PER_SECTOR INTERLEAVE HSEC;
        geometry 0x16: MEDIUM_ROTATION_RATE;
        verify_recovery 0x0a: EER PER DTE DCR VERIFY_RETRY_COUNT RECOVERY_TIME_LIMIT;
        caching 0x12: IC ABPF CAP DISC SIZE WCE MF RCD READ_RETENTION_PRIORITY
            WRITE_RETENTION_PRIORITY DISABLE_PRE_FETCH_LENGTH MINIMUM_PRE_FETCH MAXIMUM_PRE_FETCH
            MAXIMUM_PRE_FETCH_CEILING FSW LBCSS DRA NUMBER_OF_SEGMENTS SEGMENT_SIZE
            NON_CACHE_SEGMENT_SIZE;
        control 0x0a: TST TMF_ONLY D_SENSE QUEUE_ALGORITHM_MODIFIER QERR DQUE UA_INTLCK_CTRL SWP ATO
            TAS BUSY_TIMEOUT_PERIOD EXTENDED_SELF_TEST_TIME;
        control_extension 0x1c: SCSIP IALUAE;
        notch 0x16: ND;
        xor_control 0x16: XORDIS MAXIMUM_XOR_WRITE_SIZE;
        logical_unit 0x06: PROTOCOL_IDENTIFIER;
        port 0x0e: BROADCAST_ASYNCHRONOUS_EVENT READY_LED_MEANING PROTOCOL_IDENTIFIER
            NEXUS_LOSS_TIME INITIATOR_RESPONSE_TIMEOUT;
        phy_control 0x64: PROTOCOL_IDENTIFIER NUMBER_OF_PHYS PROGRAMMED_MINIMUM_RATE
            HARDWARE_MINIMUM_RATE PROGRAMMED_MAXIMUM_RATE HARDWARE_MAXIMUM_RATE;
        shared_port 0x0c: PROTOCOL_IDENTIFIER POWER_LOSS_TIMEOUT;
        enhanced_phy 0x2c: PROTOCOL_IDENTIFIER NUMBER_OF_PHYS;
        power 0x26: STANDBY_Y IDLE_C IDLE_B IDLE_A STANDBY_Z IDLE_A_TIMER STANDBY_Z_TIMER
            IDLE_B_TIMER IDLE_C_TIMER STANDBY_Y_TIMER;
        exceptions 0x0a: PERF EBF EWASC DEXCPT TEST EBACKERR LOGERR MRIE INTERVAL_TIMER REPORT_COUNT;
        background 0x0c: S_L_FULL LOWIR EN_BMS EN_PS SCAN_INTERVAL PRE_SCAN_TIME_LIMIT
            MINIMUM_IDLE_TIME MAXIMUM_SUSPEND_TIME;
        provisioning 0x1c: SITUA ENABLED THRESHOLD_ARMING THRESHOLD_RESOURCE THRESHOLD_COUNT;
    };
    layouts.push(io_hints_layout());
    layouts.extend(["a", "b"].into_iter().zip(duration_limits::PAGES).map(duration_limits_layout));
    layouts
}

fn io_hints_layout() -> ModePageLayout {
    let groups = || (0..io_hints::GROUPS).map(io_hints::descriptor);
    let fields = vec![
        ("hints-mode".into(), groups().map(|group| group.mode).collect()),
        ("stream-enable".into(), groups().map(|group| group.stream_enable).collect()),
        ("markup".into(), groups().flat_map(|group| group.markup).collect()),
    ];
    ModePageLayout { name: "io-hints".into(), code: io_hints::PAGE, page_length: 0x40c, fields }
}

fn duration_limits_layout((letter, code): (&str, PageCode)) -> ModePageLayout {
    let descriptors: Vec<_> = (0..duration_limits::DESCRIPTORS)
        .map(|index| duration_limits::descriptor(code, index))
        .collect();
    let units = descriptors.iter().map(|descriptor| descriptor.units).collect();
    let mut fields = vec![("units".into(), units)];
    for (index, name) in ["inactive", "active", "guideline"].into_iter().enumerate() {
        let (times, policies) =
            descriptors.iter().map(|descriptor| descriptor.limits[index]).unzip();
        fields.push((format!("{name}-time"), times));
        fields.push((format!("{name}-policy"), policies));
    }
    ModePageLayout { name: format!("duration-limits-{letter}"), code, page_length: 0xe4, fields }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_field_has_bits_of_its_own_in_its_page() {
        for ModePageLayout { code, page_length, fields, .. } in layouts() {
            let mut page = vec![0; code.header_len() + page_length];
            for field in fields.into_iter().flat_map(|(_, instances)| instances) {
                assert!(field.code == code && field.byte >= code.header_len(), "{field:?}");
                assert_eq!(field.get(&page), 0, "{field:?}");
                field.set(&mut page, field.max_value());
            }
        }
    }
}
