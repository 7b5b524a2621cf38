//! The multi-bit fields of mode pages that have no name in a profile, or that MODE SELECT may be unable to change.
//!
//! If MODE SELECT tries to change such a field, the field pointer in the sense data must name the field's first bit.

use super::ModeField;
use super::mode_pages::{
    control, control_extension, disconnect, enhanced_phy, format_device, geometry, notch,
    phy_control, port,
};

/// From SSD400S.B tables 91 to 105. Reserved and obsolete bytes do not count as fields.
const PAGE_FIELDS: [ModeField; 26] = [
    // DISCONNECT TIME LIMIT and FIRST BURST SIZE.
    disconnect::PAGE.bytes(6, 2),
    disconnect::PAGE.bytes(14, 2),
    // The numbers of tracks, alternate sectors, alternate tracks and sectors, the sector size and the skew factors.
    format_device::PAGE.bytes(2, 2),
    format_device::PAGE.bytes(4, 2),
    format_device::PAGE.bytes(6, 2),
    format_device::PAGE.bytes(8, 2),
    format_device::PAGE.bytes(10, 2),
    format_device::BYTES_PER_SECTOR,
    format_device::PAGE.bytes(16, 2),
    format_device::PAGE.bytes(18, 2),
    // The cylinder numbers, the number of heads, the step rate, RPL and the rotational offset.
    geometry::PAGE.bytes(2, 3),
    geometry::PAGE.bytes(5, 1),
    geometry::PAGE.bytes(6, 3),
    geometry::PAGE.bytes(9, 3),
    geometry::PAGE.bytes(12, 2),
    geometry::PAGE.bytes(14, 3),
    geometry::PAGE.bits(17, 1, 2),
    geometry::PAGE.bytes(18, 1),
    control::TST,
    control::UA_INTLCK_CTRL,
    control::EXTENDED_SELF_TEST_TIME,
    // INITIAL PRIORITY.
    control_extension::PAGE.bits(5, 3, 4),
    // REJECT TO OPEN LIMIT, and the generation codes.
    port::PAGE.bytes(8, 2),
    phy_control::PAGE.bytes(6, 1),
    enhanced_phy::PAGE.bytes(6, 1),
    // The number of notches.
    notch::PAGE.bytes(4, 2),
];

// Each entry below is a byte offset, the highest bit and a width in bits.

/// The remaining fields of the Notch page (table 98).
const NOTCH: [(usize, u8, u8); 4] = [(6, 7, 16), (8, 7, 32), (12, 7, 32), (16, 7, 64)];
/// The fields of a SAS phy mode descriptor (table 103).
#[rustfmt::skip]
const PHY: [(usize, u8, u8); 9] = [
    (1, 7, 8), (4, 6, 3), (4, 3, 4), (5, 7, 4), (5, 3, 4), (8, 7, 64), (16, 7, 64), (24, 7, 8), (42, 7, 16),
];
/// The fields of an enhanced phy control descriptor (table 106).
const ENHANCED_PHY: [(usize, u8, u8); 6] =
    [(1, 7, 8), (2, 7, 16), (4, 7, 32), (8, 7, 32), (12, 7, 32), (18, 3, 4)];

/// Every field that this file lists, with the fields of a phy descriptor once for each of the two phys.
pub fn all() -> impl Iterator<Item = ModeField> {
    // The page, the offset of the descriptor in the page, and the fields of the descriptor.
    let descriptors = [
        (notch::PAGE, 0, &NOTCH[..]),
        (phy_control::PAGE, 8, &PHY),
        (phy_control::PAGE, 56, &PHY),
        (enhanced_phy::PAGE, 8, &ENHANCED_PHY),
        (enhanced_phy::PAGE, 28, &ENHANCED_PHY),
    ];
    PAGE_FIELDS.into_iter().chain(descriptors.into_iter().flat_map(|(page, start, fields)| {
        fields.iter().map(move |&(byte, bit, width)| page.bits(start + byte, bit, width))
    }))
}
