//! Vital product data (VPD) pages, which INQUIRY returns if EVPD is set.
//!
//! The struct of a fixed-size page includes the header, so that its offsets are the byte numbers of the specification.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::read_padded;
use crate::scsi::field::{saturate8, saturate16};

// Page codes.
pub const SUPPORTED_PAGES: u8 = 0x00;
/// Specific to the SSD400S.B.
pub const FIRMWARE_INFORMATION: u8 = 0x03;
pub const UNIT_SERIAL_NUMBER: u8 = 0x80;
pub const DEVICE_IDENTIFICATION: u8 = 0x83;
pub const EXTENDED_INQUIRY: u8 = 0x86;
pub const MODE_PAGE_POLICY: u8 = 0x87;
pub const SCSI_PORTS: u8 = 0x88;
pub const POWER_CONDITION: u8 = 0x8a;
pub const THIRD_PARTY_COPY: u8 = 0x8f;
pub const PROTOCOL_SPECIFIC_LOGICAL_UNIT: u8 = 0x90;
pub const BLOCK_LIMITS: u8 = 0xb0;
pub const BLOCK_DEVICE_CHARACTERISTICS: u8 = 0xb1;
pub const LOGICAL_BLOCK_PROVISIONING: u8 = 0xb2;
pub const ZONED_CHARACTERISTICS: u8 = 0xb6;
pub const BLOCK_LIMITS_EXTENSION: u8 = 0xb7;
/// Specific to the SSD400S.B.
pub const COMPONENT_VERSIONS: u8 = 0xd2;

/// The header of every VPD page (SSD400S.B §16.5.1.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VpdHeader {
    /// PERIPHERAL QUALIFIER and PERIPHERAL DEVICE TYPE. Zero is a disk that is present.
    pub peripheral: u8,
    pub page_code: u8,
    /// The number of bytes that follow the header.
    pub page_length: U16,
}

impl VpdHeader {
    /// The length of the whole page, according to PAGE LENGTH.
    pub fn stated_len(&self) -> usize {
        size_of::<Self>() + usize::from(self.page_length.get())
    }
}

/// Makes a VPD page of a disk by putting a header before `body`.
pub fn page(page_code: u8, body: &[u8]) -> Vec<u8> {
    let header = VpdHeader { peripheral: 0, page_code, page_length: saturate16(body.len()).into() };
    [header.as_bytes(), body].concat()
}

pub fn header(page: &[u8]) -> VpdHeader {
    read_padded(page)
}

/// The bytes of a VPD page that follow its header.
pub fn body(page: &[u8]) -> &[u8] {
    page.get(size_of::<VpdHeader>()..).unwrap_or_default()
}

/// The header of a designation descriptor in the Device Identification page, 83h (SSD400S.B table 44). The designator
/// follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DesignatorHeader {
    /// PROTOCOL IDENTIFIER and CODE SET.
    pub protocol_and_code_set: u8,
    /// PIV, ASSOCIATION and DESIGNATOR TYPE.
    pub association_and_type: u8,
    pub reserved: u8,
    pub designator_length: u8,
}

impl DesignatorHeader {
    // In `protocol_and_code_set`. A field's mask comes before its values.
    pub const PROTOCOL_SAS: u8 = 0x60;
    pub const CODE_SET: u8 = 0x0f;
    pub const BINARY: u8 = 0x01;
    pub const UTF_8: u8 = 0x03;
    // In `association_and_type`.
    pub const PIV: u8 = 0x80;
    pub const ASSOCIATION: u8 = 0x30;
    pub const LOGICAL_UNIT: u8 = 0x00;
    pub const TARGET_PORT: u8 = 0x10;
    pub const TARGET_DEVICE: u8 = 0x20;
    pub const DESIGNATOR_TYPE: u8 = 0x0f;
    pub const NAA: u8 = 0x03;
    pub const RELATIVE_TARGET_PORT: u8 = 0x04;
    pub const TARGET_PORT_GROUP: u8 = 0x05;
    pub const SCSI_NAME_STRING: u8 = 0x08;

    /// ASSOCIATION and DESIGNATOR TYPE, without PIV.
    pub fn kind(&self) -> u8 {
        self.association_and_type & (Self::ASSOCIATION | Self::DESIGNATOR_TYPE)
    }
}

/// Makes a designation descriptor by putting a header before `designator`.
pub fn designation_descriptor(
    protocol_and_code_set: u8,
    association_and_type: u8,
    designator: &[u8],
) -> Vec<u8> {
    let header = DesignatorHeader {
        protocol_and_code_set,
        association_and_type,
        reserved: 0,
        designator_length: saturate8(designator.len() as u64),
    };
    [header.as_bytes(), designator].concat()
}

/// Splits a designation descriptor into its header and its designator. Returns `None` if the header is incomplete.
pub fn split_designator(descriptor: &[u8]) -> Option<(DesignatorHeader, &[u8])> {
    DesignatorHeader::read_from_prefix(descriptor).ok()
}

/// The designator of a relative target port or of a target port group.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortDesignator {
    pub reserved: [u8; 2],
    pub id: U16,
}

/// The Extended INQUIRY Data page, 86h (SSD400S.B §16.5.1.6, with the fields that SPC-4 adds).
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ExtendedInquiry {
    pub header: VpdHeader,
    /// ACTIVATE MICROCODE, SPT, GRD_CHK, APP_CHK and REF_CHK.
    pub protection_flags: u8,
    /// GROUP_SUP, PRIOR_SUP, HEADSUP, ORDSUP and SIMPSUP.
    pub task_flags: u8,
    /// WU_SUP, CRD_SUP and V_SUP.
    pub write_flags: u8,
    /// P_I_I_SUP.
    pub interval_flags: u8,
    /// R_SUP.
    pub referral_flags: u8,
    pub multi_nexus_download: u8,
    pub extended_self_test_minutes: U16,
    /// POA_SUP and HRA_SUP.
    pub activation_flags: u8,
    pub max_sense_length: u8,
    pub reserved: [u8; 50],
}
const _: () = assert!(size_of::<ExtendedInquiry>() == 64);

impl ExtendedInquiry {
    // In `protection_flags`.
    /// ACTIVATE MICROCODE is 01b: new microcode is activated before the command completes.
    pub const ACTIVATES_BEFORE_COMPLETION: u8 = 0x40;
    /// The supported protection types.
    pub const SPT: u8 = 0x38;
    pub const SPT_SHIFT: u8 = 3;
    pub const GRD_CHK: u8 = 0x04;
    pub const APP_CHK: u8 = 0x02;
    pub const REF_CHK: u8 = 0x01;
    // In `task_flags`.
    pub const GROUP_SUP: u8 = 0x10;
    pub const PRIOR_SUP: u8 = 0x08;
    pub const HEADSUP: u8 = 0x04;
    pub const ORDSUP: u8 = 0x02;
    pub const SIMPSUP: u8 = 0x01;
    // In `write_flags`.
    pub const WU_SUP: u8 = 0x08;
    pub const CRD_SUP: u8 = 0x04;
    pub const V_SUP: u8 = 0x01;
    // In `interval_flags`.
    pub const P_I_I_SUP: u8 = 0x10;
    // In `referral_flags`.
    pub const R_SUP: u8 = 0x10;
    // In `activation_flags`.
    pub const POA_SUP: u8 = 0x80;
    pub const HRA_SUP: u8 = 0x40;
}

/// A descriptor in the Mode Page Policy page, 87h (SSD400S.B §16.5.1.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ModePagePolicy {
    pub page_code: u8,
    pub subpage_code: u8,
    /// MLUS and MODE PAGE POLICY.
    pub policy: u8,
    pub reserved: u8,
}

impl ModePagePolicy {
    // In `policy`.
    pub const MLUS: u8 = 0x80;
    pub const POLICY: u8 = 0x03;
    /// The policy under which all initiators and ports share one copy of the mode page.
    pub const SHARED: u8 = 0x00;
}

/// A descriptor in the SCSI Ports page, 88h, for a port that has no initiator port TransportID (SSD400S.B §16.5.1.8).
/// The designation descriptors of the target port follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ScsiPortDescriptor {
    pub reserved_0: [u8; 2],
    pub relative_port: U16,
    pub reserved_4: [u8; 2],
    pub transport_id_length: U16,
    pub reserved_8: [u8; 2],
    pub target_descriptors_length: U16,
}

/// The Power Condition page, 8Ah (SSD400S.B §16.5.1.9, table 46). The recovery times are in milliseconds.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PowerConditionPage {
    pub header: VpdHeader,
    pub standby_flags: u8,
    pub idle_flags: u8,
    pub stopped_recovery_time: U16,
    pub standby_z_recovery_time: U16,
    pub standby_y_recovery_time: U16,
    pub idle_a_recovery_time: U16,
    pub idle_b_recovery_time: U16,
    pub idle_c_recovery_time: U16,
}

impl PowerConditionPage {
    // In `standby_flags`.
    pub const STANDBY_Y: u8 = 0x02;
    pub const STANDBY_Z: u8 = 0x01;
    // In `idle_flags`.
    pub const IDLE_C: u8 = 0x04;
    pub const IDLE_B: u8 = 0x02;
    pub const IDLE_A: u8 = 0x01;
}

/// A descriptor for a SAS port in the Protocol-Specific Logical Unit Information page, 90h (SSD400S.B table 48).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SasLogicalUnitInformation {
    pub relative_port: U16,
    pub protocol_identifier: u8,
    pub reserved_3: [u8; 3],
    /// The number of bytes that follow this field.
    pub descriptor_length: U16,
    /// TLR is "transport layer retries".
    pub tlr_control_supported: u8,
    pub reserved_9: [u8; 3],
}

/// The Block Limits page, B0h (SBC-4 6.6.4). Lengths and counts are in logical blocks, unless the name says otherwise.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockLimits {
    pub header: VpdHeader,
    /// WSNZ.
    pub flags: u8,
    pub max_compare_and_write_len: u8,
    pub optimal_transfer_granularity: U16,
    pub max_transfer_len: U32,
    pub optimal_transfer_len: U32,
    pub max_prefetch_len: U32,
    pub max_unmap_lba_count: U32,
    pub max_unmap_descriptors: U32,
    pub optimal_unmap_granularity: U32,
    /// UGAVALID and UNMAP GRANULARITY ALIGNMENT.
    pub unmap_alignment: U32,
    pub max_write_same_len: U64,
    pub max_atomic_len: U32,
    pub atomic_alignment: U32,
    pub atomic_granularity: U32,
    pub max_atomic_len_with_boundary: U32,
    pub max_atomic_boundary_size: U32,
}
const _: () = assert!(size_of::<BlockLimits>() == 64);

impl BlockLimits {
    /// In `flags`: WRITE SAME rejects a block count of zero.
    pub const WSNZ: u8 = 0x01;
    /// In `unmap_alignment`: the alignment is valid.
    pub const UGAVALID: u32 = 1 << 31;
}

/// The start of the Block Device Characteristics page, B1h (SSD400S.B §16.5.1.12, with the fields that SBC-4 adds).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockDeviceCharacteristics {
    pub header: VpdHeader,
    pub medium_rotation_rate: U16,
    pub product_type: u8,
    /// WABEREQ, WACEREQ and NOMINAL FORM FACTOR.
    pub sanitize_and_form_factor: u8,
    /// ZONED and BOCS.
    pub flags: u8,
}

impl BlockDeviceCharacteristics {
    // In `sanitize_and_form_factor`: the high bit of each field. If it is set, a sanitized block must be written
    // before it can be read.
    pub const WABEREQ_FAILS_READS: u8 = 0x80;
    pub const WACEREQ_FAILS_READS: u8 = 0x20;
    // In `flags`.
    pub const ZONED_HOST_AWARE: u8 = 0x10;
    pub const BOCS: u8 = 0x04;
}

/// The Logical Block Provisioning page, B2h (SBC-4 6.6.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogicalBlockProvisioning {
    pub header: VpdHeader,
    pub threshold_exponent: u8,
    /// LBPU, LBPWS, LBPWS10, LBPRZ and ANC_SUP.
    pub flags: u8,
    pub provisioning_type: u8,
    pub threshold_percentage: u8,
}

impl LogicalBlockProvisioning {
    // In `flags`. A field's mask comes before its values.
    pub const LBPU: u8 = 0x80;
    pub const LBPWS: u8 = 0x40;
    pub const LBPWS10: u8 = 0x20;
    pub const LBPRZ: u8 = 0x1c;
    pub const LBPRZ_PATTERN: u8 = 0x08;
    pub const LBPRZ_ZEROS: u8 = 0x04;
    pub const ANC_SUP: u8 = 0x02;
    // In `provisioning_type`.
    pub const PROVISIONING_TYPE: u8 = 0x07;
    pub const THIN: u8 = 0x02;
}

/// The start of the Block Limits Extension page, B7h (SBC-4; RSCS is from SBC-5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockLimitsExtension {
    pub header: VpdHeader,
    pub reserved: u8,
    pub flags: u8,
    pub max_streams: U16,
}

impl BlockLimitsExtension {
    /// In `flags`: reduced stream control is supported.
    pub const RSCS: u8 = 0x01;
}
