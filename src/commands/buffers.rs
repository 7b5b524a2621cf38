//! READ BUFFER and WRITE BUFFER (SSD400S.B §16.20, §16.59; SPC-6 5.5).

use super::context::Context;
use super::job::{Answer, Next};
use super::worker::Worker;
use crate::profile::quirks::Quirks;
use crate::scsi::field::put;
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::{Cdb, Sense};
use crate::state::buffers::{DATA_LEN, ECHO_LEN};
use crate::state::microcode::{BAD_HEADER, MAX_LEN, SEGMENT_LEN};
use crate::state::self_test::SelfTestAbort;

/// Offsets into the data buffer are multiples of two to this power.
const OFFSET_BOUNDARY: u8 = 9;
const HEADER_LEN: usize = 4;

// Where the CDB has BUFFER ID, BUFFER OFFSET and the length.
const ID: usize = 2;
const OFFSET: usize = 3;
const LENGTH: usize = 6;

fn fields(cdb: &Cdb) -> (u8, usize, usize) {
    (cdb[1] & 0x1f, cdb.size(OFFSET..=5), cdb.size(LENGTH..=8))
}

fn require(holds: bool, field: usize) -> Result<(), Sense> {
    if holds { Ok(()) } else { Err(invalid_cdb(field)) }
}

fn check_offset(cdb: &Cdb, offset: usize) -> Result<(), Sense> {
    require(cdb[ID] == 0, ID)?;
    require(offset < DATA_LEN && offset.is_multiple_of(1 << OFFSET_BOUNDARY), OFFSET)
}

pub fn read_buffer(context: &mut Context) -> Answer {
    let (cdb, (mode, offset, mut len)) = (context.cdb, fields(&context.cdb));
    let mut data = vec![0; HEADER_LEN];
    match mode {
        0x00 => {
            require(cdb[ID] == 0, ID)?;
            require(offset == 0, OFFSET)?;
            put(&mut data, 1..=3, DATA_LEN);
            data.extend(context.unit.buffers().read(0..len));
        }
        0x02 => {
            check_offset(&cdb, offset)?;
            data = context.unit.buffers().read(offset..offset + len);
        }
        0x03 => {
            require(offset == 0, OFFSET)?;
            require(len == 0 || len >= HEADER_LEN, LENGTH)?;
            if cdb[ID] == 0 {
                data[0] = OFFSET_BOUNDARY;
                put(&mut data, 1..=3, DATA_LEN);
            }
        }
        0x0a | 0x1a => {
            data = context.unit.buffers().echo().ok_or(sense::COMMAND_SEQUENCE_ERROR)?.into();
            // Only the lowest byte of the allocation length counts (§16.20.4).
            len &= if context.unit.has_quirk(Quirks::SHORT_ECHO) { 0xff } else { usize::MAX };
        }
        0x0b => {
            require(offset == 0, OFFSET)?;
            let capacity = echo_capacity(context);
            put(&mut data, 2..=3, capacity);
        }
        _ => return Err(invalid_cdb(1).bit(4).into()),
    }
    context.reply(&data, len)
}

/// With a one-byte allocation length, no more could be read back.
fn echo_capacity(context: &Context) -> usize {
    if context.unit.has_quirk(Quirks::SHORT_ECHO) { 0xfc } else { ECHO_LEN }
}

pub fn write_buffer(context: &mut Context) -> Answer {
    let (cdb, (mode, offset, len)) = (context.cdb, fields(&context.cdb));
    if !context.unit.profile().write_buffer_modes.contains(&mode) {
        return Err(invalid_cdb(1).bit(4).into());
    } else if let Some(sense) = context
        .unit
        .not_ready_sense()
        .filter(|_| !context.unit.readiness().is_context_loaded() && !matches!(mode, 0x05 | 0x07))
    {
        return Err(sense.into());
    }
    match mode {
        0x00 => {
            require(cdb[ID] == 0, ID)?;
            require(offset == 0, OFFSET)?;
            require(len <= HEADER_LEN + DATA_LEN, LENGTH)?;
            if len >= HEADER_LEN {
                let list = context.read_data_out(len)?;
                if let Some(at) = list[..HEADER_LEN].iter().position(|&byte| byte != 0) {
                    return Err(sense::invalid_parameter(at).into());
                }
                context.unit.write_data_buffer(0, &list[HEADER_LEN..]);
            }
        }
        0x02 => {
            check_offset(&cdb, offset)?;
            require(offset + len <= DATA_LEN && len.is_multiple_of(1 << OFFSET_BOUNDARY), LENGTH)?;
            let list = context.read_data_out(len)?;
            context.unit.write_data_buffer(offset, &list);
        }
        0x0a | 0x1a => {
            require(len <= echo_capacity(context) && len.is_multiple_of(4), LENGTH)?;
            let list = context.read_data_out(len)?;
            context.unit.write_echo_buffer(list);
        }
        0x0f => {
            if !context.unit.activate_deferred_microcode(context.nexus) {
                return Err(sense::COMMAND_SEQUENCE_ERROR.into());
            }
            return Next::save_if(true);
        }
        _ => return download(context).inspect_err(|_| context.unit.fail_download(mode)),
    }
    Ok(Next::Done)
}

fn download(context: &mut Context) -> Answer {
    let (cdb, nexus, (mode, offset, len)) = (context.cdb, context.nexus, fields(&context.cdb));
    let (whole, received) = (mode <= 0x05, context.unit.microcode().received(mode));
    let sequential = context.unit.has_quirk(Quirks::SEQUENTIAL_MICROCODE);
    // A segment's BUFFER ID counts only after a refusal, when zero starts over (§16.59.5).
    let segment = sequential && !whole;
    require(cdb[ID] == 0 || (segment && !context.unit.microcode().has_failed()), ID)?;
    require(offset == 0 || !whole, OFFSET)?;
    require(len <= MAX_LEN && (!segment || len.is_multiple_of(SEGMENT_LEN)), LENGTH)?;
    if !sequential && offset == 0 {
        context.unit.restart_download();
    } else if !sequential && offset != received {
        return Err(sense::COMMAND_SEQUENCE_ERROR.into());
    }
    let bytes = context.read_data_out(len)?;
    let unit = &mut *context.unit;
    unit.abort_self_test(SelfTestAbort::Reset);
    if len == 0 {
        return Ok(Next::Done);
    }
    // §16.59.3 and §16.59.5 blame the CDB for a length that is not the file's.
    let length_error = if sequential && mode != 0x05 { invalid_cdb(LENGTH) } else { BAD_HEADER };
    let revision = unit.receive_microcode(nexus, mode, &bytes, length_error)?;
    let Some(revision) = revision else { return Ok(Next::Done) };
    let saves = !matches!(mode, 0x04 | 0x06);
    if mode >= 0x0d {
        // PO_ACT and HR_ACT, which mode 0Eh implies.
        let [at_power_on, at_hard_reset] = [7, 6].map(|bit| mode == 0x0e || cdb.bit(1, bit));
        unit.defer_microcode(revision, at_power_on, at_hard_reset);
    } else {
        unit.activate_microcode(revision, saves, nexus);
    }
    if !saves || !unit.has_quirk(Quirks::DOWNLOAD_RESETS) {
        return Next::save_if(saves);
    }
    let task = context.id;
    context.fences = true;
    Next::finish_with(move |Worker { drive, .. }| {
        drive.save(false)?;
        drive.unit().restart_after_download(nexus, task);
        Ok(())
    })
}
