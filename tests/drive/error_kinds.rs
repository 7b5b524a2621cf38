//! `Error::kind` tells apart the errors that a caller may want to handle.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sassd::{
    AluaState, CreateOptions, Drive, Enclosure, EnclosurePart, Error, ErrorKind, Fault,
    FaultEffect, HealthSetting, LinkAction, OpenOptions, PartChange, Port, PowerAction,
    ProtectionType,
};

use crate::fixture::DriveFixture;

/// Asserts that the error is `Error::Refused`, which programs for earlier releases match, and returns its kind.
#[track_caller]
fn refusal<T>(result: sassd::Result<T>) -> ErrorKind {
    let error = result.err().expect("the operation succeeded");
    assert!(matches!(&error, Error::Refused(message) if *message == error.to_string()));
    error.kind()
}

fn open_error(path: &Path) -> ErrorKind {
    Drive::open(path, &OpenOptions::default()).err().expect("the image opened").kind()
}

#[test]
fn a_running_drive_gives_each_refusal_its_kind() {
    let fixture = DriveFixture::new();
    let drive = &fixture.drive;
    drive.create_snapshot("first").unwrap();
    assert_eq!(refusal(drive.create_snapshot("first")), ErrorKind::AlreadyExists);
    assert_eq!(refusal(drive.revert_snapshot("second")), ErrorKind::NotFound);
    assert_eq!(refusal(drive.create_snapshot("")), ErrorKind::InvalidInput);
    assert_eq!(refusal(drive.remove_fault(1)), ErrorKind::NotFound);
    assert_eq!(refusal(drive.link(Port::A, Some(40), LinkAction::Down)), ErrorKind::NotFound);
    assert_eq!(refusal(drive.set_alua_state(Port::A, AluaState::Standby)), ErrorKind::Unsupported);
    assert_eq!(refusal(drive.set(&[HealthSetting::Temperature(255)])), ErrorKind::InvalidInput);

    let add_rule = || drive.add_fault(Fault::new(FaultEffect::Busy));
    (0..256).for_each(|_| _ = add_rule().unwrap());
    assert_eq!(refusal(add_rule()), ErrorKind::LimitReached);

    drive.link(Port::B, None, LinkAction::Down).unwrap();
    assert_eq!(refusal(drive.link(Port::B, None, LinkAction::Reset)), ErrorKind::WrongState);
    drive.power(PowerAction::Off).unwrap();
    assert_eq!(refusal(drive.raise_unit_attention(0x3f, 0x0e, None, None)), ErrorKind::NoPower);

    let no_such_fan =
        Enclosure::new(Vec::new()).set_part(EnclosurePart::Fan, 9, PartChange::Failed);
    assert_eq!(refusal(no_such_fan), ErrorKind::NotFound);
}

#[test]
fn a_name_in_the_message_does_not_change_the_kind() {
    let fixture = DriveFixture::new();
    for name in ["there is no drive", r#"" there is no drive ""#, r#"\" there is no drive \"#] {
        fixture.drive.create_snapshot(name).unwrap();
        assert_eq!(
            refusal(fixture.drive.create_snapshot(name)),
            ErrorKind::AlreadyExists,
            "{name}"
        );
    }
}

#[test]
fn creating_an_image_gives_each_refusal_its_kind() {
    let dir = tempfile::tempdir().unwrap();
    let create = |change: fn(&mut CreateOptions)| {
        let mut options = CreateOptions::default();
        change(&mut options);
        Drive::create(dir.path().join("disk.sassd"), &options)
    };
    assert_eq!(
        refusal(create(|options| options.profile = Some("none".into()))),
        ErrorKind::NotFound
    );
    assert_eq!(refusal(create(|options| options.block_size = Some(4096))), ErrorKind::Unsupported);
    assert_eq!(refusal(create(|options| options.claims_spc5 = true)), ErrorKind::Unsupported);
    assert_eq!(
        refusal(create(|options| options.protection = ProtectionType::Type3)),
        ErrorKind::Unsupported
    );
    assert_eq!(refusal(create(|options| options.capacity = Some(1))), ErrorKind::InvalidInput);
    create(|_| ()).unwrap();
    assert_eq!(refusal(create(|_| ())), ErrorKind::AlreadyExists);
}

#[test]
fn opening_an_image_gives_each_failure_its_kind() {
    let fixture = DriveFixture::new();
    assert_eq!(open_error(&fixture.image), ErrorKind::InUse);
    let path = fixture.image.with_extension("other");
    assert_eq!(open_error(&path), ErrorKind::Io(io::ErrorKind::NotFound));
    fs::write(&path, vec![7; 1 << 20]).unwrap();
    assert_eq!(open_error(&path), ErrorKind::NotAnImage);

    fs::remove_file(&path).unwrap();
    Drive::create(&path, &CreateOptions::default()).unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.set_len(8192).unwrap();
    assert_eq!(open_error(&path), ErrorKind::Damaged);
    // The format version follows the magic number in both copies of the header (docs/image-format.md).
    for header in [0, 4608] {
        file.write_all_at(&[0x7f; 4], header + 8).unwrap();
    }
    assert_eq!(open_error(&path), ErrorKind::NewerFormat);
}
