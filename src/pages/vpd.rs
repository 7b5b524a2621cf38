//! Builds the vital product data (VPD) pages that INQUIRY returns (SSD400S.B §16.5.1.2 to §16.5.1.13).

use zerocopy::{FromZeros, IntoBytes};

use super::vendor_vpd;
use crate::profile::definition::Profile;
use crate::profile::limits::Limits;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, saturate8, saturate16, saturate32};
use crate::scsi::mode_pages::provisioning::THRESHOLD_EXPONENT;
use crate::scsi::protection::ProtectionType;
use crate::scsi::responses::split_descriptors;
use crate::scsi::wire::third_party_copy::{
    self as copy, CopyParameterLimits, GeneralCopyOperations,
};
use crate::scsi::wire::vpd::{
    self, BlockLimits, DesignatorHeader, ExtendedInquiry, LogicalBlockProvisioning, ModePagePolicy,
    PortDesignator, PowerConditionPage, SasLogicalUnitInformation, ScsiPortDescriptor,
    designation_descriptor,
};
use crate::scsi::wire::{SAS_PROTOCOL, bits_if, byte_range, length_after};
use crate::scsi::{PageCode, Port, sense};
use crate::state::copy::MAX_CONCURRENT_COPIES;
use crate::state::power::PowerCondition;
use crate::unit::Unit;
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS, START_TIMES, UNMAP_GRANULARITY_BYTES,
};

/// Builds the bytes that follow the header of a page, as the initiator sees them through the given port.
type BuildVpdBody = fn(&Unit, Port) -> Vec<u8>;

/// The pages that the drive can generate.
const PAGES: [(u8, BuildVpdBody); 13] = [
    (vpd::SUPPORTED_PAGES, |unit, _| unit.profile().vpd_pages.keys().copied().collect()),
    (vpd::FIRMWARE_INFORMATION, vendor_vpd::firmware_information),
    (vpd::UNIT_SERIAL_NUMBER, serial_number),
    (vpd::DEVICE_IDENTIFICATION, device_identification),
    (vpd::EXTENDED_INQUIRY, extended_inquiry),
    (vpd::MODE_PAGE_POLICY, mode_page_policy),
    (vpd::SCSI_PORTS, scsi_ports),
    (vpd::POWER_CONDITION, power_conditions),
    (vpd::THIRD_PARTY_COPY, |unit, _| third_party_copy(unit.profile())),
    (vpd::PROTOCOL_SPECIFIC_LOGICAL_UNIT, protocol_information),
    (vpd::BLOCK_LIMITS, block_limits),
    (vpd::LOGICAL_BLOCK_PROVISIONING, provisioning),
    (vpd::COMPONENT_VERSIONS, vendor_vpd::component_versions),
];

/// Whether the drive can generate this page, so that a profile does not have to give its bytes.
pub fn can_generate(code: u8) -> bool {
    PAGES.iter().any(|&(known, _)| known == code)
}

/// The whole page as INQUIRY returns it through `port`, or `None` if the drive does not have the page.
pub fn render(unit: &Unit, port: Port, code: u8) -> Option<Vec<u8>> {
    let Some(mut page) = unit.profile().vpd_pages.get(&code)?.given(port) else {
        let (_, build_body) = PAGES.iter().find(|&&(known, _)| known == code)?;
        return Some(vpd::page(code, &build_body(unit, port)));
    };
    if code == vpd::BLOCK_LIMITS
        && unit.medium().format().block_length != unit.profile().block_length
    {
        clamp_atomic_limits(&mut page, unit.limits());
    }
    Some(page)
}

/// Lowers the atomic write limits in the bytes given for the Block Limits page. Those bytes are written for the
/// profile's block length, and the image's journal may hold fewer blocks of the current length.
fn clamp_atomic_limits(page: &mut [u8], limits: Limits) {
    for (field, max) in [
        (byte_range!(BlockLimits, max_atomic_len), limits.atomic),
        (byte_range!(BlockLimits, atomic_granularity), limits.atomic_granularity),
        (byte_range!(BlockLimits, max_atomic_boundary_size), limits.atomic_boundary),
    ] {
        if *field.end() < page.len() && get(page, field.clone()) > max {
            put(page, field, max);
        }
    }
}

/// The fields by which two designation descriptors are compared: the code set, the association and type, and the
/// designator. `None` if the descriptor is truncated.
fn designator_key(descriptor: &[u8]) -> Option<(u8, u8, &[u8])> {
    let (header, rest) = vpd::split_designator(descriptor)?;
    let code_set = header.protocol_and_code_set & DesignatorHeader::CODE_SET;
    Some((code_set, header.kind(), rest.get(..header.designator_length.into())?))
}

/// Whether page 83h, on either port, has a designation descriptor that matches `wanted` (SPC-4 6.4.5.6).
pub fn has_designator(unit: &Unit, wanted: &[u8]) -> bool {
    let Some(wanted) = designator_key(wanted) else { return false };
    let mut pages =
        Port::BOTH.into_iter().filter_map(|port| render(unit, port, vpd::DEVICE_IDENTIFICATION));
    pages.any(|page| {
        split_descriptors(vpd::body(&page)).filter_map(designator_key).any(|key| key == wanted)
    })
}

fn serial_number(unit: &Unit, _: Port) -> Vec<u8> {
    let serial = &unit.persistent().identity.serial;
    if unit.has_quirk(Quirks::LEFT_ALIGNED_SERIAL) {
        format!("{serial:<16}").into()
    } else {
        format!("{serial:>16}").into()
    }
}

/// A binary designation descriptor that belongs to a SAS target port.
fn port_descriptor(designator_type: u8, designator: &[u8]) -> Vec<u8> {
    designation_descriptor(
        DesignatorHeader::PROTOCOL_SAS | DesignatorHeader::BINARY,
        DesignatorHeader::PIV | DesignatorHeader::TARGET_PORT | designator_type,
        designator,
    )
}

fn sas_address_descriptor(unit: &Unit, port: Port) -> Vec<u8> {
    port_descriptor(
        DesignatorHeader::NAA,
        &unit.persistent().identity.port_address(port).to_be_bytes(),
    )
}

/// SSD400S.B table 44.
fn device_identification(unit: &Unit, port: Port) -> Vec<u8> {
    use DesignatorHeader as Header;
    let identity = &unit.persistent().identity;
    let wwn = identity.wwn().to_be_bytes();
    let mut body = designation_descriptor(Header::BINARY, Header::LOGICAL_UNIT | Header::NAA, &wwn);

    let port_id = PortDesignator { reserved: [0; 2], id: u16::from(port.relative_id()).into() };
    body.extend(sas_address_descriptor(unit, port));
    body.extend(port_descriptor(Header::RELATIVE_TARGET_PORT, port_id.as_bytes()));
    if unit.profile().alua {
        // Each port is alone in a target port group that has the port's number.
        body.extend(port_descriptor(Header::TARGET_PORT_GROUP, port_id.as_bytes()));
    }

    // The manual sets PIV in this descriptor even though its protocol identifier is zero.
    let protocol = bits_if(!unit.has_quirk(Quirks::NO_DEVICE_PROTOCOL), Header::PROTOCOL_SAS);
    let device_wwn = identity.device_wwn();
    body.extend(designation_descriptor(
        protocol | Header::BINARY,
        Header::PIV | Header::TARGET_DEVICE | Header::NAA,
        &device_wwn.to_be_bytes(),
    ));
    body.extend(designation_descriptor(
        Header::UTF_8,
        Header::TARGET_DEVICE | Header::SCSI_NAME_STRING,
        format!("naa.{device_wwn:016X}\0\0\0\0").as_bytes(),
    ));
    body.extend(&unit.profile().extra_designators);
    body
}

fn extended_inquiry(unit: &Unit, _: Port) -> Vec<u8> {
    use ExtendedInquiry as Page;
    let profile = unit.profile();
    // The SPT field: 000b means type 1, 001b types 1 and 2, and 111b types 1, 2 and 3.
    let supported_types = match profile.highest_protection {
        ProtectionType::Type0 | ProtectionType::Type1 => 0b000,
        ProtectionType::Type2 => 0b001,
        ProtectionType::Type3 => 0b111,
    };
    let has_protection = profile.highest_protection != ProtectionType::Type0;
    let self_test_minutes = unit.self_test_time(true).as_secs().div_ceil(60);
    let page = Page {
        protection_flags: Page::ACTIVATES_BEFORE_COMPLETION
            | supported_types << Page::SPT_SHIFT
            | bits_if(has_protection, Page::GRD_CHK | Page::APP_CHK | Page::REF_CHK),
        task_flags: Page::GROUP_SUP | Page::HEADSUP | Page::ORDSUP | Page::SIMPSUP,
        write_flags: bits_if(profile.has_write_long(), Page::WU_SUP | Page::CRD_SUP)
            | bits_if(profile.volatile_cache, Page::V_SUP),
        extended_self_test_minutes: saturate16(self_test_minutes).into(),
        activation_flags: bits_if(
            profile.has_microcode_activation_events(),
            Page::POA_SUP | Page::HRA_SUP,
        ),
        max_sense_length: saturate8(sense::MAX_LEN as u64),
        ..Page::new_zeroed()
    };
    vpd::body(page.as_bytes()).into()
}

/// One descriptor says that all the mode pages are shared.
fn mode_page_policy(_: &Unit, _: Port) -> Vec<u8> {
    let descriptor = ModePagePolicy {
        page_code: PageCode::ALL_PAGES,
        subpage_code: PageCode::ALL_SUBPAGES,
        policy: ModePagePolicy::MLUS | ModePagePolicy::SHARED,
        reserved: 0,
    };
    descriptor.as_bytes().into()
}

fn scsi_ports(unit: &Unit, _: Port) -> Vec<u8> {
    let describe = |port: Port| {
        let address = sas_address_descriptor(unit, port);
        let descriptor = ScsiPortDescriptor {
            relative_port: u16::from(port.relative_id()).into(),
            target_descriptors_length: saturate16(address.len()).into(),
            ..Default::default()
        };
        [descriptor.as_bytes(), &address].concat()
    };
    Port::BOTH.map(describe).concat()
}

fn power_conditions(_: &Unit, _: Port) -> Vec<u8> {
    use PowerConditionPage as Page;
    let page = Page {
        header: Default::default(),
        standby_flags: Page::STANDBY_Y | Page::STANDBY_Z,
        idle_flags: Page::IDLE_C | Page::IDLE_B | Page::IDLE_A,
        stopped_recovery_time: saturate16(START_TIMES.from_stopped.as_millis()).into(),
        standby_z_recovery_time: PowerCondition::StandbyZ.recovery_millis().into(),
        standby_y_recovery_time: PowerCondition::StandbyY.recovery_millis().into(),
        idle_a_recovery_time: PowerCondition::IdleA.recovery_millis().into(),
        idle_b_recovery_time: PowerCondition::IdleB.recovery_millis().into(),
        idle_c_recovery_time: PowerCondition::IdleC.recovery_millis().into(),
    };
    vpd::body(page.as_bytes()).into()
}

/// The body of the Third-party Copy page, which describes EXTENDED COPY (SPC-4 7.8.17).
pub fn third_party_copy(profile: &Profile) -> Vec<u8> {
    const EXTENDED_COPY: u8 = 0x83;
    const LID1: u8 = 0x00;
    const RECEIVE_COPY_RESULTS: u8 = 0x84;
    /// The CSCD descriptor ID that refers to this logical unit.
    const THIS_LOGICAL_UNIT: u16 = 0xffff;
    let with_length_byte = |list: &[u8]| [&[saturate8(list.len() as u64)], list].concat();

    // Each operation code is followed by the list of its service actions.
    let mut commands = [vec![EXTENDED_COPY], with_length_byte(&[LID1])].concat();
    let receive_actions: Vec<u8> = [
        (0x00, "receive-copy-status", "lid1"),
        (0x03, "receive-copy-operating-parameters", ""),
        (0x04, "receive-copy-failure-details", "lid1"),
    ]
    .into_iter()
    .filter_map(|(action, family, form)| profile.commands.has(family, form).then_some(action))
    .collect();
    if !receive_actions.is_empty() {
        commands.push(RECEIVE_COPY_RESULTS);
        commands.extend(with_length_byte(&receive_actions));
    }
    let limits = CopyParameterLimits {
        max_cscd_descriptors: saturate16(MAX_CSCD_DESCRIPTORS).into(),
        max_segment_descriptors: saturate16(MAX_SEGMENT_DESCRIPTORS).into(),
        max_descriptor_list_len: saturate32(MAX_DESCRIPTOR_LIST_LEN).into(),
        ..Default::default()
    };
    let descriptor_types = with_length_byte(&[BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD]);
    // The length of the list in bytes, and its only entry.
    let cscd_ids = [2, THIS_LOGICAL_UNIT].map(u16::to_be_bytes);
    let operations = GeneralCopyOperations {
        total_concurrent_copies: u32::from(MAX_CONCURRENT_COPIES).into(),
        max_identified_concurrent_copies: u32::from(MAX_CONCURRENT_COPIES).into(),
        ..Default::default()
    };
    [
        copy::descriptor(copy::SUPPORTED_COMMANDS, &with_length_byte(&commands)),
        copy::descriptor(copy::PARAMETER_DATA, limits.as_bytes()),
        copy::descriptor(copy::SUPPORTED_DESCRIPTORS, &descriptor_types),
        copy::descriptor(copy::SUPPORTED_CSCD_IDS, cscd_ids.as_flattened()),
        copy::descriptor(copy::GENERAL_COPY_OPERATIONS, operations.as_bytes()),
    ]
    .concat()
}

fn protocol_information(_: &Unit, _: Port) -> Vec<u8> {
    use SasLogicalUnitInformation as Descriptor;
    let length = length_after::<Descriptor>(byte_range!(Descriptor, descriptor_length));
    let descriptors = Port::BOTH.map(|port| Descriptor {
        relative_port: u16::from(port.relative_id()).into(),
        protocol_identifier: SAS_PROTOCOL,
        descriptor_length: u16::from(length).into(),
        ..Default::default()
    });
    descriptors.as_bytes().into()
}

/// The limits of a command that the drive does not have are zero.
fn block_limits(unit: &Unit, _: Port) -> Vec<u8> {
    let (profile, limits) = (unit.profile(), unit.limits());
    let has = |family, form| profile.commands.has(family, form);
    let mut page = BlockLimits::default();
    if profile.thin || unit.physical_exponent() > 0 {
        page.optimal_transfer_granularity.set(saturate16(1u32 << unit.physical_exponent()));
    }
    page.max_transfer_len.set(saturate32(limits.transfer));
    page.optimal_transfer_len.set(saturate32(limits.optimal_transfer));
    if has("unmap", "") {
        page.max_unmap_lba_count.set(saturate32(limits.unmap));
        page.max_unmap_descriptors.set(saturate32(limits.unmap_descriptors));
    }
    if profile.thin {
        let blocks = unit.medium().format().blocks_in(UNMAP_GRANULARITY_BYTES);
        let granularity = saturate32(blocks.next_power_of_two());
        let alignment = u32::from(unit.lowest_aligned_lba()) % granularity;
        page.optimal_unmap_granularity.set(granularity);
        page.unmap_alignment.set(BlockLimits::UGAVALID | alignment);
    }
    if ["10", "16", "32"].into_iter().any(|form| has("write-same", form)) {
        page.flags = bits_if(!limits.write_same_to_end, BlockLimits::WSNZ);
        page.max_write_same_len.set(limits.write_same);
    }
    if has("compare-and-write", "") {
        page.max_compare_and_write_len = saturate8(limits.compare_and_write);
    }
    if has("write-atomic", "16") {
        page.max_atomic_len.set(saturate32(limits.atomic));
    }
    vpd::body(page.as_bytes()).into()
}

fn provisioning(unit: &Unit, _: Port) -> Vec<u8> {
    use LogicalBlockProvisioning as Page;
    let profile = unit.profile();
    let [unmap, write_same_16, write_same_10] = profile.deallocating_commands();
    let mut page = Page { flags: bits_if(unmap, Page::LBPU), ..Default::default() };
    if profile.thin {
        page.threshold_exponent = THRESHOLD_EXPONENT;
        page.flags |= bits_if(write_same_16, Page::LBPWS)
            | bits_if(write_same_10, Page::LBPWS10)
            | bits_if(profile.unmapped_reads_zeros, Page::LBPRZ_ZEROS);
        page.provisioning_type = Page::THIN;
    }
    vpd::body(page.as_bytes()).into()
}
