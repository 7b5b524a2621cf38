//! READ BUFFER and WRITE BUFFER (SSD400S.B §16.20, §16.59; SPC-6 5.5).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::JobContext;
use super::reserved_bytes::check_reserved;
use crate::profile::quirks::Quirks;
use crate::scsi::Sense;
use crate::scsi::field::{saturate16, to_usize};
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::buffers::{
    self as modes, BufferHeader, DataBufferDescriptor, EchoBufferDescriptor,
};
use crate::scsi::wire::fields::{U24, is_set};
use crate::scsi::wire::primary_cdbs::BufferCdb;
use crate::state::buffers::{DATA_LEN, ECHO_LEN};
use crate::state::microcode::{BAD_HEADER, MAX_LEN, SEGMENT_LEN};
use crate::state::self_test::SelfTestAbort;

/// Offsets into the data buffer are multiples of two to this power.
const OFFSET_BOUNDARY: u8 = 9;
const HEADER_LEN: usize = size_of::<BufferHeader>();

// Field pointers into the CDB.
const ID: usize = offset_of!(BufferCdb, buffer_id);
const OFFSET: usize = offset_of!(BufferCdb, offset);
const LENGTH: usize = offset_of!(BufferCdb, length);

/// MODE, BUFFER OFFSET and the length.
fn fields(cdb: &BufferCdb) -> (u8, usize, usize) {
    (cdb.mode & BufferCdb::MODE, to_usize(cdb.offset.get()), to_usize(cdb.length.get()))
}

fn invalid_mode() -> Sense {
    invalid_cdb(offset_of!(BufferCdb, mode)).highest_bit_of(BufferCdb::MODE)
}

/// Fails with a pointer to `field` in the CDB, unless the condition holds.
fn require(holds: bool, field: usize) -> Result<(), Sense> {
    if holds { Ok(()) } else { Err(invalid_cdb(field)) }
}

fn check_offset(cdb: &BufferCdb, offset: usize) -> Result<(), Sense> {
    require(cdb.buffer_id == 0, ID)?;
    require(offset < DATA_LEN && offset.is_multiple_of(1 << OFFSET_BOUNDARY), OFFSET)
}

pub fn read_buffer(context: &mut HandlerContext) -> HandlerResult {
    let cdb: BufferCdb = context.cdb_as();
    let (mode, offset, mut len) = fields(&cdb);
    let capacity = U24::saturating(DATA_LEN);
    let data = match mode {
        modes::HEADER_AND_DATA => {
            require(cdb.buffer_id == 0, ID)?;
            require(offset == 0, OFFSET)?;
            let header = BufferHeader { reserved: 0, capacity };
            header.as_bytes().iter().copied().chain(context.unit.buffers().read(0..len)).collect()
        }
        modes::DATA => {
            check_offset(&cdb, offset)?;
            context.unit.buffers().read(offset..offset + len)
        }
        modes::DESCRIPTOR => {
            require(offset == 0, OFFSET)?;
            require(len == 0 || len >= HEADER_LEN, LENGTH)?;
            let descriptor = match cdb.buffer_id {
                0 => DataBufferDescriptor { offset_boundary: OFFSET_BOUNDARY, capacity },
                _ => DataBufferDescriptor::default(),
            };
            descriptor.as_bytes().to_vec()
        }
        modes::ECHO | modes::EXPANDER_ECHO => {
            // Only the lowest byte of the allocation length counts (§16.20.4).
            len &= if context.unit.has_quirk(Quirks::SHORT_ECHO) { 0xff } else { usize::MAX };
            context.unit.buffers().echo().ok_or(sense::COMMAND_SEQUENCE_ERROR)?.into()
        }
        modes::ECHO_DESCRIPTOR => {
            require(offset == 0, OFFSET)?;
            let descriptor = EchoBufferDescriptor {
                capacity: saturate16(echo_capacity(context)).into(),
                ..Default::default()
            };
            descriptor.as_bytes().to_vec()
        }
        _ => return Err(invalid_mode().into()),
    };
    context.reply(&data, len)
}

/// SHORT_ECHO limits the allocation length to one byte, so a larger buffer could not be read back.
fn echo_capacity(context: &HandlerContext) -> usize {
    if context.unit.has_quirk(Quirks::SHORT_ECHO) { 0xfc } else { ECHO_LEN }
}

pub fn write_buffer(context: &mut HandlerContext) -> HandlerResult {
    let cdb: BufferCdb = context.cdb_as();
    let (mode, offset, len) = fields(&cdb);
    if !context.unit.profile().write_buffer_modes.contains(&mode) {
        return Err(invalid_mode().into());
    } else if let Some(sense) = context.unit.not_ready_sense().filter(|_| {
        // Until the drive has loaded its configuration data from the flash, it accepts only these two download modes.
        !context.unit.readiness().is_context_loaded()
            && !matches!(mode, modes::DOWNLOAD_AND_SAVE | modes::DOWNLOAD_SEGMENT_AND_SAVE)
    }) {
        return Err(sense.into());
    }
    match mode {
        modes::HEADER_AND_DATA => {
            require(cdb.buffer_id == 0, ID)?;
            require(offset == 0, OFFSET)?;
            require(len <= HEADER_LEN + DATA_LEN, LENGTH)?;
            if len >= HEADER_LEN {
                let list = context.read_data_out(len)?;
                check_reserved(&list[..HEADER_LEN], 0)?;
                context.unit.write_data_buffer(0, &list[HEADER_LEN..]);
            }
        }
        modes::DATA => {
            check_offset(&cdb, offset)?;
            require(offset + len <= DATA_LEN && len.is_multiple_of(1 << OFFSET_BOUNDARY), LENGTH)?;
            let list = context.read_data_out(len)?;
            context.unit.write_data_buffer(offset, &list);
        }
        modes::ECHO | modes::EXPANDER_ECHO => {
            require(len <= echo_capacity(context) && len.is_multiple_of(4), LENGTH)?;
            let list = context.read_data_out(len)?;
            context.unit.write_echo_buffer(list);
        }
        modes::ACTIVATE_DEFERRED => {
            if !context.unit.activate_deferred_microcode(context.nexus) {
                return Err(sense::COMMAND_SEQUENCE_ERROR.into());
            }
            return NextStep::save_if(true);
        }
        _ => return download_microcode(context).inspect_err(|_| context.unit.fail_download(mode)),
    }
    Ok(NextStep::Done)
}

fn download_microcode(context: &mut HandlerContext) -> HandlerResult {
    let (cdb, nexus) = (context.cdb_as::<BufferCdb>(), context.nexus);
    let (mode, offset, len) = fields(&cdb);
    let (is_whole_file, received) = (
        matches!(mode, modes::DOWNLOAD | modes::DOWNLOAD_AND_SAVE),
        context.unit.microcode().received(mode),
    );
    let sequential = context.unit.has_quirk(Quirks::SEQUENTIAL_MICROCODE);
    // A segment's BUFFER ID is checked only after a failed download, when ID zero restarts the download (§16.59.5).
    let is_sequential_segment = sequential && !is_whole_file;
    require(
        cdb.buffer_id == 0 || (is_sequential_segment && !context.unit.microcode().has_failed()),
        ID,
    )?;
    require(offset == 0 || !is_whole_file, OFFSET)?;
    require(len <= MAX_LEN && (!is_sequential_segment || len.is_multiple_of(SEGMENT_LEN)), LENGTH)?;
    if !sequential && offset == 0 {
        context.unit.restart_download();
    } else if !sequential && offset != received {
        return Err(sense::COMMAND_SEQUENCE_ERROR.into());
    }
    let bytes = context.read_data_out(len)?;
    let unit = &mut *context.unit;
    unit.abort_self_test(SelfTestAbort::Reset);
    if len == 0 {
        return Ok(NextStep::Done);
    }
    // §16.59.3 and §16.59.5 blame the CDB for a length that is not the file's.
    let length_error = if sequential && mode != modes::DOWNLOAD_AND_SAVE {
        invalid_cdb(LENGTH)
    } else {
        BAD_HEADER
    };
    let revision = unit.receive_microcode(nexus, mode, &bytes, length_error)?;
    let Some(revision) = revision else { return Ok(NextStep::Done) };
    let saves = !matches!(mode, modes::DOWNLOAD | modes::DOWNLOAD_SEGMENT);
    if matches!(
        mode,
        modes::DOWNLOAD_SEGMENT_AND_SELECT_ACTIVATION | modes::DOWNLOAD_SEGMENT_AND_DEFER
    ) {
        // PO_ACT and HR_ACT, which mode 0Eh implies.
        let [at_power_on, at_hard_reset] = [BufferCdb::PO_ACT, BufferCdb::HR_ACT]
            .map(|bit| mode == modes::DOWNLOAD_SEGMENT_AND_DEFER || is_set(cdb.mode, bit));
        unit.defer_microcode(revision, at_power_on, at_hard_reset);
    } else {
        unit.activate_microcode(revision, saves, nexus);
    }
    if !saves || !unit.has_quirk(Quirks::DOWNLOAD_RESETS) {
        return NextStep::save_if(saves);
    }
    let task = context.id;
    context.waits_for_aborts = true;
    NextStep::finish_with(move |JobContext { drive, .. }| {
        drive.save(false)?;
        drive.unit().restart_after_download(nexus, task);
        Ok(())
    })
}
