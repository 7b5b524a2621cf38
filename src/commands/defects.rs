//! READ DEFECT DATA and REASSIGN BLOCKS (SSD400S.B §16.23, §16.24, §16.26).

use super::context::Context;
use super::job::{Answer, Next};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, size};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};

const PHYSICAL_SECTOR_FORMAT: u8 = 0b101;
const PRIMARY: u8 = 0x10;
const GROWN: u8 = 0x08;
/// The most descriptors whose length fits the header of the ten-byte command.
const SHORT_LIST_LIMIT: usize = 8191;
const MAX_REASSIGN_LEN: usize = 0xffff;

pub fn read_defect_data(context: &mut Context) -> Answer {
    let (cdb, short) = (context.cdb, context.cdb.length() == 10);
    let at = if short { 2 } else { 1 };
    let (lists, format) = (cdb[at] & (PRIMARY | GROWN), cdb[at] & 0b111);
    let quirky = context.unit.has(Quirks::ONE_DEFECT_FORMAT);
    if format == 0b111 && !quirky {
        return Err(invalid_cdb(at).bit(2).into());
    }
    let flash = &context.unit.flash();
    let mut defects = if lists & PRIMARY != 0 { flash.primary_defects() } else { Vec::new() };
    if lists & GROWN != 0 {
        defects.extend(flash.grown_defects());
    }
    defects.sort_unstable();

    let allocation_length = if short { cdb.size(7..=8) } else { cdb.size(6..=9) };
    let mut report = None;
    if format != PHYSICAL_SECTOR_FORMAT && quirky {
        let mut sense = sense::DEFECT_LIST_NOT_FOUND;
        sense.ascq = [0, 2, 1, 1][usize::from(lists >> 3)];
        report = Some(sense);
    }
    if short && defects.len() > SHORT_LIST_LIMIT {
        defects.truncate(SHORT_LIST_LIMIT);
        report = Some(sense::PARTIAL_DEFECT_LIST_TRANSFER);
    } else if !short {
        defects.drain(..cdb.size(2..=5).min(defects.len()));
    }
    let mut data = vec![0; if short { 4 } else { 8 }];
    data[1] = lists | PHYSICAL_SECTOR_FORMAT;
    put(&mut data, if short { 2..=3 } else { 4..=7 }, defects.len() * 8);
    data.extend(
        defects
            .into_iter()
            .flat_map(|(die, block)| (u64::from(die) << 32 | u64::from(block)).to_be_bytes()),
    );
    context.report = report.or(context.report);
    context.reply(&data, allocation_length)
}

/// Checks the addresses and does no more, since the flash retires blocks by itself.
pub fn reassign_blocks(context: &mut Context) -> Answer {
    let (width, long_list) = (if context.cdb.bit(1, 1) { 8 } else { 4 }, context.cdb.bit(1, 0));
    if !context.unit.has(Quirks::FOUR_REASSIGNMENTS) {
        context.unit.check_writable()?;
    }
    let header = context.parameters(4)?;
    if !long_list && get(&header, 0..=1) != 0 {
        return Err(invalid_parameter(0).into());
    }
    let len = size(get(&header, 0..=3));
    let allowed =
        if context.unit.has(Quirks::FOUR_REASSIGNMENTS) { 4..=16 } else { 0..=MAX_REASSIGN_LEN };
    if !allowed.contains(&len) || !len.is_multiple_of(width) {
        return Err(invalid_parameter(if long_list { 0 } else { 2 }).into());
    }
    let list = context.parameters(4 + len)?;
    let addresses = list[4..].chunks(width).map(|address| get(address, 0..=width - 1));
    match addresses.enumerate().find(|(_, lba)| *lba >= context.unit.medium.blocks()) {
        Some((index, lba)) => {
            Err(sense::LBA_OUT_OF_RANGE.information(lba).in_list(4 + index * width).into())
        }
        None => Ok(Next::Done),
    }
}
