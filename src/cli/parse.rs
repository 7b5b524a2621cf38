//! The values that options take.

use std::time::Duration;

use crate::scsi::Extent;
use crate::scsi::field::parse_hex;
use crate::shelf::PartChange;
use crate::state::readiness::BringUp;
use crate::tasks::alteration::Patch;
use crate::tasks::fault::Effect;
use crate::unit::staging::Setting;

pub use crate::units::size;

type Parsed<T> = Result<T, String>;

/// The arguments of a subcommand, from words that are not this process's own.
pub fn parse_words<T: clap::Args>(
    name: &'static str,
    words: &[std::ffi::OsString],
) -> Result<T, clap::Error> {
    T::from_arg_matches(
        &T::augment_args(clap::Command::new(name).no_binary_name(true))
            .try_get_matches_from(words)?,
    )
}

pub fn microseconds(text: &str) -> Parsed<u64> {
    let micros = humantime::parse_duration(text).as_ref().map(Duration::as_micros).ok();
    micros
        .and_then(|micros| micros.try_into().ok())
        .ok_or_else(|| "expected a duration such as 50ms, 3m or 2h".into())
}

/// JSON has no number for NaN, so that must not get as far as the server's check.
pub fn probability(text: &str) -> Parsed<f64> {
    text.parse()
        .ok()
        .filter(|odds: &f64| odds.is_finite())
        .ok_or_else(|| "expected a number such as 0.25".into())
}

fn without_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub fn hex_byte(text: &str) -> Parsed<u8> {
    u8::from_str_radix(without_0x(text).unwrap_or(text), 16)
        .map_err(|_| format!("{text:?} is not a hexadecimal byte"))
}

fn codes<const N: usize>(text: &str, form: &str) -> Parsed<[u8; N]> {
    let codes = text.split('/').map(hex_byte).collect::<Parsed<Vec<u8>>>()?;
    codes.try_into().map_err(|_| format!("expected {form}"))
}

pub fn hex_word(text: &str) -> Parsed<u16> {
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.strip_prefix("0x").unwrap_or(&lower);
    u16::from_str_radix(digits, 16).map_err(|_| "expected up to four hexadecimal digits".into())
}

pub fn attention(text: &str) -> Parsed<[u8; 2]> {
    codes(text, "ASC/ASCQ, such as 29/00")
}

pub fn sense(text: &str) -> Parsed<Effect> {
    codes(text, "KEY/ASC/ASCQ, such as 3/11/00").map(|[key, asc, ascq]| Effect::Sense {
        key,
        asc,
        ascq,
    })
}

/// Decimal, or hexadecimal after `0x`.
fn number(text: &str) -> Option<u64> {
    without_0x(text).map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16)).ok()
}

pub fn count(text: &str) -> Parsed<u64> {
    number(text)
        .or(size(text).ok())
        .ok_or_else(|| "expected a number such as 36, 0x24 or 4K".into())
}

pub fn patch(text: &str) -> Parsed<Patch> {
    let parts = text.split_once('=').and_then(|(offset, bytes)| Some((number(offset)?, bytes)));
    let (offset, bytes) = parts.ok_or("expected OFFSET=HEX, such as 8=00ff")?;
    Ok(Patch { offset, bytes: parse_hex(bytes).map_err(|error| error.to_string())? })
}

pub fn extent(text: &str) -> Parsed<Extent> {
    let (lba, blocks) = text.split_once('+').unwrap_or((text, "1"));
    let parsed = number(lba).zip(number(blocks)).map(|(lba, blocks)| Extent::new(lba, blocks));
    parsed.ok_or_else(|| "expected LBA or LBA+COUNT, such as 4096+8 or 0x1000".into())
}

pub fn part_change(text: &str) -> Parsed<PartChange> {
    let degrees = text.trim_end_matches('C').parse().map(PartChange::Degrees);
    let change = degrees.ok().or_else(|| serde_json::from_value(text.into()).ok());
    change.ok_or_else(|| "expected ok, failed, missing, on, off, locate-on, locate-off, fault-on, fault-off or a temperature in degrees Celsius".into())
}

pub fn setting(text: &str) -> Parsed<Setting> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let number = || {
        value
            .trim_end_matches(['%', 'C'])
            .parse()
            .map_err(|_| format!("{name} must be a whole number from 0 to 255"))
    };
    match (name, value) {
        ("temperature", _) => number().map(Setting::Temperature),
        ("wear", _) => number().map(Setting::Wear),
        ("reserve", _) => number().map(Setting::Reserve),
        ("capacitor", "ok" | "failed") => Ok(Setting::CapacitorFailed(value == "failed")),
        ("capacitor", _) => Err("capacitor must be ok or failed".into()),
        ("bring-up", _) => <BringUp as clap::ValueEnum>::from_str(value, false)
            .map(Setting::BringUp)
            .map_err(|_| {
                "bring-up must be ok, context-load-failure or self-configuration-failure".into()
            }),
        _ => counter(name, value),
    }
}

/// A counter has the name that it has in JSON, with hyphens.
fn counter(name: &str, value: &str) -> Parsed<Setting> {
    let parse =
        |value: u64| serde_json::from_value(serde_json::json!({ name.replace('-', "_"): value }));
    if let Err(error) = parse(0) {
        let names = error.to_string().replace('`', "").replace('_', "-");
        let counters = names.rsplit_once("bring-up, ").map_or("hours and so on", |(_, rest)| rest);
        return Err(format!(
            "unknown setting; the settings are temperature, wear, reserve, capacitor and bring-up, and the counters are {counters}"
        ));
    }
    number(value)
        .and_then(|value| parse(value).ok())
        .ok_or_else(|| format!("{name} must be a whole number"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_decimal_and_codes_hexadecimal() {
        assert_eq!(extent("10+0x10"), Ok(Extent::new(10, 16)));
        assert_eq!(sense("0x3/11/00"), Ok(Effect::Sense { key: 3, asc: 0x11, ascq: 0 }));
        assert!(sense("3/11").is_err() && extent("ff").is_err());
    }
}
