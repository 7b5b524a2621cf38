//! Fuzz targets for profiles and sg3_utils dumps. Any input that sassd accepts must produce a working drive.

use std::path::Path;

use tempfile::TempDir;

use super::assert_state_round_trips;
use crate::capture::{DriveResponses, QueryReply, query_drive, read_dump, to_profile};
use crate::profile::built_in::BUILT_IN;
use crate::{CreateOptions, Drive, Nexus, OpenOptions, ScsiCommand};

/// Creates a drive from a profile, checks that the output of `profile show` is a valid profile too, and sends the drive
/// some commands. Returns an error if the profile is rejected, and panics on any other failure.
fn exercise_profile(text: &[u8]) -> crate::Result<()> {
    let directory = TempDir::new().unwrap();
    let [file, image, second_image] =
        ["profile", "image", "second_image"].map(|name| directory.path().join(name));
    let options = CreateOptions {
        profile: Some(file.clone()),
        capacity: Some(2 << 20),
        ..Default::default()
    };
    std::fs::write(&file, text).unwrap();
    Drive::create(&image, &options)?;
    std::fs::write(&file, crate::drive::profile_of(&image).unwrap().to_string()).unwrap();
    Drive::create(second_image, &options).unwrap();
    let drive = Drive::open(
        image,
        &OpenOptions { simulated_clock: true, ephemeral: true, ..Default::default() },
    )
    .unwrap();
    let mut send = |cdb: &[u8], len| {
        let response = drive.execute(Nexus::default(), ScsiCommand::new(cdb).data_in(len));
        Ok(if response.is_good() { QueryReply::Data(response.data) } else { QueryReply::Rejected })
    };
    // REQUEST SENSE clears the power on unit attention.
    send(&[0x03, 0, 0, 0, 18], 18)?;
    let responses = query_drive(&mut send).unwrap_or_default();
    // Send each mode page back with MODE SELECT (10).
    for page in responses.modes[0].values() {
        let [high, low] = u16::try_from(8 + page.len()).unwrap().to_be_bytes();
        drive.execute(
            Nexus::default(),
            ScsiCommand::new(&[0x55, 0x11, 0, 0, 0, 0, 0, high, low])
                .data_out([&[0; 8], &page[..]].concat()),
        );
    }
    // WRITE (6) of one block. The data is long enough for the largest block length.
    drive.execute(Nexus::default(), ScsiCommand::new(&[0x0a, 0, 0, 0, 1]).data_out([1; 4224]));
    drive.advance_clock(std::time::Duration::from_secs(100)).unwrap();
    assert_state_round_trips(&drive);
    Ok(())
}

/// Treats the input as a profile.
pub fn profile(bytes: &[u8]) {
    let _ = exercise_profile(bytes);
}

/// Treats the input as a dump. If the dump is accepted, the profile made from it must be valid.
pub fn dump(bytes: &[u8]) {
    let mut responses = DriveResponses::default();
    if read_dump(Path::new("dump"), bytes, &mut responses).is_ok() {
        exercise_profile(
            to_profile(&responses, &BUILT_IN[bytes.len() % 3]).0.to_string().as_bytes(),
        )
        .unwrap();
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    /// Picks one of `texts`, removes one line, and changes up to five digits.
    fn damaged(texts: Vec<&'static str>) -> impl Strategy<Value = Vec<u8>> {
        let edits = vec((any::<Index>(), select(&b"0000123468acf"[..])), 0..6);
        (select(texts), edits, any::<Index>()).prop_map(|(text, edits, removed)| {
            let mut lines: Vec<_> = text.split_inclusive('\n').collect();
            lines.remove(removed.index(lines.len()));
            let mut bytes = lines.concat().into_bytes();
            let digits: Vec<_> =
                (0..bytes.len()).filter(|&index| bytes[index].is_ascii_digit()).collect();
            for (index, digit) in edits.into_iter().filter(|_| !digits.is_empty()) {
                bytes[*index.get(&digits)] = digit;
            }
            bytes
        })
    }

    fn profiles() -> Vec<&'static str> {
        let examples = include_str!("../../docs/profiles.md").split("```toml\n").skip(1);
        let examples = examples.filter_map(|rest| rest.split("```").next());
        examples.chain(super::BUILT_IN.iter().map(|built_in| built_in.text)).collect()
    }

    #[test]
    fn the_documented_profiles_are_valid() {
        profiles().iter().for_each(|text| super::exercise_profile(text.as_bytes()).unwrap());
    }

    proptest! {
        #![proptest_config(crate::seeded(150))]

        #[test]
        fn any_profile(text in damaged(profiles())) {
            super::profile(&text);
        }

        #[test]
        fn any_dump(text in damaged(vec![include_str!("../../tests/fixtures/scsi-debug.txt")])) {
            super::dump(&text);
        }
    }
}
