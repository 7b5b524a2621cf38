//! INQUIRY, READ CAPACITY, REPORT LUNS (SSD400S.B §16.5, §16.21, §16.22, §16.31) and GET STREAM STATUS.

use std::mem::offset_of;

use zerocopy::{FromZeros, IntoBytes};

use super::context::HandlerContext;
use super::job::HandlerResult;
use crate::flash::STREAMS;
use crate::pages::vpd;
use crate::profile::quirks::Quirks;
use crate::scsi::Port;
use crate::scsi::field::{saturate8, saturate32, to_usize};
use crate::scsi::protection::ProtectionType;
use crate::scsi::sense::invalid_cdb;
use crate::scsi::wire::block_cdbs::{GetStreamStatusCdb, ReadCapacityCdb10, ReadCapacityCdb16};
use crate::scsi::wire::capacity::{ReadCapacity10, ReadCapacity16};
use crate::scsi::wire::fields::{is_set, to_bits};
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::luns::lun_list;
use crate::scsi::wire::primary_cdbs::{InquiryCdb, ReportLunsCdb};
use crate::scsi::wire::streams::{StreamStatus, StreamStatusHeader};
use crate::scsi::wire::vpd::{BLOCK_LIMITS_EXTENSION, BlockLimitsExtension};
use crate::scsi::wire::{ascii_field, ascii_text, bits_if, read_padded};
use crate::state::alua::AluaState;
use crate::unit::Unit;

/// Peripheral qualifier 011b, with no device type.
const NO_LOGICAL_UNIT: u8 = 0x7f;
/// Peripheral qualifier 001b: the block device is not accessible through this port.
const NOT_CONNECTED: u8 = 0x20;
/// Room for the header of the LUN list and one LUN.
const MIN_LUN_ALLOCATION_LEN: usize = 16;
// Values of VERSION.
const SPC_4: u8 = 0x06;
const SPC_5: u8 = 0x07;
/// The version descriptors of SAM-5, SPC-5 and SBC-4.
const SPC_5_DESCRIPTORS: &[u16] = &[0x00a0, 0x05c0, 0x0600];

pub fn inquiry(context: &mut HandlerContext) -> HandlerResult {
    let (unit, port, cdb) = (&*context.unit, context.nexus.port(), context.cdb_as::<InquiryCdb>());
    let invalid_page = invalid_cdb(offset_of!(InquiryCdb, page_code));
    let mut data = match is_set(cdb.flags, InquiryCdb::EVPD) {
        false if cdb.page_code != 0 => return Err(invalid_page.into()),
        false => standard_data(unit, port),
        // Tables 207, 208 and 210.
        true if !unit.readiness().is_context_loaded()
            && unit.has_quirk(Quirks::ALL_NEED_MEDIUM) =>
        {
            return Err(invalid_cdb(offset_of!(InquiryCdb, flags))
                .highest_bit_of(InquiryCdb::EVPD)
                .into());
        }
        true => vpd::render(unit, port, cdb.page_code).ok_or(invalid_page)?,
    };
    // A VPD page starts with the same byte as the standard data.
    if context.task.lun != 0 {
        data[offset_of!(StandardInquiry, peripheral)] = NO_LOGICAL_UNIT;
    } else if unit.alua().state(port) == AluaState::Unavailable {
        data[offset_of!(StandardInquiry, peripheral)] = NOT_CONNECTED;
    }
    context.reply(&data, cdb.allocation_length.into())
}

/// The standard INQUIRY data: the profile's bytes if it gives any, with the drive's vendor, product and revision.
fn standard_data(unit: &Unit, port: Port) -> Vec<u8> {
    /// A field that already has the right text keeps its padding, which may be NULs.
    fn update_text<const N: usize>(field: &mut [u8; N], text: &str) {
        if ascii_text(field) != text {
            *field = ascii_field(text);
        }
    }
    let Some(mut data) = unit.profile().inquiry.clone() else {
        return generate_standard_data(unit, port).as_bytes().to_vec();
    };
    let mut inquiry: StandardInquiry = read_padded(&data);
    update_text(&mut inquiry.vendor, &unit.persistent().identity.vendor);
    update_text(&mut inquiry.product, &unit.persistent().identity.product);
    update_text(&mut inquiry.revision, unit.microcode().revision());
    let len = data.len().min(StandardInquiry::MIN_LEN);
    data[..len].copy_from_slice(&inquiry.as_bytes()[..len]);
    data
}

fn generate_standard_data(unit: &Unit, port: Port) -> StandardInquiry {
    let (profile, identity) = (unit.profile(), &unit.persistent().identity);
    let (version, descriptors) = if identity.claims_spc5 {
        (SPC_5, SPC_5_DESCRIPTORS)
    } else {
        (SPC_4, &profile.version_descriptors[..])
    };
    StandardInquiry {
        version,
        format_flags: bits_if(profile.has_aca, StandardInquiry::NORMACA)
            | StandardInquiry::HISUP
            | StandardInquiry::CURRENT_FORMAT,
        additional_length: saturate8(
            (size_of::<StandardInquiry>() - StandardInquiry::HEADER_LEN) as u64,
        ),
        feature_flags: bits_if(
            profile.commands.has("set-target-port-groups", ""),
            StandardInquiry::TPGS_EXPLICIT,
        ) | bits_if(profile.alua, StandardInquiry::TPGS_IMPLICIT)
            | bits_if(
                profile.commands.has("extended-copy", "lid1"),
                StandardInquiry::THIRD_PARTY_COPY,
            )
            | bits_if(
                profile.highest_protection != ProtectionType::Type0,
                StandardInquiry::PROTECT,
            ),
        port_flags: bits_if(port == Port::B, StandardInquiry::PORT_B) | StandardInquiry::MULTIP,
        queue_flags: StandardInquiry::CMDQUE,
        vendor: ascii_field(&identity.vendor),
        product: ascii_field(&identity.product),
        revision: ascii_field(unit.microcode().revision()),
        serial: ascii_field(&identity.serial),
        version_descriptors: std::array::from_fn(|index| {
            descriptors.get(index).copied().unwrap_or(0).into()
        }),
        copyright: ascii_field(&profile.copyright),
        ..StandardInquiry::new_zeroed()
    }
}

pub fn read_capacity(context: &mut HandlerContext) -> HandlerResult {
    let (cdb_10, cdb_16): (ReadCapacityCdb10, ReadCapacityCdb16) =
        (context.cdb_as(), context.cdb_as());
    let (unit, is_short) = (&*context.unit, context.cdb.length() == 10);
    let (last_lba, format) = (unit.medium().blocks() - 1, unit.medium().format());
    let (lba, flags) = if is_short {
        (cdb_10.lba.get().into(), cdb_10.flags)
    } else {
        (cdb_16.lba.get(), cdb_16.flags)
    };
    if lba > if is_set(flags, ReadCapacityCdb10::PMI) { last_lba } else { 0 } {
        return Err(invalid_cdb(offset_of!(ReadCapacityCdb10, lba)).into());
    }
    let block_length = u32::from(format.block_length).into();
    if is_short {
        let data = ReadCapacity10 { last_lba: saturate32(last_lba).into(), block_length };
        return context.reply(data.as_bytes(), size_of_val(&data));
    }
    let provisioning = match (unit.profile().thin, unit.profile().unmapped_reads_zeros) {
        (false, _) => 0,
        (true, false) => ReadCapacity16::LBPME,
        (true, true) => ReadCapacity16::LBPME | ReadCapacity16::LBPRZ,
    };
    let p_type = u8::from(format.protection).checked_sub(1);
    let data = ReadCapacity16 {
        last_lba: last_lba.into(),
        block_length,
        protection: p_type
            .map_or(0, |p_type| to_bits(p_type, ReadCapacity16::P_TYPE) | ReadCapacity16::PROT_EN),
        exponents: unit.physical_exponent().min(ReadCapacity16::PHYSICAL_EXPONENT),
        provisioning_and_alignment: (provisioning | unit.lowest_aligned_lba()).into(),
        ..Default::default()
    };
    context.reply(data.as_bytes(), to_usize(cdb_16.allocation_length.get().into()))
}

pub fn report_luns(context: &mut HandlerContext) -> HandlerResult {
    let cdb: ReportLunsCdb = context.cdb_as();
    let allocation_length = to_usize(cdb.allocation_length.get().into());
    if allocation_length < MIN_LUN_ALLOCATION_LEN && context.unit.has_quirk(Quirks::WHOLE_LUN_LIST)
    {
        return Err(invalid_cdb(offset_of!(ReportLunsCdb, allocation_length)).into());
    }
    let has_lun_0 = match cdb.select_report {
        ReportLunsCdb::ORDINARY | ReportLunsCdb::ALL | ReportLunsCdb::TOP_LEVEL => true,
        ReportLunsCdb::WELL_KNOWN | ReportLunsCdb::ADMINISTRATIVE | ReportLunsCdb::SUBSIDIARY => {
            false
        }
        _ => return Err(invalid_cdb(offset_of!(ReportLunsCdb, select_report)).into()),
    };
    context.reply(&lun_list(has_lun_0), allocation_length)
}

/// All streams are permanent, and are numbered in the order of their data's lifetime.
pub fn get_stream_status(context: &mut HandlerContext) -> HandlerResult {
    let cdb: GetStreamStatusCdb = context.cdb_as();
    let given_page = context.unit.profile().given_vpd_page(BLOCK_LIMITS_EXTENSION);
    let max_streams = given_page.map_or(STREAMS.into(), |page| {
        read_padded::<BlockLimitsExtension>(&page).max_streams.get()
    });
    if cdb.starting_stream.get() > max_streams {
        return Err(invalid_cdb(offset_of!(GetStreamStatusCdb, starting_stream)).into());
    }
    let open_streams = max_streams.min(STREAMS.into());
    let streams: Vec<_> = (cdb.starting_stream.get()..open_streams)
        .map(|id| StreamStatus {
            flags: StreamStatus::PERM,
            stream_id: id.into(),
            relative_lifetime: saturate8(id.into()),
            ..Default::default()
        })
        .collect();
    let header = StreamStatusHeader {
        list_length: saturate32(streams.as_bytes().len()).into(),
        open_streams: open_streams.into(),
        ..Default::default()
    };
    context.reply(
        &[header.as_bytes(), streams.as_bytes()].concat(),
        to_usize(cdb.allocation_length.get().into()),
    )
}
