//! The task set: who waits for whom, and who gets in (SSD400S.B §18.1.3, §18.2, §18.3).

use sassd::Attribute::{Aca, HeadOfQueue, Ordered};
use sassd::{Class, Command, Effect, Fault, Nexus, Outcome, Pending, Port, Status};

use super::bench::*;
use crate::cdb;
use crate::rig::{BLOCKS, Expect, Host, Rig};

fn priority_commands() -> [Command; 4] {
    [
        Command::new(&INQUIRY).data_in(36),
        Command::new(&[0x03, 0, 0, 0, 32, 0]).data_in(32),
        Command::new(&REPORT_LUNS).data_in(16),
        Command::new(&cdb::TEST_UNIT_READY),
    ]
}

fn hang_reads(rig: &Rig) {
    let mut fault = Fault::new(Effect::Hang);
    fault.class = Some(Class::Read);
    rig.drive.add_fault(fault).unwrap();
}

#[track_caller]
fn queue<'a>(host: Host<'a>, count: u32) -> Vec<Pending<'a>> {
    let reads: Vec<_> = (0..count).map(|lba| host.submit(read(lba))).collect();
    assert!(!reads.iter().any(Pending::is_done));
    reads
}

#[test]
fn simple_commands_pass_one_that_is_stuck() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let stuck = a.hold(write(0, 1));
    a.at_once(write(1, 2)).good();
    b.at_once(write(2, 3)).good();
    stuck.release().good();
    assert_eq!([0, 1, 2].map(|lba| a.byte_at(lba)), [1, 2, 3]);
}

#[test]
fn an_ordered_command_is_a_barrier_for_every_nexus() {
    let rig = Rig::new();
    let [a, b, c] = three_hosts(&rig);
    let older = a.hold(write(0, 1));
    let barrier = b.submit(read(0).attribute(Ordered));
    let newer = [c.submit(write(0, 2)), a.submit(read(9))];
    assert!(!barrier.is_done() && !newer.iter().any(Pending::is_done));

    older.release().good();
    assert_eq!(barrier.ended().good(), [1; 512]);
    assert!(newer.into_iter().all(|command| command.ended().is_good()));
    assert_eq!(a.byte_at(0), 2);
}

#[test]
fn head_of_queue_passes_a_barrier() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let barrier = a.hold(write(0, 1).attribute(Ordered));
    b.at_once(write(0, 2).attribute(HeadOfQueue)).good();
    barrier.release().good();
    assert_eq!(a.byte_at(0), 1);
}

#[test]
fn nothing_that_has_yet_to_start_goes_before_head_of_queue() {
    let rig = Rig::new();
    let [a, b, c] = three_hosts(&rig);
    let barrier = a.hold(read(5).attribute(Ordered));
    let older = a.submit(read(0));
    let head = b.hold(write(0, 7).attribute(HeadOfQueue));
    let newer = c.submit(read(9));
    c.at_once(read(9).attribute(HeadOfQueue)).good();

    rig.drive.remove_fault(rig.drive.faults()[0].id).unwrap();
    assert!(!older.is_done() && !newer.is_done());
    head.release().good();
    assert_eq!(older.ended().good(), [7; 512]);
    newer.ended().good();
    assert_eq!(barrier.outcome(), Outcome::Status(Status::Good));
}

#[test]
fn priority_commands_are_never_queued() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    let barrier = a.hold(write(0, 1).attribute(Ordered));
    for command in priority_commands() {
        a.at_once(command.clone()).good();
        a.at_once(command.attribute(Ordered)).good();
    }
    a.at_once(read(0).lun(1)).check(0x5, 0x25, 0x00);
    barrier.release().good();
}

#[test]
fn the_aca_attribute_and_naca_are_refused() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    a.execute(read(0).attribute(Aca)).check(0x5, 0x49, 0x00);
    a.command(&[0, 0, 0, 0, 0, 0x04]).check(0x5, 0x24, 0x00);
    a.read(0, 1).good();
}

#[test]
fn one_nexus_queues_128_commands_and_any_other_one_more() {
    let rig = Rig::new();
    let all = (0..Nexus::HOSTS).flat_map(|host| [Port::A, Port::B].map(|port| (host, port)));
    let hosts: Vec<Host> = all.map(|(host, port)| rig.host(host, port)).collect();
    hang_reads(&rig);
    let mut queued = queue(hosts[0], 128);
    hosts[0].at_once(read(0)).status(Status::TaskSetFull);
    for &host in &hosts[1..] {
        queued.extend(queue(host, 1));
        host.at_once(write(999, 1)).status(Status::TaskSetFull);
    }
    assert!(priority_commands().into_iter().all(|command| hosts[0].at_once(command).is_good()));

    rig.drive.clear_faults();
    assert!(queued.into_iter().all(|command| command.ended().is_good()));
    assert_eq!(hosts[0].byte_at(999), 0);
}

#[test]
fn nexuses_share_the_slots_and_get_them_back() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    hang_reads(&rig);
    let _queued = (queue(a, 100), queue(b, 29));
    a.at_once(read(0)).status(Status::TaskSetFull);
    b.at_once(read(0)).status(Status::TaskSetFull);

    b.complete(sassd::Function::AbortTaskSet);
    let _more = queue(a, 28);
    a.at_once(read(0)).status(Status::TaskSetFull);
}

#[test]
fn a_unit_attention_comes_before_task_set_full() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    hang_reads(&rig);
    let _queued = queue(a, 128);
    b.select(0x01, 0, false, |_| ()).good();
    a.at_once(read(0)).check(0x6, 0x2a, 0x01);
    a.at_once(read(0)).status(Status::TaskSetFull);
}

#[test]
fn a_queued_format_waits_for_older_commands_and_closes_the_queue() {
    for attribute in [sassd::Attribute::Simple, HeadOfQueue] {
        let rig = Rig::new();
        let [a, b, c] = three_hosts(&rig);
        let older = a.hold(write(0, 1));
        let format = b.submit(Command::new(&FORMAT_UNIT).attribute(attribute));
        c.at_once(read(0)).status(Status::TaskSetFull);
        c.test_unit_ready().good();

        older.release().good();
        c.at_once(read(0)).check(0x2, 0x04, 0x04);
        format.wait().good();
        assert_eq!(b.byte_at(0), 0);
    }
}

#[test]
fn a_queued_start_closes_the_queue_of_a_degraded_drive() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let start = a.hold(Command::new(&START));
    b.at_once(read(0)).good();
    start.release().good();

    a.command(&STOP).good();
    let stop = a.hold(Command::new(&STOP));
    b.at_once(read(0)).check(0x2, 0x04, 0x02);
    stop.release().good();
    let start = a.hold(Command::new(&START));
    b.at_once(read(0)).status(Status::TaskSetFull);
    start.release().good();
    b.at_once(read(0)).good();
}

#[test]
fn the_queue_algorithm_modifier_says_who_may_pass_a_write() {
    // The same block and another from the same nexus, then the same two from another nexus.
    let cases = [(0x0, [false, true, true, true]), (0x1, [true; 4]), (0x8, [false; 4])];
    for (modifier, passes) in cases {
        let rig = Rig::new();
        let [a, b, _] = three_hosts(&rig);
        a.set_control(3, modifier << 4);
        b.attentions();
        let stuck = a.hold(write(0, 1));
        let reads = [(a, 0), (a, 1), (b, 0), (b, 1)].map(|(host, lba)| host.submit(read(lba)));
        assert_eq!(reads.each_ref().map(Pending::is_done), passes, "modifier {modifier}");

        stuck.release().good();
        let [same_block, ..] = reads.map(|command| command.ended().good());
        assert_eq!(same_block, [u8::from(!passes[0]); 512]);
    }
}

#[test]
fn qerr_says_whose_commands_a_check_condition_aborts() {
    for (qerr, own, others) in [(0b00, false, false), (0b01, true, true), (0b11, true, false)] {
        let rig = Rig::new();
        let [a, b, idle] = three_hosts(&rig);
        a.set_control(3, qerr << 1);
        b.attentions();
        idle.attentions();
        let held = [(a.hold(write(0, 1)), own), (b.hold(write(1, 1)), others)];
        a.read(BLOCKS, 1).check(0x5, 0x21, 0x00);

        for (command, aborted) in held {
            if aborted {
                assert_eq!(command.outcome(), Outcome::Aborted, "QErr {qerr}");
            } else {
                command.release().good();
            }
        }
        assert_eq!(b.attentions(), if others { vec![(0x2f, 0x00)] } else { vec![] });
        assert_eq!((a.attentions(), idle.attentions()), (vec![], vec![]));
        assert_eq!([a.byte_at(0), a.byte_at(1)], [u8::from(!own), u8::from(!others)]);
    }
}

#[test]
fn a_tag_that_is_in_use_aborts_all_commands_of_its_nexus() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let other_port = rig.host(0, Port::B);
    let own = [a.hold(write(0, 1).tag(7)), a.hold(write(1, 1).tag(8))];
    let others = [b.hold(write(2, 1).tag(7)), other_port.hold(write(3, 1).tag(7))];
    a.at_once(write(4, 1).tag(7)).check(0xb, 0x4e, 0x00);

    assert_eq!(own.map(Held::outcome), [Outcome::Aborted; 2]);
    assert!(others.into_iter().all(|command| command.release().is_good()));
    assert_eq!([0, 1, 2, 3, 4].map(|lba| a.byte_at(lba)), [0, 0, 1, 1, 0]);
    a.at_once(read(0).tag(7)).good();
}

#[test]
fn the_overall_command_timer_aborts_a_late_command() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    // 102h units of 50 ms.
    let limit = 12_900 * MILLISECOND;
    a.select(0x00, 0, false, |page| page[6..8].copy_from_slice(&[0x01, 0x02])).good();
    let (late, in_time) = (a.delay(write(0, 1), MINUTE), a.delay(write(1, 1), limit - MILLISECOND));

    rig.advance(limit - MILLISECOND);
    in_time.ended().good();
    assert!(!late.is_done());
    rig.advance(MILLISECOND);
    assert_eq!(late.ended().check(0xb, 0x44, 0x00)[20..22], [0xf7, 0x41]);
    rig.advance(MINUTE);
    assert_eq!(a.byte_at(0), 0);
}

#[test]
fn without_the_timer_a_command_waits_for_ever() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    let held = a.hold(write(0, 1));
    rig.advance(24 * 60 * MINUTE);
    held.release().good();
}

#[test]
fn the_gate_reports_conditions_in_the_order_of_the_manual() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.command(&RESERVE_6).good();
    a.select(0x01, 0, false, |_| ()).good();
    a.command(&STOP).good();
    let unknown = Command::new(&[0x02, 0, 0, 0, 0, 0x20]);

    b.execute(unknown.clone().lun(1)).check(0x5, 0x25, 0x00);
    b.execute(unknown.clone()).check(0x6, 0x2a, 0x01);
    b.execute(unknown.clone()).check(0x2, 0x04, 0x02);
    a.command(&START).good();
    b.execute(unknown.clone()).status(CONFLICT);
    a.command(&RELEASE_6).good();
    b.execute(unknown).check(0x5, 0x20, 0x00);
    b.command(&[0x01, 0, 0, 0, 0, 0x20]).check(0x5, 0x24, 0x00);
}
