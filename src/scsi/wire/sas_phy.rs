//! The mode pages and the log parameter that describe the drive's two SAS phys.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::mode::SubpageHeader;

/// The first 32 bytes of both [`PhyModeDescriptor`] and [`PhyLogDescriptor`] (SSD400S.B tables 74 and 103). The
/// "attached" fields describe the device at the other end of the link.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhyIdentification {
    pub reserved_0: u8,
    pub phy_identifier: u8,
    pub reserved_2: u8,
    /// The number of bytes that follow this field in a log descriptor. Reserved in a mode descriptor.
    pub descriptor_length: u8,
    /// ATTACHED DEVICE TYPE in bits 6 to 4, and ATTACHED REASON in bits 3 to 0.
    pub attached_type_and_reason: u8,
    /// REASON in bits 7 to 4, and the negotiated link rate in bits 3 to 0.
    pub reason_and_rate: u8,
    pub attached_initiator_ports: u8,
    pub attached_target_ports: u8,
    pub sas_address: U64,
    pub attached_sas_address: U64,
    pub attached_phy_identifier: u8,
    pub reserved_25: [u8; 7],
}

impl PhyIdentification {
    /// In `attached_type_and_reason`.
    pub const END_DEVICE: u8 = 0x10;
    /// In `attached_initiator_ports`.
    pub const SSP: u8 = 0x08;
}

/// The start of the Phy Control and Discover mode page, and of the Enhanced Phy Control mode page.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhyPageHeader {
    pub header: SubpageHeader,
    pub reserved: u8,
    pub protocol_identifier: u8,
    pub generation_code: u8,
    pub number_of_phys: u8,
}

/// The Phy Control and Discover mode page, 19h subpage 01h (SSD400S.B table 102).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PhyControlPage {
    pub header: PhyPageHeader,
    pub phys: [PhyModeDescriptor; 2],
}
const _: () = assert!(size_of::<PhyControlPage>() == 104);

/// The SAS phy mode descriptor (SSD400S.B table 103).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PhyModeDescriptor {
    pub identification: PhyIdentification,
    /// The programmed and the hardware minimum link rate.
    pub minimum_rates: u8,
    /// The programmed and the hardware maximum link rate.
    pub maximum_rates: u8,
    pub reserved: [u8; 14],
}

/// The Enhanced Phy Control mode page, 19h subpage 03h (SSD400S.B table 105).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct EnhancedPhyControlPage {
    pub header: PhyPageHeader,
    pub phys: [EnhancedPhyDescriptor; 2],
}
const _: () = assert!(size_of::<EnhancedPhyControlPage>() == 48);

/// The enhanced phy control mode descriptor (SSD400S.B table 106).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct EnhancedPhyDescriptor {
    pub reserved_0: u8,
    pub phy_identifier: u8,
    /// The number of bytes that follow this field.
    pub descriptor_length: U16,
    pub programmed_capabilities: U32,
    pub current_capabilities: U32,
    pub attached_capabilities: U32,
    pub reserved_16: [u8; 2],
    /// NEGOTIATED SSC, and the negotiated link rate in bits 3 to 0.
    pub ssc_and_rate: u8,
    pub hardware_muxing_supported: u8,
}

impl EnhancedPhyDescriptor {
    /// In `ssc_and_rate`: the link uses spread spectrum clocking.
    pub const NEGOTIATED_SSC: u8 = 0x10;
}

/// The value of a parameter in the Protocol-Specific Port log page, 18h, for a port with one phy (SSD400S.B table 74).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortLogParameter {
    pub protocol_identifier: u8,
    pub reserved: u8,
    pub generation_code: u8,
    pub number_of_phys: u8,
    pub phy: PhyLogDescriptor,
}
const _: () = assert!(size_of::<PortLogParameter>() == 0x68);

/// The SAS phy log descriptor (SSD400S.B table 74).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhyLogDescriptor {
    pub identification: PhyIdentification,
    /// The counts of invalid dwords, running disparity errors, losses of dword synchronization and phy reset problems.
    pub error_counts: [U32; 4],
    pub reserved: [u8; 2],
    pub event_descriptor_length: u8,
    pub number_of_events: u8,
    pub events: [PhyEventDescriptor; 4],
}

/// The phy event descriptor (SSD400S.B table 74).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhyEventDescriptor {
    pub reserved: [u8; 3],
    /// The sources 1 to 4 are the four `error_counts` of [`PhyLogDescriptor`].
    pub source: u8,
    pub count: U32,
    pub peak_value_threshold: U32,
}
