//! FORMAT UNIT (SSD400S.B §16.4, SBC-2 5.3).

use super::context::Context;
use super::failure::Failure;
use super::job::{Answer, Next};
use crate::image::Format;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, is_zero, low32, size};
use crate::scsi::protection::Protection;
use crate::scsi::sense::{Sense, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Extent};
use crate::state::medium::{EraseCommand, EraseOperation, FormatPlan, Initialization};
use crate::unit::Unit;

// Byte 1 of the parameter list header.
const OPTIONS_VALID: u8 = 0x80;
const DISABLE_PRIMARY: u8 = 0x40;
const INITIALIZATION_PATTERN: u8 = 0x08;
const DISABLE_SAVING: u8 = 0x04;
const IMMEDIATE: u8 = 0x02;
/// DPRY, DCRT, STPF, IP and DSP.
const OPTIONS: u8 = 0x7c;
const MAX_DEFECT_LIST_LEN: usize = 1 << 20;

pub fn format_unit(context: &mut Context) -> Answer {
    let (protection_information, has_list) = (context.cdb[1] >> 6, context.cdb.bit(1, 4));
    let [type_1, type_2, type_3] = [Protection::Type1, Protection::Type2, Protection::Type3]
        .map(|it| context.unit.profile().supports(it));
    // SBC-4 5.4.1, and tables 39 and 44.
    let needs_list = !has_list && !context.unit.has_quirk(Quirks::BARE_FORMAT);
    let is_supported = match protection_information {
        0b00 => true,
        0b01 => false,
        0b10 => type_1,
        _ => type_2 || type_3,
    };
    if !is_supported || (needs_list && protection_information != 0) {
        return Err(invalid_cdb(1).bit(7).into());
    } else if needs_list && context.cdb[1] & 0b111 != 0 {
        return Err(invalid_cdb(1).bit(2).into());
    }
    context.unit.check_writable()?;
    let (block_length, clip) =
        context.unit.mode_pages().pending_format().unwrap_or(context.unit.medium().last_geometry());
    let (mut parameters, initialization) =
        if has_list { parameter_list(context, block_length)? } else { Default::default() };
    let [usage, options] = [0, 1].map(|at| parameters.get(at).copied().unwrap_or(0));
    let protection = match (protection_information, usage) {
        (0b00, 0) => Protection::Type0,
        (0b10, 0) => Protection::Type1,
        (0b11, 0) if type_2 => Protection::Type2,
        (0b11, 1) if type_3 => Protection::Type3,
        _ => return Err(invalid_parameter(0).bit(2).into()),
    };
    let unit = &mut *context.unit;
    unit.activate_deferred_microcode(context.nexus);
    // The Format Status log page has room for no more.
    parameters.truncate(0xfc);
    let plan = FormatPlan {
        format: Format { block_length, protection },
        clip,
        error_injection: options & DISABLE_PRIMARY != 0 && unit.has_quirk(Quirks::ERROR_INJECTION),
        // DSP is 0 by default without a list, and 1 with a list but no FOV.
        save_pages: !has_list || options & (OPTIONS_VALID | DISABLE_SAVING) == OPTIONS_VALID,
        parameters,
        initialization,
    };
    let command = EraseCommand {
        nexus: context.nexus,
        task: context.id,
        immediate: options & IMMEDIATE != 0,
    };
    erase(unit, EraseOperation::Format(plan), command)
}

pub fn erase(unit: &mut Unit, operation: EraseOperation, command: EraseCommand) -> Answer {
    let id = unit.begin_erasure(operation, command);
    Ok(Next::run_job(move |job| {
        job.drive.erase(id).map_err(Failure::Host)?;
        Ok(if command.immediate { Next::Done } else { Next::Await })
    }))
}

/// Fetches the list and checks it against tables 35 and 36.
fn parameter_list(
    context: &mut Context,
    block_length: u16,
) -> Result<(Vec<u8>, Initialization), Ending> {
    let header_len = if context.cdb.bit(1, 5) { 8 } else { 4 };
    let header = context.read_data_out(header_len)?;
    let (length_at, is_bare) = (header_len / 2, context.unit.has_quirk(Quirks::BARE_FORMAT));
    let defects_len = size(get(&header, length_at..=header_len - 1));
    if header[0] & 0xf8 != 0 {
        return Err(invalid_parameter(0).highest_of(header[0]).into());
    } else if header[1] & OPTIONS_VALID == 0 && header[1] & OPTIONS != 0 {
        return Err(invalid_parameter(1).highest_of(header[1] & OPTIONS).into());
    } else if let Some(at) = (2..length_at).find(|&at| header[at] != 0) {
        return Err(invalid_parameter(at).into());
    } else if defects_len > if is_bare { 0 } else { MAX_DEFECT_LIST_LEN } {
        return Err(invalid_parameter(length_at).into());
    }
    let (mut initialization, mut at) = (Initialization::default(), header_len);
    if header[1] & INITIALIZATION_PATTERN != 0 && is_bare {
        check_security_initialize(&context.read_data_out(at + 4)?, at)?;
        at += 4;
    } else if header[1] & INITIALIZATION_PATTERN != 0 {
        at = parse_pattern(context, at, block_length, &mut initialization)?;
    }
    let list = context.read_data_out(at + defects_len)?;
    if !is_bare {
        initialization.replaces_grown_list = context.cdb.bit(1, 3);
        initialization.defects = parse_defects(context, &list, at, length_at)?;
        context.unit.check_spares_for(&initialization)?;
    }
    Ok((list, initialization))
}

/// The manual's one descriptor asks for a security initialize, which every format is.
fn check_security_initialize(list: &[u8], at: usize) -> Result<(), Sense> {
    match list[at..] {
        [0x20, 0, 0, 0] => Ok(()),
        [0x20, 0, ..] => Err(invalid_parameter(at + 2)),
        [0x20, ..] => Err(invalid_parameter(at + 1)),
        // IP MODIFIER.
        [0x40..=0xff, ..] => Err(invalid_parameter(at).bit(7)),
        _ => Err(invalid_parameter(at).highest_of(list[at] ^ 0x20)),
    }
}

/// Reads the initialization pattern descriptor at `at` (SBC-2 5.3.4), and returns where it ends.
fn parse_pattern(
    context: &mut Context,
    at: usize,
    block_length: u16,
    initialization: &mut Initialization,
) -> Result<usize, Ending> {
    let descriptor = context.read_data_out(at + 4)?.split_off(at);
    let (len, block_len) = (size(get(&descriptor, 2..=3)), usize::from(block_length));
    let exponent = context.unit.persistent().identity.physical_exponent(block_length);
    initialization.stamp_every = match descriptor[0] >> 6 {
        0b00 => 0,
        0b01 => 1,
        // The image cannot stamp physical blocks that are very large, or start at an offset.
        0b10 if exponent < 8 && context.unit.profile().lowest_aligned_lba == 0 => 1 << exponent,
        _ => return Err(invalid_parameter(at).bit(7).into()),
    };
    match (descriptor[0] & 0x1f, descriptor[1]) {
        (reserved @ 1.., _) => return Err(invalid_parameter(at).highest_of(reserved).into()),
        (_, 0x00) if len == 0 => {}
        (_, 0x01) if (1..=block_len).contains(&len) => {}
        (_, 0x00 | 0x01) => return Err(invalid_parameter(at + 2).into()),
        _ => return Err(invalid_parameter(at + 1).into()),
    }
    let pattern = context.read_data_out(at + 4 + len)?.split_off(at + 4);
    if initialization.stamp_every > 0 || !is_zero(&pattern) {
        initialization.pattern =
            pattern.into_iter().cycle().chain(std::iter::repeat(0)).take(block_len).collect();
    }
    Ok(at + 4 + len)
}

/// The defect descriptors from `at` on (SBC-2 5.3.3), as the erase blocks that they name.
fn parse_defects(
    context: &Context,
    list: &[u8],
    at: usize,
    length_at: usize,
) -> Result<Vec<u32>, Sense> {
    let (format, flash) = (context.cdb[1] & 0b111, context.unit.flash());
    let width = match format {
        0b000 => 4,
        0b011 | 0b101 => 8,
        0b100 | 0b110 if at == list.len() => 8,
        _ => return Err(invalid_cdb(1).bit(2)),
    };
    if !(list.len() - at).is_multiple_of(width) {
        return Err(invalid_parameter(length_at));
    }
    let parse = |(at, descriptor): (usize, &[u8])| {
        let (address, medium) = (get(descriptor, 0..=width - 1), context.unit.medium());
        let block = match format {
            // A die and a block on it, as READ DEFECT DATA gives them.
            0b101 => flash.block_on(low32(address >> 32), low32(address)),
            _ => (address < medium.blocks())
                .then(|| flash.block_at(medium.bytes_of(Extent::new(address, 1)).start)),
        };
        block.ok_or(invalid_parameter(at))
    };
    (at..).step_by(width).zip(list[at..].chunks(width)).map(parse).collect()
}
