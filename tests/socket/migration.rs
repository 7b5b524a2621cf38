//! Several front ends on one socket: the two ends of a migration, and VMs that only wait.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::support::initiator::{BUSY_LEN, DEFAULTS, Initiator, MEMORY_LEN, REQUESTS, Ticket};
use crate::support::request::Request;
use crate::support::server::{Server, until};

const RESERVE_6: [u8; 6] = [0x16, 0, 0, 0, 0, 0];
/// On `standard` a RESERVE ends with its nexus, so the conflict shows that this is still there.
const CONFLICT: u8 = 0x18;

fn reserved() -> (Server, Initiator, Initiator) {
    let server = Server::new("--personality standard");
    let (mut host, other) = (server.host("host0-a"), server.host("host1-a"));
    host.execute(Request::new(&RESERVE_6)).good();
    (server, host, other)
}

fn start_logging(host: &Initiator) {
    host.share_log(MEMORY_LEN);
    host.set_logging(true);
}

/// Another VM on the same socket, which has sent a write.
fn intruder(server: &Server) -> (Initiator, Ticket) {
    let mut intruder = Initiator::connect(&server.socket("host0-a"));
    let write = intruder.start(Request::write(0, &[0x66; 512]));
    (intruder, write)
}

#[track_caller]
fn assert_waits((intruder, write): &mut (Initiator, Ticket)) {
    std::thread::sleep(Duration::from_millis(200));
    assert!(!intruder.is_done(write));
}

#[test]
fn a_vm_keeps_its_nexus_through_migrations_that_others_cannot_use() {
    let (server, mut host, mut other) = reserved();
    let mut waiting = intruder(&server);
    for round in 0..4 {
        // A VM that is paused first migrates without a log.
        if round % 2 == 0 {
            start_logging(&host);
        }
        host.pause();
        assert_waits(&mut waiting);
        let sent_meanwhile = host.start(Request::write(0, &[round; 512]));
        host.memory = host.memory.copy(BUSY_LEN);
        let source = host.reconnect(&server.socket("host0-a"));
        host.finish(sent_meanwhile).good();
        drop(source);
        assert_waits(&mut waiting);
        assert_eq!((host.read(0, 1).good(), other.read(0, 1).status), (vec![round; 512], CONFLICT));
    }
    drop(host);
    waiting.0.finish(waiting.1).check(0x6, 0x29, 0x07);
    other.read(0, 1).good();
}

#[test]
fn the_nexus_waits_for_a_destination_that_starts_after_the_source_has_gone() {
    // A VM that is stopped first migrates without a log.
    for (destination_starts, logs) in [(true, true), (false, true), (true, false), (false, false)] {
        let (server, mut host, mut other) = reserved();
        let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULTS, 1);
        let mut waiting = intruder(&server);
        if logs {
            start_logging(&host);
        }
        let bases = host.pause();
        destination.memory.write(0, &host.memory.read(0, BUSY_LEN));
        destination.queues = std::mem::take(&mut host.queues);
        drop(host);
        assert_waits(&mut waiting);
        assert_eq!(other.read(0, 1).status, CONFLICT);
        if destination_starts {
            destination.resume(&bases);
            destination.test_unit_ready().good();
            assert_eq!(other.read(0, 1).status, CONFLICT);
        }
        drop(destination);
        waiting.0.finish(waiting.1).check(0x6, 0x29, 0x07);
    }
}

#[test]
fn a_source_that_goes_on_after_its_destination_has_started_is_not_served() {
    let (server, mut source, _) = reserved();
    let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULTS, 1);
    let bases = source.pause();
    destination.memory.write(0, &source.memory.read(0, BUSY_LEN));
    destination.queues[REQUESTS].skip_to(bases[REQUESTS]);
    destination.resume(&bases);
    destination.test_unit_ready().good();
    source.resume(&bases);
    let write = source.start(Request::write(0, &[1; 512]));
    assert_waits(&mut (source, write));
    assert_eq!(destination.read(0, 1).good(), [0; 512]);
}

#[test]
fn a_vm_that_was_waiting_cannot_use_a_restart_of_the_server() {
    let (server, mut host, _) = reserved();
    let mut waiting = intruder(&server);
    assert_waits(&mut waiting);
    let server = server.stop().serve("disk.sassd");
    waiting.0.reconnect(&server.socket("host0-a"));
    assert_waits(&mut waiting);
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(host.attentions(), [(0x29, 0x01)]);
    assert_waits(&mut waiting);
}

#[test]
fn after_a_restart_the_paused_source_of_a_migration_is_served_only_once_it_runs_again() {
    let (server, mut source, _) = reserved();
    let mut destination = Initiator::negotiate(&server.socket("host0-a"), DEFAULTS, 1);
    let bases = source.pause();
    // The destination executes this write, and it stays in the source's ring too.
    let stale = source.start(Request::write(0, &[1; 512]));
    destination.take_over(&source);
    destination.resume(&bases);
    destination.await_head(REQUESTS, stale.head).unwrap();
    destination.write(0, &[2; 512]).good();

    let lab = server.lab.clone();
    drop(server);
    let server = lab.serve("disk.sassd");
    source.reconnect(&server.socket("host0-a"));
    let mut source = (source, stale);
    assert_waits(&mut source);
    destination.reconnect(&server.socket("host0-a"));
    assert_eq!(destination.attentions(), [(0x29, 0x01)]);
    assert_eq!(destination.read(0, 1).good(), [2; 512]);
    drop(destination);
    assert_waits(&mut source);
    source.0.read(0, 1).good();
    drop(source);
    until("the file to go", || !lab.path("shelf/host0-a.sock.vms").exists());
}

#[test]
fn idle_connections_take_a_bounded_number_of_threads() {
    let (server, mut host, _other) = reserved();
    until("the last threads of both", || server.process.threads_named("sassd-standby") == 2);
    let threads = server.process.measure("Threads");
    let idle =
        Vec::from_iter((0..50).map(|_| UnixStream::connect(server.socket("host0-a")).unwrap()));
    std::thread::sleep(Duration::from_millis(200));
    assert!(server.process.measure("Threads") <= threads + 3 * 4);
    drop(idle);
    until("them to go", || server.process.measure("Threads") <= threads);
    host.test_unit_ready().good();
}

/// QEMU 8.2 and 9.0 only stop the rings, and start them afresh.
#[test]
fn a_reboot_without_reset_device_loses_the_nexus_and_a_pause_does_not() {
    let (_server, mut host, mut other) = reserved();
    let bases = host.pause();
    host.resume(&bases);
    assert_eq!((host.attentions(), other.read(0, 1).status), (vec![], CONFLICT));
    host.pause();
    host.reboot();
    assert_eq!(host.attentions(), [(0x29, 0x07)]);
    other.read(0, 1).good();
}
