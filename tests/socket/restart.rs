//! A guest keeps running while its server stops or is killed, and reconnects to a new server.

use crate::support::cdb::{random_bytes, reserve_out};
use crate::support::initiator::{
    ACTIVE_MEMORY_LEN, CONTROL_QUEUE, DEFAULT_FEATURES, FIRST_SLOT, Initiator, PendingChain,
    REQUEST_QUEUE,
};
use crate::support::request::{RESET, Request};
use crate::support::server::Server;
use crate::support::virtqueue::Virtqueue;

/// The ASC and ASCQ of the unit attention POWER ON OCCURRED.
const POWER_ON: (u8, u8) = (0x29, 0x01);

/// Starts two writes that a fault rule holds, and completes other commands after each.
fn hold_two_writes(server: &Server, initiator: &mut Initiator) -> [PendingChain; 2] {
    server.ctl("fault add --lba 100+2 --hang");
    [100, 101].map(|lba| {
        let held = initiator.start(Request::write(lba, &[1; 512]));
        (0..3).for_each(|lba| drop(initiator.write(lba, &[2; 512]).expect_good()));
        held
    })
}

#[test]
fn a_stop_returns_every_command_in_flight_for_a_retry() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let held = hold_two_writes(&server, &mut initiator);
    let dir = server.stop();
    assert_eq!(held.map(|pending| initiator.finish(pending).code), [RESET; 2]);
    let server = dir.serve("disk.sassd");
    initiator.reconnect(&server.socket("host0-a"));
    assert_eq!(initiator.take_attentions(), [POWER_ON]);
    assert_eq!(initiator.read(100, 1).expect_good(), [0; 512]);
}

fn kill_and_restart(server: Server) -> Server {
    let dir = server.dir.clone();
    drop(server);
    dir.serve("disk.sassd")
}

#[test]
fn after_a_kill_each_command_is_answered_once_and_aptpl_registrations_are_there() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let (cdb, list) = reserve_out(0, 0, 0, 0xa, 0x01);
    initiator.execute(Request::send(&cdb, &list)).expect_good();
    let held = hold_two_writes(&server, &mut initiator);
    // Two more servers start and exit before the guest reconnects, and the guest sends a command meanwhile.
    let server = kill_and_restart(kill_and_restart(server)).stop().serve("disk.sassd");
    let later = initiator.start(Request::read(0, 1));
    initiator.reconnect(&server.socket("host0-a"));
    assert_eq!(held.map(|pending| initiator.finish(pending).code), [RESET; 2]);
    initiator.finish(later).expect_sense(0x6, 0x29, 0x01);
    assert_eq!(
        initiator.execute(Request::receive(&[0x5e, 0, 0, 0, 0, 0, 0, 0, 16], 16)).expect_good()[15],
        0xa
    );
    assert_eq!(initiator.pause()[REQUEST_QUEUE], initiator.queues[REQUEST_QUEUE].next_available);
}

#[test]
fn a_pause_right_after_reconnecting_returns_every_command_in_flight() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let held = hold_two_writes(&server, &mut initiator);
    let server = kill_and_restart(server);
    initiator.reconnect(&server.socket("host0-a"));
    assert_eq!(initiator.pause()[REQUEST_QUEUE], initiator.queues[REQUEST_QUEUE].next_available);
    assert!(held.iter().all(|pending| initiator.is_done(pending)));
}

#[test]
fn the_inflight_log_of_another_vm_or_of_an_earlier_boot_is_ignored() {
    let changes: [fn(&mut Initiator); 2] = [
        |initiator| initiator.memory = initiator.memory.copy(ACTIVE_MEMORY_LEN),
        // The same memory and the same rings, with another request where the first held one was.
        |initiator| initiator.memory.write(FIRST_SLOT + (128 << 10) + 8, &[0x55; 8]),
    ];
    for change in changes {
        let server = Server::new("");
        let mut initiator = server.initiator("host0-a");
        let held = hold_two_writes(&server, &mut initiator);
        let server = kill_and_restart(server);
        change(&mut initiator);
        // This guest has nothing outstanding but two new commands.
        let queue = &mut initiator.queues[REQUEST_QUEUE];
        queue.next_available = queue.used_index(&initiator.memory);
        let new = [0, 1].map(|_| initiator.start(Request::new(&[0; 6])));
        initiator.reconnect(&server.socket("host0-a"));
        assert_eq!(
            new.map(|pending| initiator.finish(pending).sense_code()),
            [Some((0x6, 0x29, 0x01)), None]
        );
        assert!(!held.iter().any(|pending| initiator.is_done(pending)));
    }
}

#[test]
fn a_guest_that_has_rebooted_meanwhile_starts_afresh() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let _held = hold_two_writes(&server, &mut initiator);
    let server = kill_and_restart(server);
    initiator.memory.write(0, &vec![0; FIRST_SLOT]);
    initiator.queues =
        Vec::from_iter((CONTROL_QUEUE..=REQUEST_QUEUE).map(|index| Virtqueue::new(index, true)));
    let first = [0, 1].map(|_| initiator.start(Request::new(&[0; 6])));
    initiator.reconnect(&server.socket("host0-a"));
    assert_eq!(
        first.map(|pending| initiator.finish(pending).sense_code()),
        [Some((0x6, 0x29, 0x01)), None]
    );
    assert_eq!(initiator.queues[REQUEST_QUEUE].used_index(&initiator.memory), 2);
}

#[test]
fn kills_at_any_moment_lose_and_repeat_nothing() {
    let mut server = Server::new("");
    let mut initiator = Initiator::connect_with(&server.socket("host0-a"), DEFAULT_FEATURES, 2);
    for round in 0..60 {
        server.ctl("fault add --every 7 --delay 1ms");
        let data = |index: u32| random_bytes(round << 8 | u64::from(index), 16 << 10);
        let write = |index: u32| Request {
            queue: index as usize % 2,
            ..Request::write(index * 32, &data(index))
        };
        let mut waiting =
            Vec::from_iter((0..200).map(|index| (index, initiator.start(write(index)))));
        initiator.completes_next(&waiting[0].1);
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..500)));
        server = kill_and_restart(server);
        initiator.reconnect(&server.socket("host0-a"));
        while let Some((index, pending)) = waiting.pop() {
            let reply = initiator.finish(pending);
            if !reply.is_good() {
                assert!(reply.code == RESET || reply.sense_code() == Some((0x6, 0x29, 0x01)));
                waiting.push((index, initiator.start(write(index))));
            }
        }
        initiator.take_attentions();
        (0..200)
            .for_each(|index| assert!(initiator.read(index * 32, 32).expect_good() == data(index)));
        for queue in &initiator.queues {
            assert_eq!(queue.used_index(&initiator.memory), queue.next_available);
        }
    }
}

#[test]
fn no_completed_write_is_executed_again_whatever_files_have_been_lost() {
    // In the second round the VM has also migrated while there was no server.
    for migrates in [false, true] {
        let server = Server::new("");
        let mut initiator = server.initiator("host0-a");
        server.ctl("fault add --lba 100+2 --hang");
        let held = [100, 101].map(|lba| initiator.start(Request::write(lba, &[1; 512])));
        let done = [0, 1].map(|lba| initiator.start(Request::write(lba, &[2; 512])));
        for pending in done {
            let data = pending.readable_address() + 51;
            initiator.finish(pending).expect_good();
            initiator.memory.write(data, &[0xdd; 512]);
        }
        let dir = server.dir.clone();
        drop(server);
        std::fs::remove_dir_all(dir.path("shelf")).unwrap();
        if migrates {
            initiator.memory = initiator.memory.copy(ACTIVE_MEMORY_LEN);
        }
        let server = dir.serve("disk.sassd");
        initiator.reconnect(&server.socket("host0-a"));
        assert_eq!(server.initiator("host0-b").read(0, 2).expect_good(), [2; 1024]);
        let replies = held.map(|pending| initiator.finish(pending));
        assert_eq!(replies.map(|reply| (reply.code, reply.residual)), [(RESET, 512); 2]);
        assert_eq!(initiator.take_attentions(), [POWER_ON]);
        assert_eq!(initiator.read(0, 2).expect_good(), [2; 1024]);
    }
}

#[test]
fn the_server_maps_no_file_in_dev_shm() {
    let server = Server::new("");
    let _held = hold_two_writes(&server, &mut server.initiator("host0-a"));
    let mappings = std::fs::read_to_string(format!("/proc/{}/maps", server.process.0.id()));
    assert!(!mappings.unwrap().contains("/dev/shm"));
}
