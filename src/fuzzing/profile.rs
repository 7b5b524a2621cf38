//! Profiles and dumps. Whatever is taken makes a drive that answers.

use std::path::Path;

use tempfile::TempDir;

use super::assert_state_is_sound;
use crate::capture::{Answers, Reply, question, read_dump, to_profile};
use crate::profile::library::BUILT_IN;
use crate::{Command, CreateOptions, Drive, Nexus, OpenOptions};

fn try_out(text: &[u8]) -> crate::Result<()> {
    let directory = TempDir::new().unwrap();
    let [file, image, again] =
        ["profile", "image", "again"].map(|name| directory.path().join(name));
    let options = CreateOptions {
        profile: Some(file.clone()),
        capacity: Some(2 << 20),
        ..Default::default()
    };
    std::fs::write(&file, text).unwrap();
    Drive::create(&image, &options)?;
    std::fs::write(&file, crate::drive::profile_of(&image).unwrap().to_string()).unwrap();
    Drive::create(again, &options).unwrap();
    let drive = Drive::open(
        image,
        &OpenOptions { simulated_clock: true, ephemeral: true, ..Default::default() },
    )
    .unwrap();
    let mut ask = |cdb: &[u8], len| {
        let response = drive.execute(Nexus::default(), Command::new(cdb).data_in(len));
        Ok(if response.is_good() { Reply::Data(response.data) } else { Reply::Refused })
    };
    ask(&[0x03, 0, 0, 0, 18], 18)?;
    let answers = question(&mut ask).unwrap_or_default();
    for page in answers.modes[0].values() {
        let [high, low] = u16::try_from(8 + page.len()).unwrap().to_be_bytes();
        drive.execute(
            Nexus::default(),
            Command::new(&[0x55, 0x11, 0, 0, 0, 0, 0, high, low])
                .data_out([&[0; 8], &page[..]].concat()),
        );
    }
    drive.execute(Nexus::default(), Command::new(&[0x0a, 0, 0, 0, 1]).data_out([1; 4224]));
    drive.advance_clock(std::time::Duration::from_secs(100)).unwrap();
    assert_state_is_sound(&drive);
    Ok(())
}

pub fn profile(bytes: &[u8]) {
    let _ = try_out(bytes);
}

pub fn dump(bytes: &[u8]) {
    let mut answers = Answers::default();
    if read_dump(Path::new("dump"), bytes, &mut answers).is_ok() {
        try_out(to_profile(&answers, &BUILT_IN[bytes.len() % 3]).0.to_string().as_bytes()).unwrap();
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    /// A text with some of its digits changed, and perhaps a line left out.
    fn damaged(texts: Vec<&'static str>) -> impl Strategy<Value = Vec<u8>> {
        let edits = vec((any::<Index>(), select(&b"0000123468acf"[..])), 0..6);
        (select(texts), edits, any::<Index>()).prop_map(|(text, edits, gone)| {
            let mut lines: Vec<_> = text.split_inclusive('\n').collect();
            lines.remove(gone.index(lines.len()));
            let mut bytes = lines.concat().into_bytes();
            let digits: Vec<_> =
                (0..bytes.len()).filter(|&at| bytes[at].is_ascii_digit()).collect();
            for (at, digit) in edits.into_iter().filter(|_| !digits.is_empty()) {
                bytes[*at.get(&digits)] = digit;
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
    fn the_documented_profiles_are_sound() {
        profiles().iter().for_each(|text| super::try_out(text.as_bytes()).unwrap());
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
