//! A guest that outlives its server.

use crate::support::cdb::{pattern, reserve_out};
use crate::support::initiator::{
    BUSY_LEN, CONTROL, DEFAULTS, FIRST_SLOT, Initiator, REQUESTS, Ticket,
};
use crate::support::request::{RESET, Request};
use crate::support::server::Server;
use crate::support::virtqueue::Virtqueue;

const POWER_ON: (u8, u8) = (0x29, 0x01);

/// Leaves two writes held, with later commands completed around them.
fn hold_two(server: &Server, host: &mut Initiator) -> [Ticket; 2] {
    server.ctl("fault add --lba 100+2 --hang");
    [100, 101].map(|lba| {
        let held = host.start(Request::write(lba, &[1; 512]));
        (0..3).for_each(|lba| drop(host.write(lba, &[2; 512]).good()));
        held
    })
}

#[test]
fn a_stop_gives_every_command_back_to_be_sent_again() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let held = hold_two(&server, &mut host);
    let lab = server.stop();
    assert_eq!(held.map(|ticket| host.finish(ticket).code), [RESET; 2]);
    let server = lab.serve("disk.sassd");
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(host.attentions(), [POWER_ON]);
    assert_eq!(host.read(100, 1).good(), [0; 512]);
}

fn kill_and_restart(server: Server) -> Server {
    let lab = server.lab.clone();
    drop(server);
    lab.serve("disk.sassd")
}

#[test]
fn after_a_kill_each_command_is_answered_once_and_aptpl_registrations_are_there() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let (cdb, list) = reserve_out(0, 0, 0, 0xa, 0x01);
    host.execute(Request::send(&cdb, &list)).good();
    let held = hold_two(&server, &mut host);
    // Two more servers come and go before the guest is back, and it sends a command meanwhile.
    let server = kill_and_restart(kill_and_restart(server)).stop().serve("disk.sassd");
    let later = host.start(Request::read(0, 1));
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(held.map(|ticket| host.finish(ticket).code), [RESET; 2]);
    host.finish(later).check(0x6, 0x29, 0x01);
    assert_eq!(
        host.execute(Request::receive(&[0x5e, 0, 0, 0, 0, 0, 0, 0, 16], 16)).good()[15],
        0xa
    );
    assert_eq!(host.pause()[REQUESTS], host.queues[REQUESTS].next_available);
}

#[test]
fn a_pause_at_once_leaves_nothing_for_the_record_to_remember() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let held = hold_two(&server, &mut host);
    let server = kill_and_restart(server);
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(host.pause()[REQUESTS], host.queues[REQUESTS].next_available);
    assert!(held.iter().all(|ticket| host.is_done(ticket)));
}

#[test]
fn the_record_of_another_vm_or_of_an_earlier_boot_is_not_believed() {
    let changes: [fn(&mut Initiator); 2] = [
        |host| host.memory = host.memory.copy(BUSY_LEN),
        // The same memory and the same rings, with another request where the first held one was.
        |host| host.memory.write(FIRST_SLOT + (128 << 10) + 8, &[0x55; 8]),
    ];
    for change in changes {
        let server = Server::new("");
        let mut host = server.host("host0-a");
        let held = hold_two(&server, &mut host);
        let server = kill_and_restart(server);
        change(&mut host);
        // This guest has nothing outstanding but two new commands.
        let queue = &mut host.queues[REQUESTS];
        queue.next_available = queue.used_index(&host.memory);
        let new = [0, 1].map(|_| host.start(Request::new(&[0; 6])));
        host.reconnect(&server.socket("host0-a"));
        assert_eq!(
            new.map(|ticket| host.finish(ticket).sense_code()),
            [Some((0x6, 0x29, 0x01)), None]
        );
        assert!(!held.iter().any(|ticket| host.is_done(ticket)));
    }
}

#[test]
fn a_guest_that_has_rebooted_meanwhile_starts_afresh() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let _held = hold_two(&server, &mut host);
    let server = kill_and_restart(server);
    host.memory.write(0, &vec![0; FIRST_SLOT]);
    host.queues = Vec::from_iter((CONTROL..=REQUESTS).map(|index| Virtqueue::new(index, true)));
    let first = [0, 1].map(|_| host.start(Request::new(&[0; 6])));
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(
        first.map(|ticket| host.finish(ticket).sense_code()),
        [Some((0x6, 0x29, 0x01)), None]
    );
    assert_eq!(host.queues[REQUESTS].used_index(&host.memory), 2);
}

#[test]
fn kills_at_any_moment_lose_and_repeat_nothing() {
    let mut server = Server::new("");
    let mut host = Initiator::with(&server.socket("host0-a"), DEFAULTS, 2);
    for round in 0..60 {
        server.ctl("fault add --every 7 --delay 1ms");
        let data = |index: u32| pattern(round << 8 | u64::from(index), 16 << 10);
        let write = |index: u32| Request {
            queue: index as usize % 2,
            ..Request::write(index * 32, &data(index))
        };
        let mut waiting = Vec::from_iter((0..200).map(|index| (index, host.start(write(index)))));
        host.comes_back_next(&waiting[0].1);
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..500)));
        server = kill_and_restart(server);
        host.reconnect(&server.socket("host0-a"));
        while let Some((index, ticket)) = waiting.pop() {
            let reply = host.finish(ticket);
            if !reply.is_good() {
                assert!(reply.code == RESET || reply.sense_code() == Some((0x6, 0x29, 0x01)));
                waiting.push((index, host.start(write(index))));
            }
        }
        host.attentions();
        (0..200).for_each(|index| assert!(host.read(index * 32, 32).good() == data(index)));
        for queue in &host.queues {
            assert_eq!(queue.used_index(&host.memory), queue.next_available);
        }
    }
}

#[test]
fn no_completed_write_is_executed_again_whatever_files_have_been_lost() {
    // In the second round the VM has also migrated while there was no server.
    for migrates in [false, true] {
        let server = Server::new("");
        let mut host = server.host("host0-a");
        server.ctl("fault add --lba 100+2 --hang");
        let held = [100, 101].map(|lba| host.start(Request::write(lba, &[1; 512])));
        let done = [0, 1].map(|lba| host.start(Request::write(lba, &[2; 512])));
        for ticket in done {
            let data = ticket.sent_at() + 51;
            host.finish(ticket).good();
            host.memory.write(data, &[0xdd; 512]);
        }
        let lab = server.lab.clone();
        drop(server);
        std::fs::remove_dir_all(lab.path("shelf")).unwrap();
        if migrates {
            host.memory = host.memory.copy(BUSY_LEN);
        }
        let server = lab.serve("disk.sassd");
        host.reconnect(&server.socket("host0-a"));
        assert_eq!(server.host("host0-b").read(0, 2).good(), [2; 1024]);
        let replies = held.map(|ticket| host.finish(ticket));
        assert_eq!(replies.map(|reply| (reply.code, reply.residual)), [(RESET, 512); 2]);
        assert_eq!(host.attentions(), [POWER_ON]);
        assert_eq!(host.read(0, 2).good(), [2; 1024]);
    }
}

#[test]
fn the_server_keeps_no_file_where_another_user_could_have_made_it_first() {
    let server = Server::new("");
    let _held = hold_two(&server, &mut server.host("host0-a"));
    let mappings = std::fs::read_to_string(format!("/proc/{}/maps", server.process.0.id()));
    assert!(!mappings.unwrap().contains("/dev/shm"));
}
