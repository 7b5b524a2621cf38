//! FORMAT UNIT (SSD400S.B §16.4, SBC-2 5.3).

use std::mem::offset_of;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_error::JobError;
use super::reserved_bytes::check_reserved;
use crate::image::Format;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{is_zero, to_usize};
use crate::scsi::protection::ProtectionType;
use crate::scsi::sense::{Sense, invalid_cdb, invalid_parameter};
use crate::scsi::wire::block_cdbs::FormatUnitCdb;
use crate::scsi::wire::defects::{
    BYTES_FROM_INDEX_FORMAT, FlashDefectDescriptor, LONG_BLOCK_FORMAT, PHYSICAL_SECTOR_FORMAT,
    SHORT_BLOCK_FORMAT, VENDOR_FORMAT,
};
use crate::scsi::wire::fields::{be_number, get_bits, is_set};
use crate::scsi::wire::format::{
    DPRY, DSP, FORMAT_OPTIONS, FOV, IMMED, IP, LongFormatHeader, PROTECTION_FIELD_USAGE,
    PatternDescriptor, ShortFormatHeader,
};
use crate::scsi::wire::read_padded;
use crate::scsi::{CommandResult, Extent};
use crate::state::medium::{EraseCommand, EraseOperation, FormatPlan, Initialization};
use crate::unit::Unit;

/// The Format Status log page has room for this many bytes of the parameter list.
const MAX_LOGGED_LIST_LEN: usize = 0xfc;
const MAX_DEFECT_LIST_LEN: usize = 1 << 20;

/// INVALID FIELD IN CDB, for the field of the flags byte that has this mask.
fn invalid_flag(mask: u8) -> Sense {
    invalid_cdb(offset_of!(FormatUnitCdb, flags)).highest_bit_of(mask)
}

pub fn format_unit(context: &mut HandlerContext) -> HandlerResult {
    let flags = context.cdb_as::<FormatUnitCdb>().flags;
    let (fmtpinfo, has_list) =
        (get_bits(flags, FormatUnitCdb::FMTPINFO), is_set(flags, FormatUnitCdb::FMTDATA));
    let [type_1, type_2, type_3] =
        [ProtectionType::Type1, ProtectionType::Type2, ProtectionType::Type3]
            .map(|protection| context.unit.profile().supports_protection_type(protection));
    // SBC-4 5.4.1, and tables 39 and 44.
    let requires_defaults = !has_list && !context.unit.has_quirk(Quirks::BARE_FORMAT);
    let is_supported = match fmtpinfo {
        0b00 => true,
        0b01 => false,
        0b10 => type_1,
        _ => type_2 || type_3,
    };
    if !is_supported || (requires_defaults && fmtpinfo != 0) {
        return Err(invalid_flag(FormatUnitCdb::FMTPINFO).into());
    } else if requires_defaults && is_set(flags, FormatUnitCdb::DEFECT_LIST_FORMAT) {
        return Err(invalid_flag(FormatUnitCdb::DEFECT_LIST_FORMAT).into());
    }
    context.unit.check_writable()?;
    // `clip` is the number of blocks, if MODE SELECT has asked for less than the full capacity.
    let (block_length, clip) =
        context.unit.mode_pages().pending_format().unwrap_or(context.unit.medium().last_geometry());
    let (mut parameters, initialization) =
        if has_list { parameter_list(context, block_length)? } else { Default::default() };
    // The long header starts with the same two bytes.
    let ShortFormatHeader { protection: usage, options, .. } = read_padded(&parameters);
    let protection = match (fmtpinfo, usage) {
        (0b00, 0) => ProtectionType::Type0,
        (0b10, 0) => ProtectionType::Type1,
        (0b11, 0) if type_2 => ProtectionType::Type2,
        (0b11, 1) if type_3 => ProtectionType::Type3,
        _ => {
            return Err(invalid_parameter(offset_of!(ShortFormatHeader, protection))
                .highest_bit_of(PROTECTION_FIELD_USAGE)
                .into());
        }
    };
    let unit = &mut *context.unit;
    unit.activate_deferred_microcode(context.nexus);
    parameters.truncate(MAX_LOGGED_LIST_LEN);
    let plan = FormatPlan {
        format: Format { block_length, protection },
        clip,
        error_injection: is_set(options, DPRY) && unit.has_quirk(Quirks::ERROR_INJECTION),
        // DSP is 0 by default without a list, and 1 with a list but no FOV.
        save_pages: !has_list || options & (FOV | DSP) == FOV,
        parameters,
        initialization,
    };
    let command =
        EraseCommand { nexus: context.nexus, task: context.id, immediate: is_set(options, IMMED) };
    erase(unit, EraseOperation::Format(plan), command)
}

/// Starts a format or a sanitize operation. Without IMMED, the command completes when the operation does.
pub fn erase(unit: &mut Unit, operation: EraseOperation, command: EraseCommand) -> HandlerResult {
    let id = unit.begin_erasure(operation, command);
    Ok(NextStep::run_job(move |job| {
        job.drive.erase(id).map_err(JobError::Io)?;
        Ok(if command.immediate { NextStep::Done } else { NextStep::AwaitOperation })
    }))
}

/// Fetches the parameter list and checks it against tables 35 and 36. Returns the list's bytes, and the pattern and
/// the defects that the list specifies.
fn parameter_list(
    context: &mut HandlerContext,
    block_length: u16,
) -> Result<(Vec<u8>, Initialization), CommandResult> {
    let (flags, is_bare) =
        (context.cdb_as::<FormatUnitCdb>().flags, context.unit.has_quirk(Quirks::BARE_FORMAT));
    let (header, header_len, length_at) = if is_set(flags, FormatUnitCdb::LONGLIST) {
        let header: LongFormatHeader =
            read_padded(&context.read_data_out(size_of::<LongFormatHeader>())?);
        (header, size_of::<LongFormatHeader>(), offset_of!(LongFormatHeader, defect_list_length))
    } else {
        let ShortFormatHeader { protection, options, defect_list_length } =
            read_padded(&context.read_data_out(size_of::<ShortFormatHeader>())?);
        let defect_list_length = u32::from(defect_list_length.get()).into();
        let header =
            LongFormatHeader { protection, options, defect_list_length, ..Default::default() };
        (header, size_of::<ShortFormatHeader>(), offset_of!(ShortFormatHeader, defect_list_length))
    };
    if is_set(header.protection, !PROTECTION_FIELD_USAGE) {
        return Err(invalid_parameter(offset_of!(LongFormatHeader, protection))
            .highest_bit_of(header.protection)
            .into());
    } else if !is_set(header.options, FOV) && is_set(header.options, FORMAT_OPTIONS) {
        return Err(invalid_parameter(offset_of!(LongFormatHeader, options))
            .highest_bit_of(header.options & FORMAT_OPTIONS)
            .into());
    }
    check_reserved(&header.reserved, offset_of!(LongFormatHeader, reserved))?;
    let defects_len = to_usize(header.defect_list_length.get().into());
    if defects_len > if is_bare { 0 } else { MAX_DEFECT_LIST_LEN } {
        return Err(invalid_parameter(length_at).into());
    }
    let (mut initialization, mut at) = (Initialization::default(), header_len);
    if is_set(header.options, IP) && is_bare {
        check_security_initialize(read_pattern_descriptor(context, at)?, at)?;
        at += size_of::<PatternDescriptor>();
    } else if is_set(header.options, IP) {
        at = parse_pattern(context, at, block_length, &mut initialization)?;
    }
    let list = context.read_data_out(at + defects_len)?;
    if !is_bare {
        initialization.replaces_grown_list = is_set(flags, FormatUnitCdb::CMPLST);
        initialization.defects = parse_defects(context, &list, at, length_at)?;
        context.unit.check_spares_for(&initialization)?;
    }
    Ok((list, initialization))
}

fn read_pattern_descriptor(
    context: &mut HandlerContext,
    at: usize,
) -> Result<PatternDescriptor, CommandResult> {
    Ok(read_padded(&context.read_data_out(at + size_of::<PatternDescriptor>())?[at..]))
}

/// The manual allows only the descriptor that asks for a security initialize. Every format of this drive performs one.
fn check_security_initialize(descriptor: PatternDescriptor, at: usize) -> Result<(), Sense> {
    if is_set(descriptor.flags, PatternDescriptor::IP_MODIFIER) {
        Err(invalid_parameter(at).highest_bit_of(PatternDescriptor::IP_MODIFIER))
    } else if descriptor.flags != PatternDescriptor::SI {
        Err(invalid_parameter(at).highest_bit_of(descriptor.flags ^ PatternDescriptor::SI))
    } else if descriptor.pattern_type != PatternDescriptor::DEFAULT_PATTERN {
        Err(invalid_parameter(at + offset_of!(PatternDescriptor, pattern_type)))
    } else if descriptor.pattern_length != 0 {
        Err(invalid_parameter(at + offset_of!(PatternDescriptor, pattern_length)))
    } else {
        Ok(())
    }
}

/// Reads the initialization pattern descriptor at `at` (SBC-2 5.3.4), and returns where it ends.
fn parse_pattern(
    context: &mut HandlerContext,
    at: usize,
    block_length: u16,
    initialization: &mut Initialization,
) -> Result<usize, CommandResult> {
    let descriptor = read_pattern_descriptor(context, at)?;
    let (len, block_len) = (usize::from(descriptor.pattern_length), usize::from(block_length));
    let exponent = context.unit.persistent().identity.physical_exponent(block_length);
    initialization.stamp_every = match get_bits(descriptor.flags, PatternDescriptor::IP_MODIFIER) {
        PatternDescriptor::NO_LBA => 0,
        PatternDescriptor::LBA_IN_LOGICAL_BLOCKS => 1,
        // The image cannot stamp physical blocks that are very large, or start at an offset.
        PatternDescriptor::LBA_IN_PHYSICAL_BLOCKS
            if exponent < 8 && context.unit.profile().lowest_aligned_lba == 0 =>
        {
            1 << exponent
        }
        _ => {
            return Err(invalid_parameter(at)
                .highest_bit_of(PatternDescriptor::IP_MODIFIER)
                .into());
        }
    };
    match (descriptor.flags & PatternDescriptor::RESERVED, descriptor.pattern_type) {
        (reserved @ 1.., _) => return Err(invalid_parameter(at).highest_bit_of(reserved).into()),
        (_, PatternDescriptor::DEFAULT_PATTERN) if len == 0 => {}
        (_, PatternDescriptor::REPEATED_PATTERN) if (1..=block_len).contains(&len) => {}
        (_, PatternDescriptor::DEFAULT_PATTERN | PatternDescriptor::REPEATED_PATTERN) => {
            return Err(
                invalid_parameter(at + offset_of!(PatternDescriptor, pattern_length)).into()
            );
        }
        _ => return Err(invalid_parameter(at + offset_of!(PatternDescriptor, pattern_type)).into()),
    }
    let pattern_at = at + size_of::<PatternDescriptor>();
    let pattern = context.read_data_out(pattern_at + len)?.split_off(pattern_at);
    if initialization.stamp_every > 0 || !is_zero(&pattern) {
        initialization.pattern =
            pattern.into_iter().cycle().chain(std::iter::repeat(0)).take(block_len).collect();
    }
    Ok(pattern_at + len)
}

/// Parses the defect descriptors that start at offset `at` (SBC-2 5.3.3), and returns the erase blocks that they
/// name. `length_at` is the offset of DEFECT LIST LENGTH, for the field pointer of an error.
fn parse_defects(
    context: &HandlerContext,
    list: &[u8],
    at: usize,
    length_at: usize,
) -> Result<Vec<u32>, Sense> {
    let (format, flash) = (
        context.cdb_as::<FormatUnitCdb>().flags & FormatUnitCdb::DEFECT_LIST_FORMAT,
        context.unit.flash(),
    );
    let width = match format {
        SHORT_BLOCK_FORMAT => 4,
        LONG_BLOCK_FORMAT | PHYSICAL_SECTOR_FORMAT => 8,
        BYTES_FROM_INDEX_FORMAT | VENDOR_FORMAT if at == list.len() => 8,
        _ => return Err(invalid_flag(FormatUnitCdb::DEFECT_LIST_FORMAT)),
    };
    if !(list.len() - at).is_multiple_of(width) {
        return Err(invalid_parameter(length_at));
    }
    let parse = |(at, descriptor): (usize, &[u8])| {
        let block = if format == PHYSICAL_SECTOR_FORMAT {
            // The same descriptor that READ DEFECT DATA returns.
            let defect: FlashDefectDescriptor = read_padded(descriptor);
            flash.block_on(defect.die.get(), defect.erase_block.get())
        } else {
            let (lba, medium) = (be_number(descriptor), context.unit.medium());
            (lba < medium.blocks())
                .then(|| flash.block_at(medium.bytes_of(Extent::new(lba, 1)).start))
        };
        block.ok_or(invalid_parameter(at))
    };
    (at..).step_by(width).zip(list[at..].chunks(width)).map(parse).collect()
}
