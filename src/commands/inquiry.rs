//! INQUIRY, READ CAPACITY, REPORT LUNS (SSD400S.B §16.5, §16.21, §16.22, §16.31) and GET STREAM STATUS.

use super::context::Context;
use super::job::Answer;
use crate::flash::STREAMS;
use crate::pages::vpd;
use crate::profile::quirks::Quirks;
use crate::scsi::Port;
use crate::scsi::answers::{INQUIRY_TEXTS, text_of};
use crate::scsi::field::{get, put, put_text, saturate8, with_length};
use crate::scsi::protection::Protection;
use crate::scsi::sense::invalid_cdb;
use crate::state::alua::AccessState;
use crate::unit::Unit;

/// Peripheral qualifier 011b, with no device type.
const NO_LOGICAL_UNIT: u8 = 0x7f;
/// The VERSION, and the descriptors of SAM-5, SPC-5 and SBC-4.
const SPC_5: (u8, &[u16]) = (0x07, &[0x00a0, 0x05c0, 0x0600]);

pub fn inquiry(context: &mut Context) -> Answer {
    let (unit, port, code) = (&*context.unit, context.nexus.port(), context.cdb[2]);
    let mut data = match context.cdb.bit(1, 0) {
        false if code != 0 => return Err(invalid_cdb(2).into()),
        false => standard_data(unit, port),
        // Tables 207, 208 and 210.
        true if !unit.readiness().is_context_loaded()
            && unit.has_quirk(Quirks::ALL_NEED_MEDIUM) =>
        {
            return Err(invalid_cdb(1).bit(0).into());
        }
        true => vpd::render(unit, port, code).ok_or(invalid_cdb(2))?,
    };
    if context.task.lun != 0 {
        data[0] = NO_LOGICAL_UNIT;
    } else if unit.alua().state(port) == AccessState::Unavailable {
        data[0] = 0x20;
    }
    context.reply(&data, context.cdb.size(3..=4))
}

/// Table 39.
fn standard_data(unit: &Unit, port: Port) -> Vec<u8> {
    let (profile, identity) = (unit.profile(), &unit.persistent().identity);
    let texts = [&identity.vendor, &identity.product, unit.microcode().revision()];
    let mut data = profile.inquiry.clone().unwrap_or_else(|| made_data(unit, port));
    let len = data.len();
    data.resize(len.max(36), 0);
    // A given field keeps its own padding.
    for (at, text) in INQUIRY_TEXTS.into_iter().zip(texts) {
        if profile.inquiry.is_none() || text_of(&data, at.clone()) != text {
            put_text(&mut data, at.start..=at.end - 1, text);
        }
    }
    data.truncate(len);
    data
}

fn made_data(unit: &Unit, port: Port) -> Vec<u8> {
    let (profile, identity) = (unit.profile(), &unit.persistent().identity);
    let mut data = vec![0; 164];
    let (version, descriptors) =
        if identity.claims_spc5 { SPC_5 } else { (0x06, &profile.version_descriptors[..]) };
    data[2] = version;
    // NORMACA, HISUP and the response data format; TPGS, 3PC and PROTECT; Port and MULTIP; CMDQUE.
    data[3] = u8::from(profile.has_aca) << 5 | 0x12;
    data[5] = u8::from(profile.commands.has("set-target-port-groups", "")) << 5
        | u8::from(profile.alua) << 4
        | u8::from(profile.commands.has("extended-copy", "lid1")) << 3
        | u8::from(profile.highest_protection != Protection::Type0);
    data[6] = (port as u8) << 5 | 0x10;
    data[7] = 0x02;
    put_text(&mut data, 36..=43, &identity.serial);
    for (at, &descriptor) in (58..).step_by(2).zip(descriptors) {
        put(&mut data, at..=at + 1, descriptor);
    }
    put_text(&mut data, 96..=145, &profile.copyright);
    with_length(data, 4..=4)
}

pub fn read_capacity(context: &mut Context) -> Answer {
    let (cdb, unit) = (context.cdb, &*context.unit);
    let (short, last) = (cdb.length() == 10, unit.medium().blocks() - 1);
    let (lba, partial) = (cdb.field(cdb.block_fields().0), cdb.bit(if short { 8 } else { 14 }, 0));
    if lba > if partial { last } else { 0 } {
        return Err(invalid_cdb(2).into());
    }
    let mut data = [0; 32];
    if short {
        put(&mut data, 0..=3, last);
        put(&mut data, 4..=7, unit.medium().format().block_length);
        return context.reply(&data, 8);
    }
    put(&mut data, 0..=7, last);
    put(&mut data, 8..=11, unit.medium().format().block_length);
    data[12] =
        u8::from(unit.medium().format().protection).checked_sub(1).map_or(0, |kind| kind << 1 | 1);
    data[13] = unit.physical_exponent().min(0x0f);
    put(&mut data, 14..=15, unit.lowest_aligned_lba());
    // LBPME and LBPRZ.
    data[14] |= if unit.profile().thin {
        0x80 | u8::from(unit.profile().unmapped_reads_zeros) << 6
    } else {
        0
    };
    context.reply(&data, cdb.size(10..=13))
}

pub fn report_luns(context: &mut Context) -> Answer {
    let allocation_length = context.cdb.size(6..=9);
    if allocation_length < 16 && context.unit.has_quirk(Quirks::WHOLE_LUN_LIST) {
        return Err(invalid_cdb(6).into());
    }
    let units = match context.cdb[2] {
        0x00 | 0x02 => 1,
        // Well known, administrative and subsidiary logical units.
        0x01 | 0x10 | 0x12 => 0,
        0x11 => 1,
        _ => return Err(invalid_cdb(2).into()),
    };
    let mut data = vec![0; 8 + 8 * units];
    put(&mut data, 0..=3, 8 * units);
    context.reply(&data, allocation_length)
}

/// The streams are all permanent, and in the order of their data's lifetime.
pub fn get_stream_status(context: &mut Context) -> Answer {
    let first = context.cdb.field(4..=5);
    let most =
        context.unit.profile().given_vpd_page(0xb7).map_or(STREAMS.into(), |it| get(&it, 6..=7));
    if first > most {
        return Err(invalid_cdb(4).into());
    }
    let streams = saturate8(most).min(STREAMS);
    let mut data = vec![0, 0, 0, 0, 0, 0, 0, streams];
    for stream in (0..streams).filter(|&stream| u64::from(stream) >= first) {
        data.extend([0x80, 0, 0, stream, stream, 0, 0, 0]);
    }
    // This length leaves out the whole header (SBC-4 table 64).
    let list_len = data.len() - 8;
    put(&mut data, 0..=3, list_len);
    context.reply(&data, context.cdb.size(10..=13))
}
