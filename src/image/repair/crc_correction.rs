//! Finding the one byte by which something differs from its CRC-32C.

use crate::image::format::layout::{PAGE, crc};

/// CRC-32C's polynomial, bit-reversed.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Corrects `bytes` if one wrong byte explains why their checksum is not `expected`. Beyond a page
/// it takes only one wrong bit, since other damage would too often pass for a byte by chance.
pub fn correct(bytes: &mut [u8], expected: u32) -> bool {
    // The checksum is linear, so this is the checksum of the error alone. Going back through the
    // zeros behind the wrong byte leaves just that byte.
    let mut error = crc(bytes) ^ expected;
    let is_short = bytes.len() as u64 <= PAGE;
    for byte in bytes.iter_mut().rev() {
        for _ in 0..8 {
            error = if error >> 31 == 1 { (error ^ POLYNOMIAL) << 1 | 1 } else { error << 1 };
        }
        if let Ok(wrong @ 1..) = u8::try_from(error)
            && (is_short || wrong.is_power_of_two())
        {
            *byte ^= wrong;
            return true;
        }
    }
    false
}

/// The same for a record that ends with its checksum, which may be what is wrong.
pub fn correct_sealed(record: &mut [u8]) -> bool {
    let Some((body, seal)) = record.split_last_chunk_mut() else { return false };
    let right = crc(body).to_be_bytes();
    match right.iter().zip(&*seal).filter(|(right, found)| right != found).count() {
        0 => false,
        1 => {
            *seal = right;
            true
        }
        _ => correct(body, u32::from_be_bytes(*seal)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_byte_is_corrected_and_two_are_not() {
        // The check value of CRC-32C (RFC 3720 has the polynomial).
        let right = [&b"123456789"[..], &0xe306_9283u32.to_be_bytes()].concat();
        for (at, wrong) in (0..right.len()).flat_map(|at| (1..=255).map(move |wrong| (at, wrong))) {
            let mut record = right.clone();
            record[at] ^= wrong;
            assert!(correct_sealed(&mut record) && record == right);
            record[at] ^= wrong;
            record[(at + 5) % right.len()] ^= 1;
            assert!(!correct_sealed(&mut record));
        }
        assert!(!correct_sealed(&mut right.clone()));
    }
}
