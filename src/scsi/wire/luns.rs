//! The parameter data of REPORT LUNS (SSD400S.B §16.31).

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::scsi::field::saturate32;

/// The header of the list. An eight-byte LUN for each logical unit follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LunListHeader {
    /// The number of bytes that follow the header.
    pub list_length: U32,
    pub reserved: [u8; 4],
}

/// Makes a list that has only LUN 0, or else is empty. No target of sassd has another logical unit.
pub fn lun_list(has_lun_0: bool) -> Vec<u8> {
    let luns: &[u8] = if has_lun_0 { U64::ZERO.as_bytes() } else { &[] };
    let header = LunListHeader { list_length: saturate32(luns.len()).into(), reserved: [0; 4] };
    [header.as_bytes(), luns].concat()
}
