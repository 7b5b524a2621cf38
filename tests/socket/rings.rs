//! Requests, task management and events on the virtqueues of a well-behaved driver.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use vhost::VhostBackend;
use vmm_sys_util::eventfd::EventFd;

use crate::support::cdb::{self, block10, guard, hex, pattern};
use crate::support::initiator::*;
use crate::support::request::*;
use crate::support::server::{Lab, Process, Server, until};

const ABORT_TASK: u8 = 0;
const LOGICAL_UNIT_RESET: u8 = 5;
const QUERY_TASK: u8 = 6;

#[test]
fn any_split_of_a_request_works_with_any_ring_features() {
    let server = Server::new("");
    let sets = [0, INDIRECT_DESC, EVENT_IDX, DEFAULTS, DEFAULTS | T10_PI];
    for (round, features) in (0..).zip(sets) {
        let mut host = Initiator::with(&server.socket("host0-a"), features, 1);
        host.attentions();
        for seed in round * 100..round * 100 + 40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (lba, blocks, scatter) = (random.u32(..4096), random.u16(1..1200), Some(seed));
            let data = pattern(seed, usize::from(blocks) * 512);
            host.execute(Request { scatter, ..Request::write(lba, &data) }).good();
            assert!(host.execute(Request { scatter, ..Request::read(lba, blocks) }).good() == data);
        }
    }
}

#[test]
fn sixty_two_request_queues_work_at_once() {
    let server = Server::new("");
    let mut host = Initiator::with(&server.socket("host0-a"), DEFAULTS, 62);
    host.attentions();
    let write = |queue: u8| Request::write(queue.into(), &[queue; 512]);
    let tickets: Vec<_> =
        (0..62).map(|queue| host.start(Request { queue: queue.into(), ..write(queue) })).collect();
    for ticket in tickets {
        host.finish(ticket).good();
    }
    let expected: Vec<u8> = (0..62).flat_map(|queue| [queue; 512]).collect();
    assert!(host.read(0, 62).good() == expected);
}

#[test]
fn firmware_needs_only_the_first_request_queue() {
    use vhost::vhost_user::VhostUserFrontend;
    let server = Server::new("");
    let mut firmware = Initiator::negotiate(&server.socket("host0-a"), 0, 2);
    firmware.start_queue(REQUESTS, 0);
    for unconfigured in [CONTROL, EVENTS, REQUESTS + 1] {
        firmware.frontend.set_vring_enable(unconfigured, true).unwrap();
    }
    // SeaBIOS gives every command tag 0.
    let command = Request { tag: Some(0), ..Request::new(&cdb::TEST_UNIT_READY) };
    firmware.execute(command.clone()).check(0x6, 0x29, 0x01);
    firmware.execute(command).good();
}

#[test]
fn blocks_read_alike_from_the_disk_the_page_cache_and_the_mapping() {
    let server = Server::new("--personality standard");
    let (mut host, image) =
        (server.host("host0-a"), File::open(server.lab.path("disk.sassd")).unwrap());
    for round in 0..4 {
        let mut data = pattern(round, 1 << 20);
        host.write(0, &data).good();
        if round % 2 == 0 {
            server.ctl(&format!("snapshot create {round}"));
            server.ctl("clock advance 1m");
            rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        } else {
            host.execute(Request::send(&block10(0x41, 0x08, 100, 300), &[0; 512])).good();
            data[100 * 512..400 * 512].fill(0);
        }
        for _ in 0..8 {
            let lbas = || (0..128).map(|n| n * 37 % 128 * 16);
            let tickets: Vec<_> = lbas().map(|lba| host.start(Request::read(lba, 16))).collect();
            for (lba, ticket) in lbas().zip(tickets) {
                assert!(host.finish(ticket).good() == data[lba as usize * 512..][..8192]);
            }
        }
    }
}

#[test]
fn the_ring_indexes_wrap() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    for _ in 0..=u16::MAX / 64 + 1 {
        let tickets: Vec<_> = (0..64).map(|_| host.start(Request::read(0, 0))).collect();
        tickets.into_iter().for_each(|ticket| drop(host.finish(ticket).good()));
    }
}

#[test]
fn a_missing_target_is_bad_and_a_missing_lun_answers_for_itself() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let inquiry = Request::receive(&hex("12 00 00 00 24 00"), 36);
    for target in [1, 255] {
        let reply = host.execute(Request { target, ..inquiry.clone() });
        assert_eq!((reply.code, reply.residual), (BAD_TARGET, 36));
    }
    // SSD400S.B §18.1.2
    assert_eq!(host.execute(Request { lun: 1, ..inquiry }).good()[0], 0x7f);
    host.execute(Request { lun: 1, ..Request::read(0, 1) }).check(0x5, 0x25, 0x00);
}

#[test]
fn residuals_are_exact_and_a_short_buffer_changes_nothing() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let reply = host.execute(Request::receive(&hex("25 00 00000000 0000 00 00"), 100));
    assert_eq!((reply.residual, reply.good()), (92, hex("0001ffff 00000200")));
    let reply = host.execute(Request::send(&block10(0x2a, 0, 0, 1), &[1; 700]));
    assert_eq!((reply.status, reply.residual), (0, 188));
    let reply = host.execute(Request::send(&block10(0x2a, 0, 0, 2), &[2; 1023]));
    assert_eq!((reply.code, reply.residual), (OVERRUN, 1023));
    assert_eq!(host.read(0, 1).good(), [1; 512]);
    assert_eq!(host.read(131_072, 1).check(0x5, 0x21, 0x00).len(), 32);
}

#[test]
fn protection_information_travels_in_buffers_of_its_own() {
    let server = Server::new("--protection 1");
    let mut host = Initiator::with(&server.socket("host0-a"), DEFAULTS | T10_PI, 1);
    host.attentions();
    let data = pattern(1, 512);
    let tuple = [&guard(&data).to_be_bytes()[..], &hex("1234 00000007")].concat();
    let write = Request::send(&block10(0x2a, 0x20, 7, 1), &data);
    host.execute(Request { protection_out: vec![0; 8], ..write.clone() }).check(0xb, 0x10, 0x01);
    host.execute(Request { protection_out: tuple.clone(), scatter: Some(1), ..write }).good();
    let read = Request::receive(&block10(0x28, 0x20, 7, 1), 512);
    let reply = host.execute(Request { protection_in: 8, scatter: Some(2), ..read });
    assert_eq!((reply.protection.clone(), reply.good()), (tuple, data));
}

#[test]
fn a_pause_under_load_loses_and_repeats_nothing() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    for round in 0..50 {
        let forced = |lba| Request::send(&block10(0x2a, 0x08, lba, 1), &[round; 512]);
        let tickets: Vec<_> = (0..16).map(|lba| host.start(forced(lba))).collect();
        let bases = host.pause();
        // All that the device took has come back, or the migration of these numbers would lose it.
        let back = tickets.iter().filter(|ticket| host.is_done(ticket)).count();
        let left = host.queues[REQUESTS].next_available.wrapping_sub(bases[REQUESTS]);
        assert_eq!(back + usize::from(left), 16);
        host.resume(&bases);
        tickets.into_iter().for_each(|ticket| drop(host.finish(ticket).good()));
        assert!(host.read(0, 16).good() == [round; 16 * 512]);
    }
    assert_eq!(server.status()["counters"]["writes"], 50 * 16);
}

#[test]
fn a_pause_gives_a_hung_command_back_to_be_sent_again() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    server.ctl("fault add --class write --count 1 --hang");
    let hung = host.start(Request::write(0, &[1; 512]));
    server.until_queued(1);
    let bases = host.pause();
    assert!(host.is_done(&hung));
    host.resume(&bases);
    assert_eq!(host.finish(hung).code, RESET);
    assert_eq!(host.read(0, 1).good(), [0; 512]);
}

#[test]
fn an_aborted_command_comes_back_before_the_function() {
    let server = Server::new("");
    let (mut host, mut other) = (server.host("host0-a"), server.host("host1-b"));
    server.ctl("fault add --class write --hang");
    let hung = host.start(Request { tag: Some(7), ..Request::write(0, &[1; 512]) });
    assert_eq!(host.manage(0, QUERY_TASK, 7), FUNCTION_SUCCEEDED);
    assert_eq!(other.manage(0, QUERY_TASK, 7), OK);
    assert_eq!(host.manage(0, ABORT_TASK, 7), OK);
    assert!(host.is_done(&hung));
    assert_eq!(host.finish(hung).code, ABORTED);

    let hung = other.start(Request::write(0, &[2; 512]));
    server.until_queued(1);
    assert_eq!(host.manage(0, LOGICAL_UNIT_RESET, 0), OK);
    assert!(other.is_done(&hung));
    assert_eq!(other.finish(hung).code, RESET);
    assert_eq!(other.attentions(), [(0x29, 0x03)]);
    assert_eq!(other.read(0, 1).good(), [0; 512]);
}

#[test]
fn the_control_queue_answers_everything() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    assert_eq!(host.manage(9, LOGICAL_UNIT_RESET, 0), BAD_TARGET);
    assert_eq!(host.manage(0, 99, 0), FUNCTION_REJECTED);
    for (request, answer) in [
        ("00000000 05000000 0100400100000000 0000000000000000", vec![INCORRECT_LUN]),
        ("01000000 0100400000000000 7e000000", vec![0, 0, 0, 0, OK]),
        ("02000000 0100400000000000 7e000000", vec![0, 0, 0, 0, OK]),
        ("03000000 0100400000000000 7e000000", vec![FAILURE]),
        ("00000000 05", vec![FAILURE]),
    ] {
        let ticket = host.offer(CONTROL, &hex(request), answer.len(), |_| 3);
        assert_eq!(host.collect(ticket).unwrap().0, answer, "{request}");
    }
}

#[test]
fn the_event_queue_tells_of_drives_and_capacities() {
    let lab = Lab::with_drive("");
    lab.ok("create spare.sassd --capacity 1M");
    let server = lab.serve("disk.sassd");
    let mut host = server.host("host0-a");
    let next_event = |host: &mut Initiator| {
        let buffer = host.offer(EVENTS, &[], 16, |left| left);
        host.collect(buffer).unwrap().0
    };
    let capacity = Request { target: 1, ..Request::receive(&hex("25"), 8) };

    assert_eq!(server.ctl("drive add spare.sassd"), "1\n");
    assert_eq!(next_event(&mut host), hex("01000000 0101000000000000 01000000"));
    host.execute(capacity.clone()).check(0x6, 0x29, 0x01);
    assert_eq!(host.execute(capacity.clone()).good(), hex("000007ff 00000200"));

    server.ctl("--drive 1 drive remove");
    assert_eq!(next_event(&mut host), hex("01000000 0101000000000000 02000000"));
    assert_eq!(host.execute(capacity).code, BAD_TARGET);
    lab.ok("check spare.sassd");

    let clip = hex("00 00 00 08 00001000 00 000200");
    host.execute(Request::send(&hex("15 10 00 00 0c 00"), &clip)).good();
    assert_eq!(next_event(&mut host), hex("03000000 0100000000000000 2a090000"));
}

#[test]
fn each_image_is_a_target_of_its_own() {
    let lab = Lab::with_drive("--serial FIRST");
    lab.ok("create second.sassd --capacity 1M --serial SECOND");
    let server = lab.serve("disk.sassd second.sassd");
    let mut host = server.host("host0-b");
    for (target, serial) in [(0, "FIRST"), (1, "SECOND")] {
        let page =
            host.execute(Request { target, ..Request::receive(&hex("12 01 80 00 ff"), 255) });
        assert_eq!(String::from_utf8_lossy(&page.good()[4..]).trim(), serial);
    }
}

#[test]
fn a_reset_by_the_guest_ends_its_commands_unanswered_and_loses_the_nexus() {
    let server = Server::new("");
    let (mut host, mut other) = (server.host("host0-a"), server.host("host1-a"));
    let mut trace = server.lab.command("ctl --dir shelf trace");
    let mut trace = Process(trace.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(trace.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    server.ctl("fault add --lba 9 --hang");
    let (held, kept) = (host.start(Request::write(9, &[1; 512])), other.start(Request::read(9, 1)));
    server.until_queued(2);
    std::thread::sleep(std::time::Duration::from_millis(300));

    // The reset that a second QEMU starts with is none of this guest's business.
    let mut second = Initiator::negotiate(&server.socket("host0-a"), DEFAULTS, 1);
    second.reset();
    server.until_queued(2);
    host.reset();
    server.until_queued(1);
    assert!(lines.any(|line| line.contains("host0-a reset by its guest")));
    server.ctl("fault clear");
    assert_eq!(other.finish(kept).good(), [0; 512]);
    assert!(!host.is_done(&held));
    host.reboot();
    assert_eq!(host.attentions(), [(0x29, 0x07)]);
}

#[test]
fn a_running_ring_may_get_a_new_descriptor_for_its_kicks() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let _old = std::mem::replace(&mut host.queues[REQUESTS].kick, EventFd::new(0).unwrap());
    host.frontend.set_vring_kick(REQUESTS, &host.queues[REQUESTS].kick).unwrap();
    host.settle();
    for _ in 0..3 {
        // The worker has stopped polling by then.
        std::thread::sleep(std::time::Duration::from_millis(20));
        host.test_unit_ready().good();
    }
}

/// virtio 1.2, 2.7
#[test]
fn a_ring_whose_size_is_no_power_of_two_ends_the_connection() {
    let server = Server::new("");
    let host = Initiator::negotiate(&server.socket("host0-a"), DEFAULTS, 1);
    host.frontend.set_vring_num(REQUESTS, 100).unwrap();
    assert!(host.is_closed());
    until("the warning", || server.log().contains("power of two"));
}

/// virtio 1.2, 2.7.8.2
#[test]
fn the_used_length_counts_only_bytes_that_were_written() {
    let server = Server::new("");
    let mut host = Initiator::with(&server.socket("host0-a"), DEFAULTS | T10_PI, 1);
    // It fails with a unit attention.
    let ticket = host.start(Request { protection_in: 8, ..Request::read(0, 1) });
    let (room, written) = host.collect(ticket).unwrap();
    assert!(written >= 108 && !room[..written].contains(&0xee));
}

/// virtio 1.2, 2.7.7.2
#[test]
fn neither_a_stopped_ring_nor_one_that_asks_for_none_gets_an_interrupt() {
    let server = Server::new("");
    let mut host = Initiator::negotiate(&server.socket("host0-a"), INDIRECT_DESC, 1);
    host.frontend.set_vring_call(REQUESTS, &host.queues[REQUESTS].call).unwrap();
    host.settle();
    assert!(host.queues[REQUESTS].call.read().is_err());
    host.queues[REQUESTS].suppress_interrupts(&host.memory);
    host.resume(&[0; 3]);
    host.settle();
    let _owed_at_the_start = host.queues[REQUESTS].call.read();
    for _ in 0..2 {
        let ticket = host.start(Request::new(&[0; 6]));
        until("the command", || host.is_done(&ticket));
    }
    assert!(host.queues[REQUESTS].call.read().is_err());
}

/// SAM-5 4.7.7
#[test]
fn only_the_peripheral_and_the_flat_address_method_name_lun_0() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    for (method, status) in [(0x00, 0), (0x40, 0), (0x80, 2), (0xc0, 2)] {
        let mut header = Request::new(&[0; 6]).header(false, 1);
        header[2] = method;
        let ticket = host.offer(REQUESTS, &header, 108, |left| left);
        assert_eq!(host.finish(ticket).status, status, "{method:#x}");
    }
}

/// virtio 1.2, 5.6.6.3
#[test]
fn missed_events_are_reported_after_those_that_were_kept() {
    let server = Lab::with_drive("").serve("disk.sassd --no-sync");
    let mut host = server.host("host0-a");
    let add = serde_json::json!({ "command": "drive-add", "image": server.lab.path("disk.sassd") });
    for _ in 0..130 {
        for request in [r#"{"command":"drive-remove"}"#, &add.to_string()] {
            assert_eq!(server.ask(request).unwrap().get("error"), None);
        }
    }
    let mut next_kind = || {
        let ticket = host.offer(EVENTS, &[], 16, |left| left);
        u32::from_le_bytes(host.collect(ticket).unwrap().0[..4].try_into().unwrap())
    };
    assert!((0..256).all(|_| next_kind() == 1));
    assert_eq!(next_kind(), 0x8000_0000);
}
