//! The command table. Dispatch, the check of reserved bits and REPORT SUPPORTED OPERATION CODES all
//! read it.

use std::sync::OnceLock;

use super::context::Context;
use super::job::Answer;
use super::row::{Addressing, Command, CommandTable, Traits};
use super::{
    buffers, cache, copy, defects, diagnostic, format, inquiry, logs, long, maintenance, modes,
    provisioning, read_write, reserve, sanitize, unit_state, verify, xor,
};
use crate::profile::definition::{CommandSet, Profile};
use crate::scsi::{Ending, Extent, Task, sense};
use crate::state::reservation::Access::{Free, Open, Read, Write};
use crate::unit::Unit;

type Handler = fn(&mut Context) -> Answer;

const MEDIA: Traits = Traits::MEDIA;
const STANDBY: Traits = Traits::IN_STANDBY;
const ALWAYS: Traits = Traits::PRIORITY.union(Traits::UNCONDITIONAL);

fn report_commands(context: &mut Context) -> Answer {
    maintenance::report_commands(context, table_of(context.unit.profile))
}

fn row(name: &'static str, usage: &str, handler: Handler) -> Command {
    Command::new(name, usage, handler)
}

fn media(name: &'static str, usage: &str, handler: Handler, traits: Traits) -> Command {
    row(name, usage, handler).is(MEDIA | traits).addressing(Addressing::Counted)
}

fn read(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write::read, Traits::READS | Traits::MOVES_BLOCKS).counts_as(Read)
}

fn write(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write::write, Traits::WRITES | Traits::MOVES_BLOCKS)
}

fn verify(name: &'static str, usage: &str) -> Command {
    media(name, usage, verify::verify, Traits::VERIFIES).counts_as(Read)
}

fn write_and_verify(name: &'static str, usage: &str) -> Command {
    media(name, usage, verify::write_and_verify, Traits::WRITES | Traits::MOVES_BLOCKS)
}

fn write_same(name: &'static str, usage: &str) -> Command {
    media(name, usage, provisioning::write_same, Traits::WRITES).addressing(Addressing::ZeroIsRest)
}

fn synchronize(name: &'static str, usage: &str) -> Command {
    row(name, usage, cache::synchronize).is(MEDIA).timeout(5)
}

fn read_long(name: &'static str, usage: &str) -> Command {
    media(name, usage, long::read_long, Traits::READS)
        .addressing(Addressing::OneBlock)
        .counts_as(Read)
}

fn write_long(name: &'static str, usage: &str) -> Command {
    media(name, usage, long::write_long, Traits::WRITES).addressing(Addressing::OneBlock)
}

fn reserve_in(name: &'static str, action: u8, handler: Handler) -> Command {
    row(name, &format!("5e {action:02x} 0000000000 ffff"), handler).is(STANDBY).counts_as(Open)
}

/// `typed` says whether the service action evaluates SCOPE and TYPE.
fn reserve_out(name: &'static str, action: u8, typed: bool, handler: Handler) -> Command {
    let usage = format!("5f {action:02x} {} 00000000 ffff", if typed { "ff" } else { "00" });
    row(name, &usage, handler).ignoring("00 00 ff").is(STANDBY).counts_as(Open)
}

/// SSD400S.B §16.4 to §16.63.
#[rustfmt::skip]
fn manual() -> Vec<Command> {
    let long_cdb = |action: &str, flags: &str| format!("7f 00 00000000 00 ff 00{action} {flags} 00 {}", "ff".repeat(20));
    let long_flags = |flags: &str| format!("{} {flags}", "00".repeat(10));
    vec![
        row("TEST UNIT READY", "00", unit_state::nothing).is(Traits::PRIORITY | Traits::TESTS).counts_as(Free),
        row("REZERO UNIT", "01", unit_state::nothing).is(MEDIA).counts_as(Read),
        row("REQUEST SENSE", "03 00 0000 ff", unit_state::request_sense).is(ALWAYS | Traits::ANY_LUN | Traits::POLLS).counts_as(Free),
        row("FORMAT UNIT", "04 d0", format::format_unit).ignoring("00 0f").is(MEDIA | Traits::ERASES).timeout(3600),
        row("REASSIGN BLOCKS", "07", defects::check_reassignments).is(MEDIA),
        read("READ (6)", "08 1f ffff ff"),
        write("WRITE (6)", "0a 1f ffff ff"),
        row("SEEK (6)", "0b", unit_state::nothing).ignoring("00 1f ffff").is(MEDIA).counts_as(Read),
        row("INQUIRY", "12 01 ff ffff", inquiry::inquiry).is(ALWAYS | Traits::ANY_LUN).counts_as(Free),
        row("MODE SELECT (6)", "15 01 0000 ff", modes::mode_select).ignoring("00 10").is(STANDBY | Traits::SELECTS_MODES),
        row("RESERVE (6)", "16", reserve::reserve_unit).ignoring("00 0e ff ffff").counts_as(Open),
        row("RELEASE (6)", "17", reserve::release_unit).ignoring("00 0e ff").counts_as(Free),
        row("MODE SENSE (6)", "1a 08 ff ff ff", modes::mode_sense).is(STANDBY).counts_as(Read),
        row("START STOP UNIT", "1b 01 00 00 01", unit_state::start_stop_unit).ignoring("00 00 00 0f f0").is(Traits::STARTS).timeout(10),
        row("RECEIVE DIAGNOSTIC RESULTS", "1c 01 ff ffff", diagnostic::receive).is(STANDBY).counts_as(Read),
        row("SEND DIAGNOSTIC", "1d f4 00 ffff", diagnostic::send).ignoring("00 03").is(MEDIA | STANDBY),
        row("READ CAPACITY (10)", "25 00 ffffffff 0000 01", inquiry::read_capacity).ignoring("00 01").is(STANDBY).counts_as(Open),
        read("READ (10)", "28 e0 ffffffff 00 ffff").ignoring("00 1b"),
        write("WRITE (10)", "2a e0 ffffffff 00 ffff").ignoring("00 1b"),
        row("SEEK (10)", "2b", unit_state::nothing).ignoring("00 00 ffffffff").is(MEDIA).counts_as(Read),
        write_and_verify("WRITE AND VERIFY (10)", "2e e2 ffffffff 00 ffff").ignoring("00 11"),
        verify("VERIFY (10)", "2f e2 ffffffff 00 ffff").ignoring("00 10"),
        row("PRE-FETCH (10)", "34", unit_state::nothing).ignoring("00 02 ffffffff 00 ffff").is(MEDIA).counts_as(Read),
        synchronize("SYNCHRONIZE CACHE (10)", "35 00 ffffffff 00 ffff"),
        row("READ DEFECT DATA (10)", "37 00 1f 00000000 ffff", defects::read_defect_data).is(MEDIA).counts_as(Read),
        row("WRITE BUFFER", "3b 1f ff ffffff ffffff", buffers::write_buffer).is(Traits::DOWNLOADS | Traits::IN_ANY_STATE).timeout(30),
        row("READ BUFFER", "3c 1f ff ffffff ffffff", buffers::read_buffer).is(Traits::IN_ANY_STATE).counts_as(Read),
        read_long("READ LONG (10)", "3e 00 ffffffff 00 ffff").ignoring("00 03"),
        write_long("WRITE LONG (10)", "3f c0 ffffffff 00 ffff"),
        write_same("WRITE SAME (10)", "41 e0 ffffffff 00 ffff"),
        row("LOG SELECT", "4c 03 ff 00 000000 ffff", logs::log_select).is(STANDBY),
        row("LOG SENSE", "4d 01 ff 00 00 ffff ffff", logs::log_sense).is(STANDBY).counts_as(Open),
        row("MODE SELECT (10)", "55 01 0000000000 ffff", modes::mode_select).ignoring("00 10").is(STANDBY | Traits::SELECTS_MODES),
        row("RESERVE (10)", "56", reserve::reserve_unit).ignoring("00 00 ff ff 000000 ffff").counts_as(Open),
        row("RELEASE (10)", "57", reserve::release_unit).ignoring("00 00 ff ff").counts_as(Free),
        row("MODE SENSE (10)", "5a 08 ff ff 000000 ffff", modes::mode_sense).is(STANDBY).counts_as(Read),
        reserve_in("READ KEYS", 0, reserve::read_keys),
        reserve_in("READ RESERVATION", 1, reserve::read_reservation),
        reserve_in("REPORT CAPABILITIES", 2, reserve::report_capabilities),
        reserve_in("READ FULL STATUS", 3, reserve::read_full_status),
        reserve_out("REGISTER", 0, false, reserve::register),
        reserve_out("RESERVE", 1, true, reserve::reserve),
        reserve_out("RELEASE", 2, true, reserve::release),
        reserve_out("CLEAR", 3, false, reserve::clear),
        reserve_out("PREEMPT", 4, true, reserve::preempt),
        reserve_out("PREEMPT AND ABORT", 5, true, reserve::preempt_and_abort).is(Traits::PASSES_ACA),
        reserve_out("REGISTER AND IGNORE EXISTING KEY", 6, false, reserve::register_and_ignore),
        read("READ (32)", &long_cdb("09", "e0")).ignoring(&long_flags("1a")),
        verify("VERIFY (32)", &long_cdb("0a", "e2")).ignoring(&long_flags("10")),
        write("WRITE (32)", &long_cdb("0b", "e0")).ignoring(&long_flags("1a")),
        write_and_verify("WRITE AND VERIFY (32)", &long_cdb("0c", "e2")).ignoring(&long_flags("10")),
        write_same("WRITE SAME (32)", &long_cdb("0d", "e0")),
        read("READ (16)", "88 e0 ffffffffffffffff ffffffff").ignoring("00 1a 0000000000000000 00000000 9f"),
        write("WRITE (16)", "8a e0 ffffffffffffffff ffffffff").ignoring("00 1a"),
        write_and_verify("WRITE AND VERIFY (16)", "8e e2 ffffffffffffffff ffffffff").ignoring("00 11"),
        verify("VERIFY (16)", "8f e2 ffffffffffffffff ffffffff").ignoring("00 10"),
        synchronize("SYNCHRONIZE CACHE (16)", "91 00 ffffffffffffffff ffffffff"),
        write_same("WRITE SAME (16)", "93 e0 ffffffffffffffff ffffffff"),
        row("READ CAPACITY (16)", "9e 10 ffffffffffffffff ffffffff 01", inquiry::read_capacity).is(STANDBY).counts_as(Open),
        row("REPORT LUNS", "a0 00 00000000 ffffffff", inquiry::report_luns).is(ALWAYS).counts_as(Free),
        row("REPORT DEVICE IDENTIFIER", "a3 05 0000 ffff ffffffff", maintenance::report_identifier).counts_as(Open),
        row("REPORT SUPPORTED OPERATION CODES", "a3 0c 87 ff ffff ffffffff", report_commands).counts_as(Read),
        row("REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS", "a3 0d 00000000 ffffffff", maintenance::report_functions).counts_as(Read),
        row("SET DEVICE IDENTIFIER", "a4 06 00000000 ffffffff", maintenance::set_identifier),
        read("READ (12)", "a8 e0 ffffffff ffffffff").ignoring("00 1a"),
        write("WRITE (12)", "aa e0 ffffffff ffffffff").ignoring("00 1a"),
        write_and_verify("WRITE AND VERIFY (12)", "ae e2 ffffffff ffffffff").ignoring("00 11"),
        verify("VERIFY (12)", "af e2 ffffffff ffffffff").ignoring("00 18"),
        row("READ DEFECT DATA (12)", "b7 1f 00000000 ffffffff", defects::read_defect_data).is(MEDIA).counts_as(Read),
    ]
}

pub fn table_of(profile: &Profile) -> &'static CommandTable {
    static TABLES: [[OnceLock<CommandTable>; 2]; 2] = [const { [const { OnceLock::new() }; 2] }; 2];
    TABLES[profile.command_set as usize][usize::from(profile.has_aca)].get_or_init(|| {
        let rows = match profile.command_set {
            CommandSet::Ssd400s => manual(),
            CommandSet::Standard => standard(),
        };
        CommandTable::new(rows, profile.has_aca)
    })
}

/// The bits that the standards define and the manual reserves or ignores, by operation code.
const STANDARD_BITS: [(&[u8], &str); 14] = [
    (&[0x03], "00 01"),
    (&[0x04], "00 2f"),
    (&[0x2f, 0x8f, 0xaf], "00 04"),
    (&[0x35, 0x91], "00 02"),
    (&[0x3b], "00 e0"),
    (&[0x3f], "00 20"),
    (&[0x41], "00 0a"),
    (&[0x4d], "00 00 00 ff"),
    (&[0x5a], "00 10"),
    (&[0x5f], "00 00 00 0000 ffff"),
    (&[0x88, 0x8a], "00 01 0000000000000000 00000000 c0"),
    (&[0x93], "00 0b"),
    (&[0xa0], "00 00 ff"),
    (&[0xb7], "00 00 ffffffff"),
];

#[rustfmt::skip]
fn standard_rows() -> Vec<Command> {
    let sanitize = |name, usage| row(name, usage, sanitize::sanitize).ignoring("00 40").is(MEDIA | Traits::ERASES | Traits::SANITIZES).timeout(3600);
    let to_the_end = |name, usage, handler| media(name, usage, handler, Traits::empty()).addressing(Addressing::ZeroIsRest);
    let pre_fetch = |name, usage| to_the_end(name, usage, cache::pre_fetch).counts_as(Read);
    let long_xor = |action: &str, flags: &str| format!("7f 00 00000000 00 ff 00{action} {flags} 00 ffffffffffffffff 0000000000000000 ffffffff");
    // FUA_NV means nothing without a non-volatile cache.
    let xor_write = |name, usage: &str, handler| media(name, usage, handler, Traits::WRITES).ignoring(if usage.starts_with("7f") { "00000000000000000000 02" } else { "00 02" });
    let xor_read = |name, usage: &str| media(name, usage, xor::xd_read, Traits::RETRIEVES_XOR).counts_as(Read);
    vec![
        row("REASSIGN BLOCKS", "07 03", defects::reassign_blocks).is(MEDIA | Traits::WRITES),
        row("START STOP UNIT", "1b 01 00 0f f7", unit_state::set_power_condition).is(Traits::STARTS).timeout(10),
        row("PREVENT ALLOW MEDIUM REMOVAL", "1e 00 0000 03", unit_state::prevent_allow),
        pre_fetch("PRE-FETCH (10)", "34 02 ffffffff 00 ffff"),
        to_the_end("LOCK UNLOCK CACHE (10)", "36 02 ffffffff 00 ffff", cache::lock_unlock),
        row("UNMAP", "42 00 00000000 00 ffff", provisioning::unmap).ignoring("00 00 00000000 3f").is(MEDIA | Traits::WRITES),
        sanitize("SANITIZE (OVERWRITE)", "48 a1 0000000000 ffff"),
        sanitize("SANITIZE (BLOCK ERASE)", "48 a2 0000000000 ffff"),
        sanitize("SANITIZE (CRYPTOGRAPHIC ERASE)", "48 a3 0000000000 ffff"),
        row("SANITIZE (EXIT FAILURE MODE)", "48 9f 0000000000 ffff", sanitize::exit_failure_mode).ignoring("00 60").is(MEDIA | Traits::SANITIZES),
        xor_write("XDWRITE (10)", "50 fc ffffffff 00 ffff", xor::xd_write),
        xor_write("XPWRITE (10)", "51 19 ffffffff 00 ffff", xor::xp_write),
        xor_read("XDREAD (10)", "52 01 ffffffff 00 ffff"),
        xor_write("XDWRITEREAD (10)", "53 fd ffffffff 00 ffff", xor::xd_write_read),
        reserve_out("REGISTER AND MOVE", 7, false, reserve::register_and_move),
        xor_read("XDREAD (32)", &long_xor("03", "01")),
        xor_write("XDWRITE (32)", &long_xor("04", "fc"), xor::xd_write),
        xor_write("XPWRITE (32)", &long_xor("06", "19"), xor::xp_write),
        xor_write("XDWRITEREAD (32)", &long_xor("07", "fd"), xor::xd_write_read),
        row("EXTENDED COPY (LID1)", "83 00 0000000000000000 ffffffff", copy::extended_copy).is(MEDIA),
        row("RECEIVE COPY STATUS (LID1)", "84 00 ff 00000000000000 ffffffff", copy::copy_status),
        row("RECEIVE COPY OPERATING PARAMETERS", "84 03 00 00000000000000 ffffffff", copy::operating_parameters).ignoring("00 00 ff"),
        row("RECEIVE COPY FAILURE DETAILS (LID1)", "84 04 ff 00000000000000 ffffffff", copy::failed_segment_details),
        media("COMPARE AND WRITE", "89 f8 ffffffffffffffff 000000ff", verify::compare_and_write, Traits::WRITES).ignoring("00 02").addressing(Addressing::ShortCount),
        media("ORWRITE (16)", "8b f8 ffffffffffffffff ffffffff", verify::or_write, Traits::WRITES).ignoring("00 02"),
        pre_fetch("PRE-FETCH (16)", "90 02 ffffffffffffffff ffffffff"),
        to_the_end("LOCK UNLOCK CACHE (16)", "92 02 ffffffffffffffff ffffffff", cache::lock_unlock),
        media("WRITE ATOMIC (16)", "9c f8 ffffffffffffffff ffff ffff", read_write::write_atomic, Traits::WRITES | Traits::MOVES_BLOCKS),
        read_long("READ LONG (16)", "9e 11 ffffffffffffffff 0000 ffff").ignoring("00 00 0000000000000000 0000 0000 01"),
        row("GET LBA STATUS", "9e 12 ffffffffffffffff ffffffff", provisioning::get_lba_status).is(MEDIA).counts_as(Read),
        row("GET STREAM STATUS", "9e 16 0000 ffff 00000000 ffffffff", inquiry::get_stream_status).counts_as(Read),
        write_long("WRITE LONG (16)", "9f f1 ffffffffffffffff 0000 ffff"),
        row("REPORT TARGET PORT GROUPS", "a3 ea 00000000 ffffffff", maintenance::report_port_groups).is(Traits::IN_ANY_STATE).counts_as(Free),
        row("REPORT TIMESTAMP", "a3 0f 00000000 ffffffff", maintenance::report_timestamp).counts_as(Open),
        row("SET TARGET PORT GROUPS", "a4 0a 00000000 ffffffff", maintenance::set_port_groups).is(Traits::IN_ANY_STATE),
        row("SET TIMESTAMP", "a4 0f 00000000 ffffffff", maintenance::set_timestamp),
    ]
}

fn standard() -> Vec<Command> {
    let mut rows = manual();
    // SBC-3 has made REZERO UNIT and the two SEEKs obsolete.
    rows.retain(|row| !matches!(row.usage.opcode(), 0x01 | 0x0b | 0x2b));
    rows.extend(standard_rows());
    for row in &mut rows {
        let (opcode, action) = (row.usage.opcode(), row.service_action());
        let bits = match (opcode, action) {
            (0x7f, Some(0x09 | 0x0b)) => Some("00000000000000000000 00 07"),
            (0x7f, Some(0x0a)) => Some("00000000000000000000 04"),
            (0x7f, Some(0x0d)) => Some("00000000000000000000 0b"),
            (0xa3, Some(0x0d)) => Some("00 00 80"),
            _ => STANDARD_BITS
                .iter()
                .find(|(opcodes, _)| opcodes.contains(&opcode))
                .map(|(_, bits)| *bits),
        };
        let (bits, _) = crate::scsi::field::from_hex::<32>(bits.unwrap_or(""));
        row.usage.0.iter_mut().zip(bits).for_each(|(usage, bits)| *usage |= bits);
        // SBC-2 table 3.
        if matches!((opcode, action), (0x3e, _) | (0x9e, Some(0x11))) {
            row.access = Write;
        }
        if matches!((opcode, action), (0x88 | 0x8a, _) | (0x7f, Some(0x09 | 0x0b))) {
            row.traits |= Traits::LIMITED;
        }
        if opcode == 0xa0 {
            row.traits |= Traits::ANY_LUN;
        }
        let counted = row.has_extent() && row.addressing != Addressing::OneBlock;
        if (counted || matches!(opcode, 0x35 | 0x91)) && row.usage.length() > 6 {
            // DPO and FUA count as evaluated. SYNC_NV is ignored, and so is GROUP NUMBER but in a write.
            let flags = row.usage.flags_at();
            row.usage.0[flags] |= row.ignored[flags] & if opcode == 0xaf { 0x10 } else { 0x18 };
            row.ignored.0[flags] |= if counted { 0 } else { 0x04 };
            let (group, writes) = (row.usage.group_at(), row.traits.contains(Traits::WRITES));
            (if writes { &mut row.usage } else { &mut row.ignored }).0[group] |= 0x3f;
        }
    }
    rows
}

/// Answers a command to a logical unit other than 0, and returns the bytes sent (SSD400S.B §18.1.2).
pub fn for_missing_lun(unit: &mut Unit, task: &Task, command: &Command) -> Result<usize, Ending> {
    if !command.traits.contains(Traits::ANY_LUN) {
        return Err(sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
    }
    table_of(unit.profile).check(command, &task.cdb)?;
    let mut context = Context::new(unit, task, 0, Extent::default(), None);
    (command.handler)(&mut context).map(|_| context.transferred)
}
