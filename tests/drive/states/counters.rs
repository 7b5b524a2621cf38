//! Setting the counters of the log pages.

use std::time::Duration;

use sassd::{Effect, Fault, Outcome, Port, Setting::*};

use crate::cdb::be_uint;
use crate::fixture::{DriveFixture, Expect};

#[test]
fn each_error_counter_can_be_set_survives_a_restart_and_keeps_counting() {
    let fixture = DriveFixture::new();
    let reads = [
        ReadErrorsCorrectedFast(1),
        ReadErrorsCorrectedDelayed(2),
        ReadRepeats(4),
        ReadRetries(5),
        ReadBytesProcessed(6),
        ReadErrorsUncorrected(7),
    ];
    fixture.drive.set(&reads).unwrap();
    fixture
        .drive
        .set(&[WriteErrorsCorrected(9), VerifyErrorsUncorrected(u64::MAX), NonMediumErrors(3)])
        .unwrap();
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    initiator.read(0, 1).expect_good();
    assert_eq!(initiator.log_counters(0x03), [1, 2, 4, 3, 5, 518, 7]);
    assert_eq!(initiator.log_counters(0x02), [0, 9, 0, 9, 0, 0, 0]);
    assert_eq!(initiator.log_counters(0x05), [0, 0, 0, 0, 0, 0, u64::MAX]);
    assert_eq!(initiator.log_counters(0x06), [3]);
}

#[test]
fn the_power_on_hours_can_be_set_and_show_in_pages_37_and_15() {
    let fixture = DriveFixture::new();
    fixture.advance(Duration::from_secs(5000));
    fixture.drive.set(&[Hours(40_000)]).unwrap();
    fixture.advance(Duration::from_secs(3600));
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(be_uint(&initiator.log_values(0x37)[0][..4]), 40_001);
    assert_eq!(be_uint(&initiator.log_values(0x15)[0][..4]), 40_001 * 60);
    assert!(fixture.drive.set(&[Hours(1 << 32)]).is_err());
}

#[test]
fn cycle_scan_transition_and_io_counters_can_be_set() {
    let fixture = DriveFixture::standard();
    let cycles =
        [StartStopCycles(11), LoadUnloadCycles(12), Scans(13), ToIdleB(14), ToStandbyZ(15)];
    fixture.drive.set(&cycles).unwrap();
    fixture
        .drive
        .set(&[
            ReadCommands(1),
            WriteCommands(2),
            BlocksWritten(3),
            BlocksRead(4),
            ReadMicroseconds(5),
            WriteMicroseconds(6),
            IdleMicroseconds(7),
        ])
        .unwrap();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(initiator.log_counters(0x0e)[2..], [0, 11, 0, 12]);
    assert_eq!(be_uint(&initiator.log_values(0x15)[0][6..8]), 13);
    assert_eq!(initiator.log_counters(0x1a), [0, 0, 14, 0, 15, 0]);
    let statistics = initiator.log_values(0x19);
    assert_eq!(statistics[0].chunks(8).map(be_uint).collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6, 0, 0]);
    assert_eq!(be_uint(&statistics[1]), 7);
}

#[test]
fn phy_counters_are_per_phy_and_count_transport_errors() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.set(&[InvalidDwords(100)]).unwrap();
    fixture
        .drive
        .set_on(Some(Port::B), &[DisparityErrors(2), SyncLosses(3), PhyResetProblems(4)])
        .unwrap();
    assert!(fixture.drive.set_on(Some(Port::B), &[Hours(1)]).is_err());
    let mut fault = Fault::new(Effect::TransportError);
    fault.count = Some(1);
    fixture.drive.add_fault(fault).unwrap();
    assert_eq!(initiator.read(0, 1).outcome, Outcome::TransportFailure);
    let counters = |phy: &Vec<u8>| phy[36..52].chunks(4).map(be_uint).collect::<Vec<_>>();
    let phys: Vec<_> = initiator.log_values(0x18).iter().map(counters).collect();
    assert_eq!(phys, [[101, 0, 0, 0], [100, 2, 3, 4]]);
}
