//! The T10 CRC-16, which is the LOGICAL BLOCK GUARD in protection information (DIF, SBC-2 4.15.3).

#![allow(unsafe_code, reason = "uses CPU intrinsics")]

use crc_fast::CrcAlgorithm::Crc16T10Dif;

use super::field::low16;

/// The LOGICAL BLOCK GUARD of `data`.
#[inline]
pub fn guard(data: &[u8]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if let (chunks, []) = data.as_chunks()
        && is_x86_feature_detected!("pclmulqdq")
        && is_x86_feature_detected!("ssse3")
    {
        // SAFETY: the processor has both features.
        return low16(unsafe { folding::remainder(chunks) });
    }
    low16(crc_fast::checksum(Crc16T10Dif, data))
}

/// The same CRC with carry-less multiplication. crc-fast is tuned for long inputs, and spends much of a 512-byte
/// block on setup. docs/performance.md says how much this gains.
///
/// A 128-bit register holds a polynomial. Shifting it left by `n` bits, modulo the generator polynomial, is the same
/// as multiplying its halves by constants. So the data is folded into one register, which is then divided once.
#[cfg(target_arch = "x86_64")]
mod folding {
    use std::arch::x86_64::*;

    /// The generator polynomial of the CRC. Bit n is the coefficient of xⁿ.
    const GENERATOR: u64 = 0x1_8bb7;

    /// Divides xⁿ by the generator. Returns the low 64 bits of the quotient, and the remainder.
    const fn divide_power(n: u32) -> (i64, i64) {
        let (mut quotient, mut remainder, mut exponent) = (0u64, 1, 0);
        while exponent < n {
            let carry = remainder >> 15;
            quotient = quotient << 1 | carry;
            remainder = (remainder << 1) ^ (carry * GENERATOR);
            exponent += 1;
        }
        (quotient.cast_signed(), remainder.cast_signed())
    }

    /// Shifts `old` left by `BITS` modulo the generator, and adds `new`.
    #[inline]
    #[target_feature(enable = "pclmulqdq")]
    fn fold<const BITS: u32>(old: __m128i, new: __m128i) -> __m128i {
        let powers =
            _mm_set_epi64x(const { divide_power(BITS + 64).1 }, const { divide_power(BITS).1 });
        let (high, low) =
            (_mm_clmulepi64_si128::<0x11>(old, powers), _mm_clmulepi64_si128::<0>(old, powers));
        _mm_xor_si128(_mm_xor_si128(high, low), new)
    }

    /// Returns the CRC of `chunks` in the low 16 bits.
    #[target_feature(enable = "pclmulqdq,ssse3")]
    pub fn remainder(chunks: &[[u8; 64]]) -> u64 {
        let (zero, reverse_bytes) = (
            _mm_setzero_si128(),
            _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15),
        );
        let mut sums = [zero; 4];
        for chunk in chunks {
            for (sum, bytes) in sums.iter_mut().zip(chunk.as_chunks::<16>().0) {
                // SAFETY: the load reads 16 bytes, which is the length of `bytes`, and needs no alignment.
                let bytes = unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) };
                *sum = fold::<512>(*sum, _mm_shuffle_epi8(bytes, reverse_bytes));
            }
        }
        let [first, second, third, fourth] = sums;
        let folded = fold::<128>(fold::<256>(first, third), fold::<256>(second, fourth));
        // Two more folds reduce 128 bits to 80 and then to 64. Barrett reduction then divides that times x¹⁶ by the
        // generator.
        let folded64 = fold::<0>(fold::<0>(folded, zero), zero);
        let product =
            _mm_clmulepi64_si128::<0>(folded64, _mm_cvtsi64_si128(const { divide_power(80).0 }));
        let quotient = _mm_xor_si128(_mm_srli_si128::<8>(product), folded64);
        let multiple =
            _mm_clmulepi64_si128::<0>(quotient, _mm_cvtsi64_si128(GENERATOR.cast_signed()));
        _mm_cvtsi128_si64(multiple).cast_unsigned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guard_gives_the_values_of_sbc2_table_8() {
        let mut two_ones = [0; 32];
        two_ones[..2].fill(0xff);
        assert_eq!(guard(&[0; 32]), 0x0000);
        assert_eq!(guard(&[0xff; 32]), 0xa293);
        assert_eq!(guard(&(0..=0x1f).collect::<Vec<u8>>()), 0x0224);
        assert_eq!(guard(&two_ones), 0x21b8);
        assert_eq!(guard(&(0xe0..=0xff).rev().collect::<Vec<u8>>()), 0xa0b7);
    }

    #[test]
    fn guard_agrees_with_the_crate_at_every_length() {
        let mut data = vec![0; 4224];
        for len in (0..=data.len()).chain([512; 5000]) {
            fastrand::fill(&mut data[..len]);
            assert_eq!(
                u64::from(guard(&data[..len])),
                crc_fast::checksum(Crc16T10Dif, &data[..len])
            );
        }
    }
}
