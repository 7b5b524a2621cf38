//! The rows of the command table for the standard personality: the commands that SPC and SBC add to the manual's,
//! and the CDB bits that they add to the manual's commands.

use super::row_builders::*;
use crate::commands::row::{Addressing, CommandRow, CommandTraits};
use crate::commands::{
    cache, copy, copy_results, defects, inquiry, maintenance, provisioning, reserve, sanitize,
    unit_state, verify, write_atomic, xor,
};
use crate::scsi::Cdb;
use crate::scsi::wire::block_cdbs::{DPO, FUA, GROUP_NUMBER, SYNC_NV};
use crate::scsi::wire::operation_code::*;
use crate::state::reservation::ReservationAccess::{AllowedUnderPr, AlwaysAllowed, Read, Write};

/// The bits that the standards define and the manual reserves or ignores, by operation code.
const STANDARD_BITS: [(&[u8], &str); 14] = [
    (&[REQUEST_SENSE], "00 01"),
    (&[FORMAT_UNIT], "00 2f"),
    (&[VERIFY_10, VERIFY_16, VERIFY_12], "00 04"),
    (&[SYNCHRONIZE_CACHE_10, SYNCHRONIZE_CACHE_16], "00 02"),
    (&[WRITE_BUFFER], "00 e0"),
    (&[WRITE_LONG_10], "00 20"),
    (&[WRITE_SAME_10], "00 0a"),
    (&[LOG_SENSE], "00 00 00 ff"),
    (&[MODE_SENSE_10], "00 10"),
    (&[PERSISTENT_RESERVE_OUT], "00 00 00 0000 ffff"),
    (&[READ_16, WRITE_16], "00 01 0000000000000000 00000000 c0"),
    (&[WRITE_SAME_16], "00 0b"),
    (&[REPORT_LUNS], "00 00 ff"),
    (&[READ_DEFECT_DATA_12], "00 00 ffffffff"),
];

#[rustfmt::skip]
fn additional_rows() -> Vec<CommandRow> {
    let sanitize = |name, usage| row(name, usage, sanitize::sanitize).ignoring("00 40").with_traits(MEDIA | CommandTraits::ERASES | CommandTraits::SANITIZES).timeout(3600);
    let zero_is_rest = |name, usage, handler| media(name, usage, handler, CommandTraits::empty()).addressing(Addressing::ZeroIsRest);
    let pre_fetch = |name, usage| zero_is_rest(name, usage, cache::pre_fetch).with_access(Read);
    let xor_usage_32 = |action: &str, flags: &str| format!("7f 00 00000000 00 ff 00{action} {flags} 00 ffffffffffffffff 0000000000000000 ffffffff");
    // FUA_NV means nothing without a non-volatile cache.
    let xor_write = |name, usage: &str, handler| media(name, usage, handler, CommandTraits::WRITES).ignoring(if usage.starts_with("7f") { "00000000000000000000 02" } else { "00 02" });
    let xor_read = |name, usage: &str| media(name, usage, xor::xd_read, CommandTraits::RETRIEVES_XOR).with_access(Read);
    vec![
        row("REASSIGN BLOCKS", "07 03", defects::reassign_blocks).with_traits(MEDIA | CommandTraits::WRITES),
        row("START STOP UNIT", "1b 01 00 0f f7", unit_state::set_power_condition).with_traits(CommandTraits::STARTS_OR_STOPS).timeout(10),
        row("PREVENT ALLOW MEDIUM REMOVAL", "1e 00 0000 03", unit_state::prevent_allow),
        pre_fetch("PRE-FETCH (10)", "34 02 ffffffff 00 ffff"),
        zero_is_rest("LOCK UNLOCK CACHE (10)", "36 02 ffffffff 00 ffff", cache::lock_unlock),
        row("UNMAP", "42 00 00000000 00 ffff", provisioning::unmap).ignoring("00 00 00000000 3f").with_traits(MEDIA | CommandTraits::WRITES),
        sanitize("SANITIZE (OVERWRITE)", "48 a1 0000000000 ffff"),
        sanitize("SANITIZE (BLOCK ERASE)", "48 a2 0000000000 ffff"),
        sanitize("SANITIZE (CRYPTOGRAPHIC ERASE)", "48 a3 0000000000 ffff"),
        row("SANITIZE (EXIT FAILURE MODE)", "48 9f 0000000000 ffff", sanitize::exit_failure_mode).ignoring("00 60").with_traits(MEDIA | CommandTraits::SANITIZES),
        xor_write("XDWRITE (10)", "50 fc ffffffff 00 ffff", xor::xd_write),
        xor_write("XPWRITE (10)", "51 19 ffffffff 00 ffff", xor::xp_write),
        xor_read("XDREAD (10)", "52 01 ffffffff 00 ffff"),
        xor_write("XDWRITEREAD (10)", "53 fd ffffffff 00 ffff", xor::xd_write_read),
        reserve_out("REGISTER AND MOVE", 7, false, reserve::register_and_move),
        xor_read("XDREAD (32)", &xor_usage_32("03", "01")),
        xor_write("XDWRITE (32)", &xor_usage_32("04", "fc"), xor::xd_write),
        xor_write("XPWRITE (32)", &xor_usage_32("06", "19"), xor::xp_write),
        xor_write("XDWRITEREAD (32)", &xor_usage_32("07", "fd"), xor::xd_write_read),
        row("EXTENDED COPY (LID1)", "83 00 0000000000000000 ffffffff", copy::extended_copy).with_traits(MEDIA | CommandTraits::COPIES),
        row("RECEIVE COPY STATUS (LID1)", "84 00 ff 00000000000000 ffffffff", copy_results::copy_status),
        row("RECEIVE COPY OPERATING PARAMETERS", "84 03 00 00000000000000 ffffffff", copy_results::operating_parameters).ignoring("00 00 ff"),
        row("RECEIVE COPY FAILURE DETAILS (LID1)", "84 04 ff 00000000000000 ffffffff", copy_results::failed_segment_details),
        media("COMPARE AND WRITE", "89 f8 ffffffffffffffff 000000ff", verify::compare_and_write, CommandTraits::WRITES).ignoring("00 02").addressing(Addressing::ShortCount),
        media("ORWRITE (16)", "8b f8 ffffffffffffffff ffffffff", verify::or_write, CommandTraits::WRITES).ignoring("00 02"),
        pre_fetch("PRE-FETCH (16)", "90 02 ffffffffffffffff ffffffff"),
        zero_is_rest("LOCK UNLOCK CACHE (16)", "92 02 ffffffffffffffff ffffffff", cache::lock_unlock),
        media("WRITE ATOMIC (16)", "9c f8 ffffffffffffffff ffff ffff", write_atomic::write_atomic, CommandTraits::WRITES | CommandTraits::MOVES_BLOCKS).addressing(Addressing::AfterBoundary),
        read_long("READ LONG (16)", "9e 11 ffffffffffffffff 0000 ffff").ignoring("00 00 0000000000000000 0000 0000 01"),
        row("GET LBA STATUS", "9e 12 ffffffffffffffff ffffffff", provisioning::get_lba_status).with_traits(MEDIA).with_access(Read),
        row("GET STREAM STATUS", "9e 16 0000 ffff 00000000 ffffffff", inquiry::get_stream_status).with_access(Read),
        write_long("WRITE LONG (16)", "9f f1 ffffffffffffffff 0000 ffff"),
        row("REPORT TARGET PORT GROUPS", "a3 ea 00000000 ffffffff", maintenance::report_port_groups).with_traits(CommandTraits::IN_ANY_STATE).with_access(AlwaysAllowed),
        row("REPORT TIMESTAMP", "a3 0f 00000000 ffffffff", maintenance::report_timestamp).with_access(AllowedUnderPr),
        row("SET TARGET PORT GROUPS", "a4 0a 00000000 ffffffff", maintenance::set_port_groups).with_traits(CommandTraits::IN_ANY_STATE),
        row("SET TIMESTAMP", "a4 0f 00000000 ffffffff", maintenance::set_timestamp),
    ]
}

/// Turns the manual's rows into the rows of the standard personality.
pub fn rows(mut rows: Vec<CommandRow>) -> Vec<CommandRow> {
    rows.extend(additional_rows());
    for row in &mut rows {
        let (opcode, action) = (row.usage.opcode(), row.service_action());
        let bits = match (opcode, action) {
            (Cdb::VARIABLE_LENGTH, Some(READ_32 | WRITE_32)) => Some("00000000000000000000 00 07"),
            (Cdb::VARIABLE_LENGTH, Some(VERIFY_32)) => Some("00000000000000000000 04"),
            (Cdb::VARIABLE_LENGTH, Some(WRITE_SAME_32)) => Some("00000000000000000000 0b"),
            (MAINTENANCE_IN, Some(REPORT_SUPPORTED_TMFS)) => Some("00 00 80"),
            _ => STANDARD_BITS
                .iter()
                .find(|(opcodes, _)| opcodes.contains(&opcode))
                .map(|(_, bits)| *bits),
        };
        let (bits, _) = crate::scsi::field::from_hex::<32>(bits.unwrap_or(""));
        row.usage.0.iter_mut().zip(bits).for_each(|(usage, bits)| *usage |= bits);
        // READ LONG conflicts with a reservation just as a write does (SBC-2 table 3).
        if matches!(
            (opcode, action),
            (READ_LONG_10, _) | (SERVICE_ACTION_IN_16, Some(READ_LONG_16))
        ) {
            row.access = Write;
        }
        if matches!(
            (opcode, action),
            (READ_16 | WRITE_16, _) | (Cdb::VARIABLE_LENGTH, Some(READ_32 | WRITE_32))
        ) {
            row.traits |= CommandTraits::HAS_DURATION_LIMIT;
        }
        if opcode == REPORT_LUNS {
            row.traits |= CommandTraits::ANY_LUN;
        }
        let counted = row.has_extent() && row.addressing != Addressing::OneBlock;
        if (counted || matches!(opcode, SYNCHRONIZE_CACHE_10 | SYNCHRONIZE_CACHE_16))
            && row.usage.length() > 6
        {
            // DPO and FUA are reported as evaluated. SYNC_NV is ignored. GROUP NUMBER is evaluated only in a write.
            let flags = row.usage.flags_offset();
            row.usage.0[flags] |=
                row.ignored[flags] & if opcode == VERIFY_12 { DPO } else { DPO | FUA };
            row.ignored.0[flags] |= if counted { 0 } else { SYNC_NV };
            let (group, writes) =
                (row.usage.group_offset(), row.traits.contains(CommandTraits::WRITES));
            (if writes { &mut row.usage } else { &mut row.ignored }).0[group] |= GROUP_NUMBER;
        }
    }
    rows
}
