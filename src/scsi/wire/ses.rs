//! The diagnostic pages of an enclosure (SES-3 6.1), and the elements and descriptors in them.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// Page codes.
pub const SUPPORTED_PAGES: u8 = 0x00;
pub const CONFIGURATION: u8 = 0x01;
/// Enclosure Control when an initiator sends it, and Enclosure Status when an initiator receives it.
pub const CONTROL_OR_STATUS: u8 = 0x02;
/// Threshold Out when an initiator sends it, and Threshold In when an initiator receives it.
pub const THRESHOLDS: u8 = 0x05;
pub const ELEMENT_DESCRIPTOR: u8 = 0x07;
pub const ADDITIONAL_ELEMENT_STATUS: u8 = 0x0a;
pub const SUPPORTED_SES_PAGES: u8 = 0x0d;
/// SES defines the page codes from [`CONFIGURATION`] up to this code.
pub const LAST_SES_PAGE: u8 = 0x2f;

// ELEMENT TYPE codes.
pub const POWER_SUPPLY: u8 = 0x02;
pub const COOLING: u8 = 0x03;
pub const TEMPERATURE_SENSOR: u8 = 0x04;
pub const ENCLOSURE: u8 = 0x0e;
pub const ARRAY_DEVICE_SLOT: u8 = 0x17;

/// A temperature field holds the degrees Celsius plus this offset.
pub const TEMPERATURE_OFFSET: i16 = 20;

/// The header of every diagnostic page. In all pages but the two lists of supported pages, a four-byte GENERATION CODE
/// follows it.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SesPageHeader {
    pub page_code: u8,
    /// In page 02h: INVOP, INFO, NON-CRIT, CRIT and UNRECOV.
    pub flags: u8,
    /// The number of bytes that follow the header.
    pub page_length: U16,
}

impl SesPageHeader {
    // In `flags`.
    pub const NON_CRIT: u8 = 0x04;
    pub const CRIT: u8 = 0x02;
    pub const UNRECOV: u8 = 0x01;
}

/// The start of an Enclosure Control page or a Threshold Out page. Four bytes for each element follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ControlPageHeader {
    pub header: SesPageHeader,
    pub expected_generation: U32,
}

/// The enclosure descriptor of the Configuration page.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EnclosureDescriptor {
    /// RELATIVE ENCLOSURE SERVICES PROCESS IDENTIFIER and NUMBER OF ENCLOSURE SERVICES PROCESSES.
    pub processes: u8,
    pub subenclosure_id: u8,
    pub type_count: u8,
    /// The number of bytes that follow this field.
    pub descriptor_length: u8,
    pub logical_id: U64,
    pub vendor: [u8; 8],
    pub product: [u8; 16],
    pub revision: [u8; 4],
}
const _: () = assert!(size_of::<EnclosureDescriptor>() == 40);

impl EnclosureDescriptor {
    /// In `processes`: this is process 1, and there is no other.
    pub const ONLY_PROCESS: u8 = 0x11;
    pub const DESCRIPTOR_LENGTH: u8 = 36;
}

/// A type descriptor header of the Configuration page. The texts of all types follow the last header.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TypeDescriptorHeader {
    pub element_type: u8,
    pub element_count: u8,
    pub subenclosure_id: u8,
    pub text_length: u8,
}

/// A control element or a status element (SES-3 7.3). A request in a control element is at the same bit as its
/// report in a status element. Some fields cross byte boundaries, so the four bytes are one number.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ElementBits(pub U32);

impl ElementBits {
    // In all types of element.
    pub const SELECT: u32 = 1 << 31;
    pub const PRDFAIL: u32 = 1 << 30;
    /// SWAP in a status element, and RST SWAP in a control element.
    pub const SWAP: u32 = 1 << 28;
    pub const STATUS_CODE_SHIFT: u32 = 24;
    /// In all types but a slot.
    pub const IDENT: u32 = 1 << 23;

    // In an array device slot.
    /// The eight indicators of an array's state, DO NOT REMOVE, READY TO INSERT and RMV.
    pub const SLOT_INDICATORS: u32 = 0x00ff_4c00;
    pub const SLOT_IDENT: u32 = 1 << 9;
    pub const FAULT_SENSED: u32 = 0x40;
    pub const FAULT_REQSTD: u32 = 0x20;
    pub const DEVICE_OFF: u32 = 0x10;

    // In a power supply and in a cooling element.
    pub const HOT_SWAP: u32 = 0x80;
    pub const FAIL: u32 = 0x40;
    pub const RQSTED_ON: u32 = 0x20;
    pub const OFF: u32 = 0x10;
    // In a power supply.
    pub const DC_FAIL: u32 = 0x01;
    // In a cooling element.
    /// ACTUAL FAN SPEED counts in units of 10 rpm.
    pub const FAN_SPEED_SHIFT: u32 = 8;
    pub const SPEED_CODE: u32 = 0x07;

    // In a temperature sensor. OT is overtemperature, and UT is undertemperature.
    pub const SENSOR_FAIL: u32 = 1 << 22;
    pub const TEMPERATURE_SHIFT: u32 = 8;
    pub const OT_FAILURE: u32 = 0x08;
    pub const OT_WARNING: u32 = 0x04;
    pub const UT_FAILURE: u32 = 0x02;
    pub const UT_WARNING: u32 = 0x01;

    // In an enclosure element.
    pub const FAILURE_INDICATION: u32 = 1 << 9;
    pub const WARNING_INDICATION: u32 = 1 << 8;
    pub const FAILURE_REQUESTED: u32 = 0x02;
    pub const WARNING_REQUESTED: u32 = 0x01;
}

/// An element of the Threshold In and Threshold Out pages. A zero field means that there is no such threshold.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ThresholdElement {
    pub high_critical: u8,
    pub high_warning: u8,
    pub low_warning: u8,
    pub low_critical: u8,
}

/// The header of a descriptor in the Element Descriptor page. The text follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ElementDescriptorHeader {
    pub reserved: [u8; 2],
    pub text_length: U16,
}

/// The additional element status of a slot for a SAS drive with two phys (SES-3 6.1.13.3.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SasSlotDescriptor {
    /// INVALID, EIP and PROTOCOL IDENTIFIER.
    pub flags: u8,
    /// The number of bytes that follow this field.
    pub descriptor_length: u8,
    /// "Element index includes overall elements", which says how `element_index` counts.
    pub eiioe: u8,
    pub element_index: u8,
    pub phy_count: u8,
    pub descriptor_type: u8,
    pub reserved: u8,
    pub slot_number: u8,
    pub phys: [SlotPhyDescriptor; 2],
}
const _: () = assert!(size_of::<SasSlotDescriptor>() == 64);

impl SasSlotDescriptor {
    // In `flags`.
    /// The descriptor has an element index.
    pub const EIP: u8 = 0x10;
    pub const PROTOCOL_SAS: u8 = 0x06;
    pub const DESCRIPTOR_LENGTH: u8 = 62;
}

/// A phy descriptor in a [`SasSlotDescriptor`]. It is all zeros if no device is attached.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SlotPhyDescriptor {
    pub device_type: u8,
    pub reserved_1: u8,
    pub initiator_protocols: u8,
    pub target_protocols: u8,
    pub attached_sas_address: U64,
    pub sas_address: U64,
    pub phy_id: u8,
    pub reserved_21: [u8; 7],
}

impl SlotPhyDescriptor {
    /// In `device_type`.
    pub const END_DEVICE: u8 = 0x10;
    /// In `target_protocols`.
    pub const SSP_TARGET: u8 = 0x08;
}
