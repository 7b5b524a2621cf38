//! The parts of the library that are not SCSI commands: the status, the trace, time-outs and the older public names.

use std::time::{Duration, Instant};

use sassd::{
    AluaState, DrivePowerCondition, DriveState, Extent, Fault, FaultEffect, HealthSetting,
    LinkAction, Outcome, PendingCommand, Personality, Port, PowerAction, ProtectionType,
    ScsiCommand, ScsiStatus, TaskManagementFunction, TaskManagementResponse, TraceEntry,
};

use crate::cdb;
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};

const TAG: u64 = 7;

fn with_real_clock() -> DriveFixture {
    DriveFixture::with_options(|_, open| open.simulated_clock = false)
}

/// Adds a fault rule with this effect, and submits a command that the rule matches.
fn submit_with_fault(initiator: Initiator<'_>, effect: FaultEffect) -> PendingCommand<'_> {
    initiator.drive.add_fault(Fault::new(effect)).unwrap();
    initiator.drive.submit(initiator.nexus, ScsiCommand::new(&cdb::TEST_UNIT_READY).tag(TAG))
}

#[test]
fn status_agrees_with_what_the_drive_reports_over_scsi() {
    let fixture = DriveFixture::new();
    fixture.drive.create_snapshot("first").unwrap();
    let status = fixture.drive.status().unwrap();
    let initiator = fixture.initiator(0, Port::A);
    let inquiry = initiator.receive(&[0x12, 0, 0, 0, 36, 0], 36).expect_good();
    let identity = format!("{:8}{:16}{:4}", status.vendor, status.product, status.revision);
    assert_eq!(identity.as_bytes(), &inquiry[8..]);
    let designators = initiator.receive(&[0x12, 1, 0x83, 0, 255, 0], 255).expect_good();
    for name in [status.wwn, status.port(Port::A).sas_address] {
        assert!(designators.windows(8).any(|bytes| bytes == name.to_be_bytes()), "{name:x}");
    }
    assert_eq!((status.personality, &*status.serial), (Personality::Ssd400s, "TEST0001"));
    assert_eq!((status.blocks, status.block_size), (BLOCKS.into(), 512));
    assert_eq!((status.capacity_bytes(), status.protection), (64 << 20, ProtectionType::default()));
    assert_eq!((&status.image.path, &*status.image.snapshots[0].name), (&fixture.image, "first"));
    assert_eq!(status.port(Port::B).alua_state, None);
}

#[test]
fn status_shows_power_links_and_unit_attentions() {
    let fixture = DriveFixture::standard();
    let (drive, initiator) = (&fixture.drive, fixture.initiator(31, Port::A));
    let status = || drive.status().unwrap();
    assert_eq!(
        (status().state, status().power_condition),
        (DriveState::Ready, DrivePowerCondition::Active)
    );

    drive.raise_unit_attention(0x3f, 0x0e, Some(31), None).unwrap();
    assert_eq!(status().nexus(initiator.nexus).unwrap().unit_attentions, [(0x3f, 0x0e)]);
    assert_eq!(initiator.take_attentions(), [(0x3f, 0x0e)], "the status must not clear it");

    // START STOP UNIT, with the power condition IDLE and then with START 0.
    initiator.command(&[0x1b, 0, 0, 0, 0x20, 0]).expect_good();
    assert_eq!(status().power_condition, DrivePowerCondition::IdleA);
    initiator.command(&[0x1b, 0, 0, 0, 0x00, 0]).expect_good();
    assert_eq!(status().state, DriveState::Stopped);
    drive.set_spinup_notify(false);
    initiator.command(&[0x1b, 0x01, 0, 0, 0x01, 0]);
    assert_eq!(status().state.to_string(), "awaiting-spinup-notify");

    drive.set_alua_state(Port::B, AluaState::Standby).unwrap();
    drive.set_alua_preferred(Port::B, true).unwrap();
    drive.link(Port::B, None, LinkAction::Down).unwrap();
    drive.link(Port::A, Some(31), LinkAction::Down).unwrap();
    let [a, b] = status().ports;
    assert_eq!(
        (a.link_up, b.link_up, b.alua_state, b.alua_preferred),
        (true, false, Some(AluaState::Standby), true)
    );
    assert!(!status().nexus(initiator.nexus).unwrap().link_up);

    drive.power(PowerAction::Off).unwrap();
    assert_eq!(status().state, DriveState::Off);
}

#[test]
fn status_shows_health_and_counters() {
    let fixture = DriveFixture::new();
    let (drive, initiator) = (&fixture.drive, fixture.initiator(0, Port::A));
    let before = drive.status().unwrap();
    assert_eq!((before.health.write_amplification(), before.informational_exception), (None, None));

    initiator.write(0, &[1; 4096]).expect_good();
    initiator.read(0, 2).expect_good();
    fixture.add_unrecoverable_blocks(100, 3);
    let _hung = submit_with_fault(initiator, FaultEffect::Hang);
    drive.set(&[HealthSetting::Temperature(90), HealthSetting::Hours(1234)]).unwrap();

    let status = drive.status().unwrap();
    let (health, counters) = (&status.health, &status.counters);
    assert_eq!((health.temperature_celsius, health.power_on_hours), (90, 1234));
    assert_eq!((health.bad_blocks, health.host_bytes_written), (3, 4096));
    assert_eq!(
        status.informational_exception.map(|(_, asc, ascq)| (asc, ascq)),
        Some((0x0b, 0x01))
    );
    assert_eq!(counters.commands - before.counters.commands, 3);
    assert_eq!(
        (counters.reads, counters.bytes_read, counters.writes, counters.bytes_written),
        (1, 1024, 1, 4096)
    );
    assert_eq!(
        (status.fault_rule_count, status.nexus(initiator.nexus).unwrap().queued_commands),
        (1, 1)
    );
}

#[test]
fn status_shows_reservations() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(2, Port::B);
    let reservations = || fixture.drive.status().unwrap().reservations;
    initiator.command(&[0x16]).expect_good(); // RESERVE (6)
    assert_eq!(reservations().reserved_by, Some(initiator.nexus));
    initiator.command(&[0x17]).expect_good(); // RELEASE (6)

    // PERSISTENT RESERVE OUT: REGISTER, and then RESERVE with type 3, Exclusive Access.
    let keys = |key: u64, new_key: u64| [key, new_key, 0].map(u64::to_be_bytes).concat();
    initiator.send(&cdb::hex("5f 00 00 0000 00000018 00"), &keys(0, 0xabc)).expect_good();
    initiator.send(&cdb::hex("5f 01 03 0000 00000018 00"), &keys(0xabc, 0)).expect_good();
    let status = reservations();
    assert_eq!((status.reserved_by, status.persistent_type, status.generation), (None, Some(3), 1));
    let [registration] = &status.registrations[..] else { panic!("{status:?}") };
    assert_eq!(
        (registration.nexus, registration.key, registration.holds_reservation),
        (Some(initiator.nexus), 0xabc, true)
    );
    assert_eq!(
        (registration.initiator_address, registration.port),
        (initiator.nexus.initiator_address(), Port::B)
    );
}

#[test]
fn the_trace_has_commands_functions_and_state_changes_in_order() {
    let fixture = DriveFixture::new();
    let (drive, initiator) = (&fixture.drive, fixture.initiator(1, Port::A));
    fixture.add_unrecoverable_blocks(9, 1);
    let (trace, second_trace) = (drive.trace(), drive.trace());
    assert_eq!(trace.take_entries(), []);

    initiator.read(8, 2).expect_sense(0x3, 0x11, 0x00);
    drive.task_management(initiator.nexus, TaskManagementFunction::QueryTask(TAG));
    drive.power(PowerAction::Off).unwrap();

    let entries = trace.take_entries();
    let TraceEntry::Command { nexus, name, cdb, extent, outcome, sense_code, .. } = &entries[0]
    else {
        panic!("{entries:?}")
    };
    assert_eq!(
        (*nexus, &**name, cdb),
        (initiator.nexus, "READ (10)", &cdb::block10(0x28, 0, 8, 2))
    );
    assert_eq!((*extent, *sense_code), (Some(Extent::new(8, 2)), Some((0x3, 0x11, 0x00))));
    assert_eq!(*outcome, Outcome::Status(ScsiStatus::CheckCondition));
    let TraceEntry::TaskManagement { function, response, .. } = entries[1] else {
        panic!("{entries:?}")
    };
    assert_eq!(
        (function, response),
        (TaskManagementFunction::QueryTask(TAG), TaskManagementResponse::Complete)
    );
    assert_eq!(entries[1].to_string(), "    0.000000 host1-a  QUERY TASK tag 0x7: COMPLETE");
    assert!(matches!(entries[2], TraceEntry::StateChange { .. }), "{entries:?}");
    assert_eq!(trace.take_entries(), []);

    drop(fixture);
    assert_eq!(second_trace.take_entries(), entries, "entries outlive the drive");
    assert_eq!(second_trace.take_entries(), []);
}

#[test]
fn a_full_trace_counts_the_lost_entries() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    let trace = fixture.drive.trace();
    (0..8192 + 5).for_each(|_| drop(initiator.test_unit_ready()));
    let entries = trace.take_entries();
    assert!(matches!(entries[8192..], [TraceEntry::Lost { count: 5, .. }]));
}

#[test]
fn a_hung_command_times_out_on_a_simulated_clock() {
    let fixture = DriveFixture::new();
    let (drive, initiator) = (&fixture.drive, fixture.initiator(0, Port::A));
    let mut pending = submit_with_fault(initiator, FaultEffect::Hang);
    for seconds in [0, 30, 365 * 24 * 3600] {
        let (start, timeout) = (drive.clock(), Duration::from_secs(seconds));
        pending = pending.wait_timeout(timeout).unwrap_err();
        assert_eq!(drive.clock() - start, timeout);
    }
    drive.task_management(initiator.nexus, TaskManagementFunction::AbortTask(TAG));
    assert_eq!(pending.wait_timeout(Duration::ZERO).unwrap().outcome, Outcome::Aborted);
}

#[test]
fn a_hung_command_times_out_on_the_real_clock() {
    let fixture = with_real_clock();
    let pending = submit_with_fault(fixture.initiator(0, Port::A), FaultEffect::Hang);
    let (start, timeout) = (Instant::now(), Duration::from_millis(25));
    let pending = pending.wait_timeout(timeout).unwrap_err();
    assert!(start.elapsed() >= timeout);
    fixture.drive.clear_faults();
    pending.wait_timeout(Duration::from_secs(60)).unwrap().expect_good();
}

#[test]
fn a_simulated_wait_stops_when_the_command_ends() {
    let fixture = DriveFixture::new();
    let (initiator, millis) = (fixture.initiator(0, Port::A), Duration::from_millis);
    let delay = FaultEffect::Delay { microseconds: 50_000 };
    let pending = submit_with_fault(initiator, delay).wait_timeout(millis(49)).unwrap_err();
    // A command that ends exactly at the deadline has not timed out.
    pending.wait_timeout(millis(1)).unwrap().expect_good();
    fixture.drive.clear_faults();
    submit_with_fault(initiator, delay).wait_timeout(millis(9000)).unwrap().expect_good();
    assert_eq!(fixture.drive.clock(), millis(100));
}

#[test]
fn the_longest_timeout_never_expires() {
    for fixture in [DriveFixture::new(), with_real_clock()] {
        let (drive, initiator) = (&fixture.drive, fixture.initiator(0, Port::A));
        let delayed = submit_with_fault(initiator, FaultEffect::Delay { microseconds: 1000 });
        delayed.wait_timeout(Duration::MAX).unwrap().expect_good();
        drive.clear_faults();

        let hung = submit_with_fault(initiator, FaultEffect::Hang);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(30));
                drive.clear_faults();
            });
            hung.wait_timeout(Duration::MAX).unwrap().expect_good();
        });
    }
}

/// A program that uses the names of the first releases must keep compiling, without warnings.
#[test]
#[deny(deprecated)]
fn the_older_names_still_work() {
    use sassd::Supply::*;
    use sassd::{
        AccessState, Attribute, BringUp, Class, Command, Effect, Function, FunctionKind,
        FunctionResponse, Link, Part, Patch, Pending, Protection, Response, Rule, Setting, Status,
    };

    let fixture = DriveFixture::standard();
    let (drive, nexus) = (&fixture.drive, fixture.initiator(0, Port::A).nexus);
    let pending: Pending = drive.submit(nexus, Command::new(&[0]).attribute(Attribute::Ordered));
    let Response { outcome, .. } = pending.wait();
    assert_eq!(outcome, Outcome::Status(Status::Good));
    assert_eq!(drive.manage(nexus, Function::AbortTaskSet), FunctionResponse::Complete);
    drive.spinup_notify(true);
    drive.set_on(None, &[Setting::BringUp(BringUp::Ok)]).unwrap();
    drive.attention(0x3f, 0x0e, None, None).unwrap();
    drive.alua(Port::B, AccessState::Standby).unwrap();
    drive.prefer(Port::B, true).unwrap();
    drive.link(Port::B, None, Link::Down).unwrap();
    drive.power(Cycle).unwrap();
    let _: Vec<Rule> = drive.faults();
    let _ = (Class::Read, Effect::Hang, FunctionKind::LunReset, Part::Slot, Protection::default());
    let _ = Patch { offset: 0, bytes: Vec::new() };
}
