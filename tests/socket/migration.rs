//! Several front ends on one socket: the source and the destination of a migration, and other VMs, which must wait.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::support::initiator::{
    ACTIVE_MEMORY_LEN, DEFAULT_FEATURES, Initiator, MEMORY_LEN, PendingChain, REQUEST_QUEUE,
};
use crate::support::request::Request;
use crate::support::server::{Server, wait_until};

const RESERVE_6: [u8; 6] = [0x16, 0, 0, 0, 0, 0];
/// RESERVATION CONFLICT. In `standard`, RESERVE ends with its nexus, so a conflict shows that the nexus still
/// exists.
const CONFLICT: u8 = 0x18;

/// Starts a server, and returns it with an initiator that holds a RESERVE and with a second initiator.
fn server_with_reservation() -> (Server, Initiator, Initiator) {
    let server = Server::new("--personality standard");
    let (mut initiator, other) = (server.initiator("host0-a"), server.initiator("host1-a"));
    initiator.execute(Request::new(&RESERVE_6)).expect_good();
    (server, initiator, other)
}

/// Turns on dirty page logging, as QEMU does when a live migration starts.
fn start_logging(initiator: &Initiator) {
    initiator.share_log(MEMORY_LEN);
    initiator.set_logging(true);
}

/// Connects another VM to the same socket, and starts a write from that VM.
fn connect_second_vm(server: &Server) -> (Initiator, PendingChain) {
    let mut second_vm = Initiator::connect(&server.socket("host0-a"));
    let write = second_vm.start(Request::write(0, &[0x66; 512]));
    (second_vm, write)
}

/// Asserts that the server does not complete this VM's write within 200 ms.
#[track_caller]
fn assert_waits((second_vm, write): &mut (Initiator, PendingChain)) {
    std::thread::sleep(Duration::from_millis(200));
    assert!(!second_vm.is_done(write));
}

#[test]
fn a_vm_keeps_its_nexus_through_migrations_while_another_vm_waits() {
    let (server, mut initiator, mut other) = server_with_reservation();
    let mut waiting = connect_second_vm(&server);
    for round in 0..4 {
        // A VM that is paused first migrates without a log.
        if round % 2 == 0 {
            start_logging(&initiator);
        }
        initiator.pause();
        assert_waits(&mut waiting);
        let sent_meanwhile = initiator.start(Request::write(0, &[round; 512]));
        initiator.memory = initiator.memory.copy(ACTIVE_MEMORY_LEN);
        let source = initiator.reconnect(&server.socket("host0-a"));
        initiator.finish(sent_meanwhile).expect_good();
        drop(source);
        assert_waits(&mut waiting);
        assert_eq!(
            (initiator.read(0, 1).expect_good(), other.read(0, 1).status),
            (vec![round; 512], CONFLICT)
        );
    }
    drop(initiator);
    waiting.0.finish(waiting.1).expect_sense(0x6, 0x29, 0x07);
    other.read(0, 1).expect_good();
}

#[test]
fn the_nexus_waits_for_a_destination_that_starts_after_the_source_has_gone() {
    // A VM that is stopped first migrates without a log.
    for (destination_starts, logs) in [(true, true), (false, true), (true, false), (false, false)] {
        let (server, mut initiator, mut other) = server_with_reservation();
        let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULT_FEATURES, 1);
        let mut waiting = connect_second_vm(&server);
        if logs {
            start_logging(&initiator);
        }
        let bases = initiator.pause();
        destination.memory.write(0, &initiator.memory.read(0, ACTIVE_MEMORY_LEN));
        destination.queues = std::mem::take(&mut initiator.queues);
        drop(initiator);
        assert_waits(&mut waiting);
        assert_eq!(other.read(0, 1).status, CONFLICT);
        if destination_starts {
            destination.resume(&bases);
            destination.test_unit_ready().expect_good();
            assert_eq!(other.read(0, 1).status, CONFLICT);
        }
        drop(destination);
        waiting.0.finish(waiting.1).expect_sense(0x6, 0x29, 0x07);
    }
}

#[test]
fn a_source_that_resumes_after_its_destination_has_started_is_not_served() {
    let (server, mut source, _) = server_with_reservation();
    let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULT_FEATURES, 1);
    let bases = source.pause();
    destination.memory.write(0, &source.memory.read(0, ACTIVE_MEMORY_LEN));
    destination.queues[REQUEST_QUEUE].skip_to(bases[REQUEST_QUEUE]);
    destination.resume(&bases);
    destination.test_unit_ready().expect_good();
    source.resume(&bases);
    let write = source.start(Request::write(0, &[1; 512]));
    assert_waits(&mut (source, write));
    assert_eq!(destination.read(0, 1).expect_good(), [0; 512]);
}

#[test]
fn a_waiting_vm_does_not_get_the_nexus_when_the_server_restarts() {
    let (server, mut initiator, _) = server_with_reservation();
    let mut waiting = connect_second_vm(&server);
    assert_waits(&mut waiting);
    let server = server.stop().serve("disk.sassd");
    waiting.0.reconnect(&server.socket("host0-a"));
    assert_waits(&mut waiting);
    initiator.reconnect(&server.socket("host0-a"));
    assert_eq!(initiator.take_attentions(), [(0x29, 0x01)]);
    assert_waits(&mut waiting);
}

#[test]
fn after_a_restart_the_paused_source_of_a_migration_is_served_only_once_it_runs_again() {
    let (server, mut source, _) = server_with_reservation();
    let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULT_FEATURES, 1);
    let bases = source.pause();
    // The destination executes this write, and it stays in the source's ring too.
    let stale = source.start(Request::write(0, &[1; 512]));
    destination.copy_state_from(&source);
    destination.resume(&bases);
    destination.wait_for_head(REQUEST_QUEUE, stale.head).unwrap();
    destination.write(0, &[2; 512]).expect_good();

    let dir = server.dir.clone();
    drop(server);
    let server = dir.serve("disk.sassd");
    source.reconnect(&server.socket("host0-a"));
    let mut source = (source, stale);
    assert_waits(&mut source);
    destination.reconnect(&server.socket("host0-a"));
    assert_eq!(destination.take_attentions(), [(0x29, 0x01)]);
    assert_eq!(destination.read(0, 1).expect_good(), [2; 512]);
    drop(destination);
    assert_waits(&mut source);
    source.0.read(0, 1).expect_good();
    drop(source);
    wait_until("the file to go", || !dir.path("shelf/host0-a.sock.vms").exists());
}

#[test]
fn idle_connections_take_a_bounded_number_of_threads() {
    let (server, mut initiator, _other) = server_with_reservation();
    wait_until("the last threads of both", || server.process.threads_named("sassd-standby") == 2);
    let threads = server.process.proc_status("Threads");
    let idle =
        Vec::from_iter((0..50).map(|_| UnixStream::connect(server.socket("host0-a")).unwrap()));
    std::thread::sleep(Duration::from_millis(200));
    assert!(server.process.proc_status("Threads") <= threads + 3 * 4);
    drop(idle);
    wait_until("them to go", || server.process.proc_status("Threads") <= threads);
    initiator.test_unit_ready().expect_good();
}

/// On a reboot, QEMU 8.2 and 9.0 send no RESET_DEVICE. They only stop the rings and start them again from zero.
#[test]
fn a_reboot_without_reset_device_loses_the_nexus_and_a_pause_does_not() {
    let (_server, mut initiator, mut other) = server_with_reservation();
    let bases = initiator.pause();
    initiator.resume(&bases);
    assert_eq!((initiator.take_attentions(), other.read(0, 1).status), (vec![], CONFLICT));
    initiator.pause();
    initiator.reboot();
    assert_eq!(initiator.take_attentions(), [(0x29, 0x07)]);
    other.read(0, 1).expect_good();
}
