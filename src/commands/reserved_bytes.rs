//! The check that the reserved bytes of a parameter list are zero.

use crate::scsi::sense::{Sense, invalid_parameter};

/// Fails with a pointer to the first byte of `reserved` that is not zero. `offset` is where `reserved` starts in the
/// parameter list.
pub fn check_reserved(reserved: &[u8], offset: usize) -> Result<(), Sense> {
    match reserved.iter().position(|&byte| byte != 0) {
        Some(index) => Err(invalid_parameter(offset + index)),
        None => Ok(()),
    }
}
