//! SCSI's wire formats as structs, with one file for each family. The same struct builds a response and parses it.
//!
//! A byte that holds several fields is one `u8` in the struct, and the struct has a constant for each field's mask.
//! A struct with an array of more than 32 bytes cannot derive `Default`; use zerocopy's `new_zeroed` instead.

pub mod block_cdbs;
pub mod buffers;
pub mod capacity;
pub mod copy;
pub mod defects;
pub mod diagnostic;
pub mod fields;
pub mod format;
pub mod inquiry;
pub mod log;
pub mod log_values;
pub mod luns;
pub mod maintenance;
pub mod mode;
pub mod opcodes;
pub mod operation_code;
pub mod primary_cdbs;
pub mod provisioning;
pub mod reservations;
pub mod sas_phy;
pub mod sense;
pub mod ses;
pub mod streams;
pub mod third_party_copy;
pub mod vendor_vpd;
pub mod vpd;

use std::ops::RangeInclusive;

use zerocopy::{FromBytes, IntoBytes};

/// The PROTOCOL IDENTIFIER of SAS.
pub const SAS_PROTOCOL: u8 = 0x06;

/// Copies a struct from the start of `bytes`. If `bytes` is shorter than the struct, the rest of the struct is zero.
pub fn read_padded<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    let mut value = T::new_zeroed();
    let len = bytes.len().min(size_of::<T>());
    value.as_mut_bytes()[..len].copy_from_slice(&bytes[..len]);
    value
}

/// Returns `bits` if `condition` is true, and otherwise zero.
pub const fn bits_if(condition: bool, bits: u8) -> u8 {
    if condition { bits } else { 0 }
}

/// Makes a left-aligned ASCII field: `text` is cut to `N` bytes, or padded with spaces.
pub fn ascii_field<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(b' '))
}

/// The text of an ASCII field, without trailing spaces and NULs. A byte that is not ASCII becomes a question mark.
pub fn ascii_text(field: &[u8]) -> String {
    let text: String =
        field.iter().map(|&byte| if byte.is_ascii() { byte.into() } else { '?' }).collect();
    text.trim_end_matches([' ', '\0']).into()
}

/// The value for a length field of `T` that counts the bytes after itself. `byte_range!` gives `length_field`.
pub fn length_after<T>(length_field: RangeInclusive<usize>) -> u8 {
    u8::try_from(size_of::<T>() - length_field.end() - 1).unwrap_or(u8::MAX)
}

/// The size of the field that the accessor returns. `byte_range!` needs it.
pub const fn field_size<T, F>(_accessor: fn(&T) -> &F) -> usize {
    size_of::<F>()
}

/// The first and last byte of a field in its struct: `byte_range!(VpdHeader, page_length)` is `2..=3`.
macro_rules! byte_range {
    ($struct:ty, $field:ident) => {{
        let start = std::mem::offset_of!($struct, $field);
        start..=start + $crate::scsi::wire::field_size(|value: &$struct| &value.$field) - 1
    }};
}
pub(crate) use byte_range;

#[cfg(test)]
mod tests {
    use super::vpd::VpdHeader;
    use super::*;

    #[test]
    fn read_padded_accepts_input_of_any_length() {
        assert_eq!(read_padded::<VpdHeader>(&[]).as_bytes(), [0; 4]);
        assert_eq!(read_padded::<VpdHeader>(&[1, 2, 3]).as_bytes(), [1, 2, 3, 0]);
        assert_eq!(read_padded::<VpdHeader>(&[1, 2, 3, 4, 5]).as_bytes(), [1, 2, 3, 4]);
    }

    #[test]
    fn byte_range_is_inclusive() {
        assert_eq!(byte_range!(VpdHeader, page_length), 2..=3);
    }
}
