//! Parses sizes with units, such as `512M` or `400GB`.

/// Parses a size and returns it in bytes. `1G` and `1GiB` are powers of 1024, and `1GB` is a power of 1000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower
        .split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let unit = unit.trim_start();
    let power = unit.chars().next().and_then(|prefix| "kmgt".find(prefix));
    let scale = match (power, unit.get(1..).unwrap_or("")) {
        (None, _) if matches!(unit, "" | "b") => Some(1),
        (Some(power), "" | "ib") => Some([1 << 10, 1 << 20, 1 << 30, 1 << 40][power]),
        (Some(power), "b") => Some([1_000, 1_000_000, 1_000_000_000, 1_000_000_000_000u128][power]),
        _ => None,
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let bytes = || {
        let digits = u128::from(format!("{whole}{fraction}").parse::<u64>().ok()?);
        u64::try_from(digits * scale? / 10u128.checked_pow(fraction.len().try_into().ok()?)?).ok()
    };
    bytes().ok_or_else(|| "expected a size such as 512M, 1GiB or 400GB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_unless_they_end_in_a_plain_b() {
        for (text, bytes) in [
            ("1G", 1 << 30),
            ("1gib", 1 << 30),
            ("400GB", 400_000_000_000),
            ("1.5k", 1536),
            ("512", 512),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "G", "-1G", "1X", "1GG", "1.2.3", "99999999999T", "1é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
