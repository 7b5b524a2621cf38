//! The rows of the command table for the SSD400S.B, as its manual defines them (§16.4 to §16.63).

use super::row_builders::*;
use crate::commands::row::{CommandRow, CommandTraits};
use crate::commands::{
    buffers, cache, defects, diagnostic, format, inquiry, logs, maintenance, modes, reserve,
    unit_state,
};
use crate::state::reservation::ReservationAccess::{AllowedUnderPr, AlwaysAllowed, Read};

/// The traits of a command that runs despite a full queue, a unit attention or a drive that is not ready.
const ALWAYS: CommandTraits = CommandTraits::PRIORITY.union(CommandTraits::UNCONDITIONAL);

/// The caller passes the handler of REPORT SUPPORTED OPERATION CODES, because that handler needs the finished table.
#[rustfmt::skip]
pub fn rows(report_commands: Handler) -> Vec<CommandRow> {
    // For 32-byte CDBs: the usage data, and a mask that has only `flags`, which is byte 10.
    let usage_32 = |action: &str, flags: &str| format!("7f 00 00000000 00 ff 00{action} {flags} 00 {}", "ff".repeat(20));
    let flags_32 = |flags: &str| format!("{} {flags}", "00".repeat(10));
    vec![
        row("TEST UNIT READY", "00", unit_state::no_op).with_traits(CommandTraits::PRIORITY | CommandTraits::TESTS_READINESS).with_access(AlwaysAllowed),
        row("REZERO UNIT", "01", unit_state::no_op).with_traits(MEDIA).with_access(Read),
        row("REQUEST SENSE", "03 00 0000 ff", unit_state::request_sense).with_traits(ALWAYS | CommandTraits::ANY_LUN | CommandTraits::POLLS).with_access(AlwaysAllowed),
        row("FORMAT UNIT", "04 d0", format::format_unit).ignoring("00 0f").with_traits(MEDIA | CommandTraits::ERASES).timeout(3600),
        row("REASSIGN BLOCKS", "07", defects::check_reassignments).with_traits(MEDIA),
        read("READ (6)", "08 1f ffff ff"),
        write("WRITE (6)", "0a 1f ffff ff"),
        row("SEEK (6)", "0b", unit_state::no_op).ignoring("00 1f ffff").with_traits(MEDIA).with_access(Read),
        row("INQUIRY", "12 01 ff ffff", inquiry::inquiry).with_traits(ALWAYS | CommandTraits::ANY_LUN).with_access(AlwaysAllowed),
        row("MODE SELECT (6)", "15 01 0000 ff", modes::mode_select).ignoring("00 10").with_traits(STANDBY | CommandTraits::SELECTS_MODES),
        row("RESERVE (6)", "16", reserve::reserve_unit).ignoring("00 0e ff ffff").with_access(AllowedUnderPr),
        row("RELEASE (6)", "17", reserve::release_unit).ignoring("00 0e ff").with_access(AlwaysAllowed),
        row("MODE SENSE (6)", "1a 08 ff ff ff", modes::mode_sense).with_traits(STANDBY).with_access(Read),
        row("START STOP UNIT", "1b 01 00 00 01", unit_state::start_stop_unit).ignoring("00 00 00 0f f0").with_traits(CommandTraits::STARTS_OR_STOPS).timeout(10),
        row("RECEIVE DIAGNOSTIC RESULTS", "1c 01 ff ffff", diagnostic::receive_diagnostic_results).with_traits(STANDBY).with_access(Read),
        row("SEND DIAGNOSTIC", "1d f4 00 ffff", diagnostic::send_diagnostic).ignoring("00 03").with_traits(MEDIA | STANDBY),
        row("READ CAPACITY (10)", "25 00 ffffffff 0000 01", inquiry::read_capacity).ignoring("00 01").with_traits(STANDBY).with_access(AllowedUnderPr),
        read("READ (10)", "28 e0 ffffffff 00 ffff").ignoring("00 1b"),
        write("WRITE (10)", "2a e0 ffffffff 00 ffff").ignoring("00 1b"),
        row("SEEK (10)", "2b", unit_state::no_op).ignoring("00 00 ffffffff").with_traits(MEDIA).with_access(Read),
        write_and_verify("WRITE AND VERIFY (10)", "2e e2 ffffffff 00 ffff").ignoring("00 11"),
        verify("VERIFY (10)", "2f e2 ffffffff 00 ffff").ignoring("00 10"),
        row("PRE-FETCH (10)", "34", cache::check_pre_fetch_length).ignoring("00 02 ffffffff 00 ffff").with_traits(MEDIA).with_access(Read),
        synchronize("SYNCHRONIZE CACHE (10)", "35 00 ffffffff 00 ffff"),
        row("READ DEFECT DATA (10)", "37 00 1f 00000000 ffff", defects::read_defect_data).with_traits(MEDIA).with_access(Read),
        row("WRITE BUFFER", "3b 1f ff ffffff ffffff", buffers::write_buffer).with_traits(CommandTraits::DOWNLOADS | CommandTraits::IN_ANY_STATE).timeout(30),
        row("READ BUFFER", "3c 1f ff ffffff ffffff", buffers::read_buffer).with_traits(CommandTraits::IN_ANY_STATE).with_access(Read),
        read_long("READ LONG (10)", "3e 00 ffffffff 00 ffff").ignoring("00 03"),
        write_long("WRITE LONG (10)", "3f c0 ffffffff 00 ffff"),
        write_same("WRITE SAME (10)", "41 e0 ffffffff 00 ffff"),
        row("LOG SELECT", "4c 03 ff 00 000000 ffff", logs::log_select).with_traits(STANDBY),
        row("LOG SENSE", "4d 01 ff 00 00 ffff ffff", logs::log_sense).with_traits(STANDBY).with_access(AllowedUnderPr),
        row("MODE SELECT (10)", "55 01 0000000000 ffff", modes::mode_select).ignoring("00 10").with_traits(STANDBY | CommandTraits::SELECTS_MODES),
        row("RESERVE (10)", "56", reserve::reserve_unit).ignoring("00 00 ff ff 000000 ffff").with_access(AllowedUnderPr),
        row("RELEASE (10)", "57", reserve::release_unit).ignoring("00 00 ff ff").with_access(AlwaysAllowed),
        row("MODE SENSE (10)", "5a 08 ff ff 000000 ffff", modes::mode_sense).with_traits(STANDBY).with_access(Read),
        reserve_in("READ KEYS", 0, reserve::read_keys),
        reserve_in("READ RESERVATION", 1, reserve::read_reservation),
        reserve_in("REPORT CAPABILITIES", 2, reserve::report_capabilities),
        reserve_in("READ FULL STATUS", 3, reserve::read_full_status),
        reserve_out("REGISTER", 0, false, reserve::register),
        reserve_out("RESERVE", 1, true, reserve::reserve),
        reserve_out("RELEASE", 2, true, reserve::release),
        reserve_out("CLEAR", 3, false, reserve::clear),
        reserve_out("PREEMPT", 4, true, reserve::preempt),
        reserve_out("PREEMPT AND ABORT", 5, true, reserve::preempt_and_abort).with_traits(CommandTraits::PASSES_ACA),
        reserve_out("REGISTER AND IGNORE EXISTING KEY", 6, false, reserve::register_and_ignore),
        read("READ (32)", &usage_32("09", "e0")).ignoring(&flags_32("1a")),
        verify("VERIFY (32)", &usage_32("0a", "e2")).ignoring(&flags_32("10")),
        write("WRITE (32)", &usage_32("0b", "e0")).ignoring(&flags_32("1a")),
        write_and_verify("WRITE AND VERIFY (32)", &usage_32("0c", "e2")).ignoring(&flags_32("10")),
        write_same("WRITE SAME (32)", &usage_32("0d", "e0")),
        read("READ (16)", "88 e0 ffffffffffffffff ffffffff").ignoring("00 1a 0000000000000000 00000000 9f"),
        write("WRITE (16)", "8a e0 ffffffffffffffff ffffffff").ignoring("00 1a"),
        write_and_verify("WRITE AND VERIFY (16)", "8e e2 ffffffffffffffff ffffffff").ignoring("00 11"),
        verify("VERIFY (16)", "8f e2 ffffffffffffffff ffffffff").ignoring("00 10"),
        synchronize("SYNCHRONIZE CACHE (16)", "91 00 ffffffffffffffff ffffffff"),
        write_same("WRITE SAME (16)", "93 e0 ffffffffffffffff ffffffff"),
        row("READ CAPACITY (16)", "9e 10 ffffffffffffffff ffffffff 01", inquiry::read_capacity).with_traits(STANDBY).with_access(AllowedUnderPr),
        row("REPORT LUNS", "a0 00 00000000 ffffffff", inquiry::report_luns).with_traits(ALWAYS).with_access(AlwaysAllowed),
        row("REPORT DEVICE IDENTIFIER", "a3 05 0000 ffff ffffffff", maintenance::report_identifier).with_access(AllowedUnderPr),
        row("REPORT SUPPORTED OPERATION CODES", "a3 0c 87 ff ffff ffffffff", report_commands).with_access(Read),
        row("REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS", "a3 0d 00000000 ffffffff", maintenance::report_functions).with_access(Read),
        row("SET DEVICE IDENTIFIER", "a4 06 00000000 ffffffff", maintenance::set_identifier),
        read("READ (12)", "a8 e0 ffffffff ffffffff").ignoring("00 1a"),
        write("WRITE (12)", "aa e0 ffffffff ffffffff").ignoring("00 1a"),
        write_and_verify("WRITE AND VERIFY (12)", "ae e2 ffffffff ffffffff").ignoring("00 11"),
        verify("VERIFY (12)", "af e2 ffffffff ffffffff").ignoring("00 18"),
        row("READ DEFECT DATA (12)", "b7 1f 00000000 ffffffff", defects::read_defect_data).with_traits(MEDIA).with_access(Read),
    ]
}
