//! Correcting a single wrong byte with the help of a CRC-32C.

use crate::image::format::layout::{PAGE, crc};

/// CRC-32C's polynomial, bit-reversed.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Corrects `bytes` if one wrong byte explains why their checksum is not `expected`, and returns whether it did so.
/// In more than a page it corrects only one wrong bit, because other damage would too often look like one wrong
/// byte.
pub fn correct_one_byte(bytes: &mut [u8], expected: u32) -> bool {
    // A CRC is linear, so this is the CRC of the error pattern alone. The loop runs the CRC backwards, one byte at a
    // time. When it has undone the zeros that follow the wrong byte, only the error in that byte is left.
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

/// Like [`correct_one_byte`], for a record that ends with its checksum. The wrong byte may be in the checksum.
pub fn correct_sealed(record: &mut [u8]) -> bool {
    let Some((body, stored)) = record.split_last_chunk_mut() else { return false };
    let expected = crc(body).to_be_bytes();
    match expected.iter().zip(&*stored).filter(|(expected, found)| expected != found).count() {
        0 => false,
        1 => {
            *stored = expected;
            true
        }
        _ => correct_one_byte(body, u32::from_be_bytes(*stored)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_byte_is_corrected_and_two_are_not() {
        // The check value of CRC-32C (RFC 3720 has the polynomial).
        let expected = [&b"123456789"[..], &0xe306_9283u32.to_be_bytes()].concat();
        for (index, wrong) in
            (0..expected.len()).flat_map(|index| (1..=255).map(move |wrong| (index, wrong)))
        {
            let mut record = expected.clone();
            record[index] ^= wrong;
            assert!(correct_sealed(&mut record) && record == expected);
            record[index] ^= wrong;
            record[(index + 5) % expected.len()] ^= 1;
            assert!(!correct_sealed(&mut record));
        }
        assert!(!correct_sealed(&mut expected.clone()));
    }
}
