//! The task set: the order in which commands start, and when a command is refused (SSD400S.B §18.1.3, §18.2, §18.3).

use sassd::Attribute::{Aca, HeadOfQueue, Ordered};
use sassd::{Class, Command, Effect, Fault, Nexus, Outcome, Pending, Port, Status};

use super::helpers::*;
use crate::cdb;
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};

/// The commands that the drive executes at once, without queuing them behind other commands.
fn priority_commands() -> [Command; 4] {
    [
        Command::new(&INQUIRY).data_in(36),
        Command::new(&[0x03, 0, 0, 0, 32, 0]).data_in(32),
        Command::new(&REPORT_LUNS).data_in(16),
        Command::new(&cdb::TEST_UNIT_READY),
    ]
}

fn hang_reads(fixture: &DriveFixture) {
    let mut fault = Fault::new(Effect::Hang);
    fault.class = Some(Class::Read);
    fixture.drive.add_fault(fault).unwrap();
}

/// Submits `count` reads, and asserts that none of them completes.
#[track_caller]
fn queue_reads<'a>(initiator: Initiator<'a>, count: u32) -> Vec<Pending<'a>> {
    let reads: Vec<_> = (0..count).map(|lba| initiator.submit(read(lba))).collect();
    assert!(!reads.iter().any(Pending::is_done));
    reads
}

#[test]
fn simple_commands_pass_one_that_is_stuck() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let stuck = a.submit_held(write(0, 1));
    a.execute_immediate(write(1, 2)).expect_good();
    b.execute_immediate(write(2, 3)).expect_good();
    stuck.release().expect_good();
    assert_eq!([0, 1, 2].map(|lba| a.byte_at(lba)), [1, 2, 3]);
}

#[test]
fn an_ordered_command_is_a_barrier_for_every_nexus() {
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    let older = a.submit_held(write(0, 1));
    let barrier = b.submit(read(0).attribute(Ordered));
    let newer = [c.submit(write(0, 2)), a.submit(read(9))];
    assert!(!barrier.is_done() && !newer.iter().any(Pending::is_done));

    older.release().expect_good();
    assert_eq!(barrier.expect_done().expect_good(), [1; 512]);
    assert!(newer.into_iter().all(|command| command.expect_done().is_good()));
    assert_eq!(a.byte_at(0), 2);
}

#[test]
fn head_of_queue_passes_a_barrier() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let barrier = a.submit_held(write(0, 1).attribute(Ordered));
    b.execute_immediate(write(0, 2).attribute(HeadOfQueue)).expect_good();
    barrier.release().expect_good();
    assert_eq!(a.byte_at(0), 1);
}

#[test]
fn no_waiting_command_starts_before_a_head_of_queue_command_completes() {
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    let barrier = a.submit_held(read(5).attribute(Ordered));
    let older = a.submit(read(0));
    let head = b.submit_held(write(0, 7).attribute(HeadOfQueue));
    let newer = c.submit(read(9));
    c.execute_immediate(read(9).attribute(HeadOfQueue)).expect_good();

    fixture.drive.remove_fault(fixture.drive.faults()[0].id).unwrap();
    assert!(!older.is_done() && !newer.is_done());
    head.release().expect_good();
    assert_eq!(older.expect_done().expect_good(), [7; 512]);
    newer.expect_done().expect_good();
    assert_eq!(barrier.outcome(), Outcome::Status(Status::Good));
}

#[test]
fn priority_commands_are_never_queued() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    let barrier = a.submit_held(write(0, 1).attribute(Ordered));
    for command in priority_commands() {
        a.execute_immediate(command.clone()).expect_good();
        a.execute_immediate(command.attribute(Ordered)).expect_good();
    }
    a.execute_immediate(read(0).lun(1)).expect_sense(0x5, 0x25, 0x00);
    barrier.release().expect_good();
}

#[test]
fn the_aca_attribute_and_naca_are_refused() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.execute(read(0).attribute(Aca)).expect_sense(0x5, 0x49, 0x00);
    a.command(&[0, 0, 0, 0, 0, 0x04]).expect_sense(0x5, 0x24, 0x00);
    a.read(0, 1).expect_good();
}

#[test]
fn one_nexus_can_queue_128_commands_and_every_other_nexus_still_gets_one_slot() {
    let fixture = DriveFixture::new();
    let all = (0..Nexus::HOSTS)
        .flat_map(|host_number| [Port::A, Port::B].map(|port| (host_number, port)));
    let initiators: Vec<Initiator> =
        all.map(|(host_number, port)| fixture.initiator(host_number, port)).collect();
    hang_reads(&fixture);
    let mut queued = queue_reads(initiators[0], 128);
    initiators[0].execute_immediate(read(0)).expect_status(Status::TaskSetFull);
    for &initiator in &initiators[1..] {
        queued.extend(queue_reads(initiator, 1));
        initiator.execute_immediate(write(999, 1)).expect_status(Status::TaskSetFull);
    }
    assert!(
        priority_commands()
            .into_iter()
            .all(|command| initiators[0].execute_immediate(command).is_good())
    );

    fixture.drive.clear_faults();
    assert!(queued.into_iter().all(|command| command.expect_done().is_good()));
    assert_eq!(initiators[0].byte_at(999), 0);
}

#[test]
fn nexuses_share_the_slots_and_get_them_back() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    hang_reads(&fixture);
    let _queued = (queue_reads(a, 100), queue_reads(b, 29));
    a.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
    b.execute_immediate(read(0)).expect_status(Status::TaskSetFull);

    b.expect_tmf_complete(sassd::Function::AbortTaskSet);
    let _more = queue_reads(a, 28);
    a.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
}

#[test]
fn a_unit_attention_comes_before_task_set_full() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    hang_reads(&fixture);
    let _queued = queue_reads(a, 128);
    b.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
    a.execute_immediate(read(0)).expect_sense(0x6, 0x2a, 0x01);
    a.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
}

#[test]
fn a_queued_format_waits_for_older_commands_and_new_commands_get_task_set_full() {
    for attribute in [sassd::Attribute::Simple, HeadOfQueue] {
        let fixture = DriveFixture::new();
        let [a, b, c] = three_initiators(&fixture);
        let older = a.submit_held(write(0, 1));
        let format = b.submit(Command::new(&FORMAT_UNIT).attribute(attribute));
        c.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
        c.test_unit_ready().expect_good();

        older.release().expect_good();
        c.execute_immediate(read(0)).expect_sense(0x2, 0x04, 0x04);
        format.wait().expect_good();
        assert_eq!(b.byte_at(0), 0);
    }
}

#[test]
fn a_queued_start_on_a_stopped_drive_makes_new_commands_get_task_set_full() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let start = a.submit_held(Command::new(&START));
    b.execute_immediate(read(0)).expect_good();
    start.release().expect_good();

    a.command(&STOP).expect_good();
    let stop = a.submit_held(Command::new(&STOP));
    b.execute_immediate(read(0)).expect_sense(0x2, 0x04, 0x02);
    stop.release().expect_good();
    let start = a.submit_held(Command::new(&START));
    b.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
    start.release().expect_good();
    b.execute_immediate(read(0)).expect_good();
}

#[test]
fn the_queue_algorithm_modifier_decides_which_reads_may_pass_a_write() {
    // Whether a read passes the held write: a read of the same block and of another block from the same nexus,
    // then the same two reads from another nexus.
    let cases = [(0x0, [false, true, true, true]), (0x1, [true; 4]), (0x8, [false; 4])];
    for (modifier, passes) in cases {
        let fixture = DriveFixture::new();
        let [a, b, _] = three_initiators(&fixture);
        a.set_control_bits(3, modifier << 4);
        b.take_attentions();
        let stuck = a.submit_held(write(0, 1));
        let reads =
            [(a, 0), (a, 1), (b, 0), (b, 1)].map(|(initiator, lba)| initiator.submit(read(lba)));
        assert_eq!(reads.each_ref().map(Pending::is_done), passes, "modifier {modifier}");

        stuck.release().expect_good();
        let [same_block, ..] = reads.map(|command| command.expect_done().expect_good());
        assert_eq!(same_block, [u8::from(!passes[0]); 512]);
    }
}

#[test]
fn qerr_says_whose_commands_a_check_condition_aborts() {
    for (qerr, own, others) in [(0b00, false, false), (0b01, true, true), (0b11, true, false)] {
        let fixture = DriveFixture::new();
        let [a, b, idle] = three_initiators(&fixture);
        a.set_control_bits(3, qerr << 1);
        b.take_attentions();
        idle.take_attentions();
        let held = [(a.submit_held(write(0, 1)), own), (b.submit_held(write(1, 1)), others)];
        a.read(BLOCKS, 1).expect_sense(0x5, 0x21, 0x00);

        for (command, aborted) in held {
            if aborted {
                assert_eq!(command.outcome(), Outcome::Aborted, "QErr {qerr}");
            } else {
                command.release().expect_good();
            }
        }
        assert_eq!(b.take_attentions(), if others { vec![(0x2f, 0x00)] } else { vec![] });
        assert_eq!((a.take_attentions(), idle.take_attentions()), (vec![], vec![]));
        assert_eq!([a.byte_at(0), a.byte_at(1)], [u8::from(!own), u8::from(!others)]);
    }
}

#[test]
fn a_tag_that_is_in_use_aborts_all_commands_of_its_nexus() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let other_port = fixture.initiator(0, Port::B);
    let own = [a.submit_held(write(0, 1).tag(7)), a.submit_held(write(1, 1).tag(8))];
    let others = [b.submit_held(write(2, 1).tag(7)), other_port.submit_held(write(3, 1).tag(7))];
    a.execute_immediate(write(4, 1).tag(7)).expect_sense(0xb, 0x4e, 0x00);

    assert_eq!(own.map(HeldCommand::outcome), [Outcome::Aborted; 2]);
    assert!(others.into_iter().all(|command| command.release().is_good()));
    assert_eq!([0, 1, 2, 3, 4].map(|lba| a.byte_at(lba)), [0, 0, 1, 1, 0]);
    a.execute_immediate(read(0).tag(7)).expect_good();
}

#[test]
fn the_overall_command_timer_aborts_a_late_command() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    // 102h units of 50 ms.
    let limit = 12_900 * MILLISECOND;
    a.edit_mode_page(0x00, 0, false, |page| page[6..8].copy_from_slice(&[0x01, 0x02]))
        .expect_good();
    let (late, in_time) =
        (a.submit_delayed(write(0, 1), MINUTE), a.submit_delayed(write(1, 1), limit - MILLISECOND));

    fixture.advance(limit - MILLISECOND);
    in_time.expect_done().expect_good();
    assert!(!late.is_done());
    fixture.advance(MILLISECOND);
    assert_eq!(late.expect_done().expect_sense(0xb, 0x44, 0x00)[20..22], [0xf7, 0x41]);
    fixture.advance(MINUTE);
    assert_eq!(a.byte_at(0), 0);
}

#[test]
fn without_the_timer_a_command_waits_for_ever() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    let held = a.submit_held(write(0, 1));
    fixture.advance(24 * 60 * MINUTE);
    held.release().expect_good();
}

#[test]
fn admission_reports_conditions_in_the_order_of_the_manual() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.command(&RESERVE_6).expect_good();
    a.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
    a.command(&STOP).expect_good();
    let unknown = Command::new(&[0x02, 0, 0, 0, 0, 0x20]);

    b.execute(unknown.clone().lun(1)).expect_sense(0x5, 0x25, 0x00);
    b.execute(unknown.clone()).expect_sense(0x6, 0x2a, 0x01);
    b.execute(unknown.clone()).expect_sense(0x2, 0x04, 0x02);
    a.command(&START).expect_good();
    b.execute(unknown.clone()).expect_status(CONFLICT);
    a.command(&RELEASE_6).expect_good();
    b.execute(unknown).expect_sense(0x5, 0x20, 0x00);
    b.command(&[0x01, 0, 0, 0, 0, 0x20]).expect_sense(0x5, 0x24, 0x00);
}
