//! Captures an emulated drive, and checks that a drive made from the captured profile responds in the same way.

use tempfile::TempDir;

use super::*;
use crate::profile::built_in::find;
use crate::{CreateOptions, Drive, Nexus, OpenOptions, ScsiCommand};

fn create_drive(directory: &TempDir, name: &str, options: &CreateOptions) -> Drive {
    let path = directory.path().join(name);
    Drive::create(&path, options).unwrap();
    let drive = Drive::open(path, &OpenOptions { simulated_clock: true, ..OpenOptions::default() })
        .unwrap();
    // TEST UNIT READY clears the power on unit attention.
    drive.execute(Nexus::default(), ScsiCommand::new(&[0]));
    drive
}

fn responses_of(drive: &Drive) -> DriveResponses {
    let mut send = |cdb: &[u8], len| {
        // Only commands that change nothing are allowed: INQUIRY, MODE SENSE, READ CAPACITY, LOG SENSE without SP,
        // and REPORT SUPPORTED OPERATION CODES.
        assert!(matches!(
            cdb,
            [0x12 | 0x1a | 0x5a | 0x25, ..] | [0x9e, 0x10, ..] | [0x4d, 0, ..] | [0xa3, 0x0c, ..]
        ));
        let response = drive.execute(Nexus::default(), ScsiCommand::new(cdb).data_in(len));
        Ok(if response.is_good() { QueryReply::Data(response.data) } else { QueryReply::Rejected })
    };
    query_drive(&mut send).unwrap()
}

#[test]
fn a_captured_drive_answers_as_its_original_does_on_any_base() {
    for (original, base) in
        [("ssd400s-field", "standard"), ("standard", "standard"), ("standard", "ssd400s")]
    {
        let directory = TempDir::new().unwrap();
        let options = CreateOptions {
            profile: Some(original.into()),
            block_size: Some(520),
            protection: crate::ProtectionType::Type2,
            ..Default::default()
        };
        let before = responses_of(&create_drive(&directory, "original", &options));
        let file = directory.path().join("captured.toml");
        std::fs::write(&file, to_profile(&before, find(base).unwrap()).0.to_string()).unwrap();
        let after = responses_of(&create_drive(
            &directory,
            "copy",
            &CreateOptions { profile: Some(file), ..Default::default() },
        ));
        let changeable_values = &before.modes[1];
        assert!(before.vpd.len() > 10 && before.logs.len() > 10 && changeable_values.len() > 10);
        assert_eq!((before.inquiry, before.capacity), (after.inquiry, after.capacity));
        assert_eq!((before.vpd, before.logs), (after.vpd, after.logs));
        assert_eq!((before.modes, before.commands), (after.modes, after.commands));
    }
}
