//! Parsers for the values of command-line options. The error strings are shown to the user.

use std::time::Duration;

use crate::scsi::Extent;
use crate::scsi::field::parse_hex;
use crate::shelf::PartChange;
use crate::state::readiness::StartupOutcome;
use crate::tasks::data_in_change::DataPatch;
use crate::tasks::fault::FaultEffect;
use crate::unit::inject::HealthSetting;

pub use crate::units::parse_size;

type ParseResult<T> = Result<T, String>;

/// Parses `words` as the arguments of the subcommand `name`. For arguments that come from a guest or from an
/// option's value, and not from this process's command line.
pub fn subcommand_args<T: clap::Args>(
    name: &'static str,
    words: &[std::ffi::OsString],
) -> Result<T, clap::Error> {
    T::from_arg_matches(
        &T::augment_args(clap::Command::new(name).no_binary_name(true))
            .try_get_matches_from(words)?,
    )
}

pub fn microseconds(text: &str) -> ParseResult<u64> {
    let micros = humantime::parse_duration(text).as_ref().map(Duration::as_micros).ok();
    micros
        .and_then(|micros| micros.try_into().ok())
        .ok_or_else(|| "expected a duration such as 50ms, 3m or 2h".into())
}

/// The server checks the range. NaN and infinity are rejected here, because JSON cannot represent them.
pub fn probability(text: &str) -> ParseResult<f64> {
    text.parse()
        .ok()
        .filter(|probability: &f64| probability.is_finite())
        .ok_or_else(|| "expected a number such as 0.25".into())
}

fn strip_hex_prefix(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub fn hex_byte(text: &str) -> ParseResult<u8> {
    u8::from_str_radix(strip_hex_prefix(text).unwrap_or(text), 16)
        .map_err(|_| format!("{text:?} is not a hexadecimal byte"))
}

/// Parses `N` hexadecimal bytes that are separated by slashes.
fn hex_codes<const N: usize>(text: &str, expected_form: &str) -> ParseResult<[u8; N]> {
    let hex_codes = text.split('/').map(hex_byte).collect::<ParseResult<Vec<u8>>>()?;
    hex_codes.try_into().map_err(|_| format!("expected {expected_form}"))
}

pub fn hex_u16(text: &str) -> ParseResult<u16> {
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.strip_prefix("0x").unwrap_or(&lower);
    u16::from_str_radix(digits, 16).map_err(|_| "expected up to four hexadecimal digits".into())
}

/// Parses the ASC and ASCQ of a unit attention.
pub fn attention(text: &str) -> ParseResult<[u8; 2]> {
    hex_codes(text, "ASC/ASCQ, such as 29/00")
}

pub fn sense(text: &str) -> ParseResult<FaultEffect> {
    hex_codes(text, "KEY/ASC/ASCQ, such as 3/11/00").map(|[key, asc, ascq]| FaultEffect::Sense {
        key,
        asc,
        ascq,
    })
}

/// Parses a decimal number, or a hexadecimal number that starts with `0x`.
fn number(text: &str) -> Option<u64> {
    strip_hex_prefix(text).map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16)).ok()
}

/// Parses a number of bytes: decimal, hexadecimal with `0x`, or a size with a unit.
pub fn count(text: &str) -> ParseResult<u64> {
    number(text)
        .or(parse_size(text).ok())
        .ok_or_else(|| "expected a number such as 36, 0x24 or 4K".into())
}

pub fn patch(text: &str) -> ParseResult<DataPatch> {
    let parts = text.split_once('=').and_then(|(offset, bytes)| Some((number(offset)?, bytes)));
    let (offset, bytes) = parts.ok_or("expected OFFSET=HEX, such as 8=00ff")?;
    Ok(DataPatch { offset, bytes: parse_hex(bytes).map_err(|error| error.to_string())? })
}

pub fn extent(text: &str) -> ParseResult<Extent> {
    let (lba, blocks) = text.split_once('+').unwrap_or((text, "1"));
    let parsed = number(lba).zip(number(blocks)).map(|(lba, blocks)| Extent::new(lba, blocks));
    parsed.ok_or_else(|| "expected LBA or LBA+COUNT, such as 4096+8 or 0x1000".into())
}

pub fn part_change(text: &str) -> ParseResult<PartChange> {
    let degrees = text.trim_end_matches('C').parse().map(PartChange::Degrees);
    let change = degrees.ok().or_else(|| serde_json::from_value(text.into()).ok());
    change.ok_or_else(|| "expected ok, failed, missing, on, off, locate-on, locate-off, fault-on, fault-off or a temperature in degrees Celsius".into())
}

pub fn setting(text: &str) -> ParseResult<HealthSetting> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let number = || {
        value
            .trim_end_matches(['%', 'C'])
            .parse()
            .map_err(|_| format!("{name} must be a whole number from 0 to 255"))
    };
    match (name, value) {
        ("temperature", _) => number().map(HealthSetting::Temperature),
        ("wear", _) => number().map(HealthSetting::Wear),
        ("reserve", _) => number().map(HealthSetting::Reserve),
        ("capacitor", "ok" | "failed") => Ok(HealthSetting::CapacitorFailed(value == "failed")),
        ("capacitor", _) => Err("capacitor must be ok or failed".into()),
        ("bring-up", _) => <StartupOutcome as clap::ValueEnum>::from_str(value, false)
            .map(HealthSetting::BringUp)
            .map_err(|_| {
                "bring-up must be ok, context-load-failure or self-configuration-failure".into()
            }),
        _ => counter(name, value),
    }
}

/// Parses the setting of a log counter. The counter's name is its JSON name, with hyphens in place of underscores.
fn counter(name: &str, value: &str) -> ParseResult<HealthSetting> {
    let parse =
        |value: u64| serde_json::from_value(serde_json::json!({ name.replace('-', "_"): value }));
    if let Err(error) = parse(0) {
        // serde's error lists all variants of `HealthSetting`, and the counters are those after `bring_up`.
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
        assert_eq!(sense("0x3/11/00"), Ok(FaultEffect::Sense { key: 3, asc: 0x11, ascq: 0 }));
        assert!(sense("3/11").is_err() && extent("ff").is_err());
    }
}
