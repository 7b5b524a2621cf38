//! Two initiators share a drive. The first reserves the drive, and an injected fault then fails one of its reads.

use sassd::{
    CommandClass, CreateOptions, Drive, Fault, FaultEffect, Nexus, OpenOptions, Outcome, Port,
    ScsiCommand, ScsiStatus,
};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let image = directory.path().join("drive.sassd");
    Drive::create(&image, &CreateOptions::default())?;
    let drive = Drive::open(&image, &OpenOptions::default())?;
    let first = Nexus::new(0, Port::A).ok_or("no such host")?;
    let second = Nexus::new(1, Port::B).ok_or("no such host")?;

    // The first command on each nexus reports the power-on unit attention.
    for nexus in [first, second] {
        let test_unit_ready = drive.execute(nexus, ScsiCommand::new(&[0x00]));
        assert_eq!(test_unit_ready.sense_code(), Some((0x6, 0x29, 0x01)));
    }

    let read = || ScsiCommand::new(&[0x28, 0, 0, 0, 0, 0, 0, 0, 1, 0]).data_in(512);
    assert!(drive.execute(first, ScsiCommand::new(&[0x16])).is_good()); // RESERVE (6)
    assert_eq!(
        drive.execute(second, read()).outcome,
        Outcome::Status(ScsiStatus::ReservationConflict)
    );

    let mut fault = Fault::new(FaultEffect::Sense { key: 0x3, asc: 0x11, ascq: 0x00 });
    (fault.class, fault.count) = (Some(CommandClass::Read), Some(1));
    drive.add_fault(fault)?;
    assert_eq!(drive.execute(first, read()).sense_code(), Some((0x3, 0x11, 0x00)));
    assert_eq!(drive.execute(first, read()).data, [0; 512]);
    Ok(drive.close()?)
}
