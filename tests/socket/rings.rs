//! Requests, task management and events on the virtqueues of a well-behaved driver.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use vhost::VhostBackend;
use vmm_sys_util::eventfd::EventFd;

use crate::support::cdb::{self, block10, guard_crc, hex, random_bytes};
use crate::support::initiator::*;
use crate::support::request::*;
use crate::support::server::{Process, Server, TestDir, wait_until};

const ABORT_TASK: u8 = 0;
const LOGICAL_UNIT_RESET: u8 = 5;
const QUERY_TASK: u8 = 6;

#[test]
fn any_split_of_a_request_works_with_any_ring_features() {
    let server = Server::new("");
    let sets = [0, INDIRECT_DESC, EVENT_IDX, DEFAULT_FEATURES, DEFAULT_FEATURES | T10_PI];
    for (round, features) in (0..).zip(sets) {
        let mut initiator = Initiator::connect_with(&server.socket("host0-a"), features, 1);
        initiator.take_attentions();
        for seed in round * 100..round * 100 + 40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (lba, blocks, scatter_seed) = (random.u32(..4096), random.u16(1..1200), Some(seed));
            let data = random_bytes(seed, usize::from(blocks) * 512);
            initiator.execute(Request { scatter_seed, ..Request::write(lba, &data) }).expect_good();
            assert!(
                initiator
                    .execute(Request { scatter_seed, ..Request::read(lba, blocks) })
                    .expect_good()
                    == data
            );
        }
    }
}

#[test]
fn sixty_two_request_queues_work_at_once() {
    let server = Server::new("");
    let mut initiator = Initiator::connect_with(&server.socket("host0-a"), DEFAULT_FEATURES, 62);
    initiator.take_attentions();
    let write = |queue: u8| Request::write(queue.into(), &[queue; 512]);
    let in_flight: Vec<_> = (0..62)
        .map(|queue| initiator.start(Request { queue: queue.into(), ..write(queue) }))
        .collect();
    for pending in in_flight {
        initiator.finish(pending).expect_good();
    }
    let expected: Vec<u8> = (0..62).flat_map(|queue| [queue; 512]).collect();
    assert!(initiator.read(0, 62).expect_good() == expected);
}

#[test]
fn firmware_needs_only_the_first_request_queue() {
    use vhost::vhost_user::VhostUserFrontend;
    let server = Server::new("");
    let mut firmware = Initiator::negotiate(&server.socket("host0-a"), 0, 2);
    firmware.start_queue(REQUEST_QUEUE, 0);
    for unconfigured in [CONTROL_QUEUE, EVENT_QUEUE, REQUEST_QUEUE + 1] {
        firmware.frontend.set_vring_enable(unconfigured, true).unwrap();
    }
    // SeaBIOS gives every command tag 0.
    let command = Request { tag: Some(0), ..Request::new(&cdb::TEST_UNIT_READY) };
    firmware.execute(command.clone()).expect_sense(0x6, 0x29, 0x01);
    firmware.execute(command).expect_good();
}

#[test]
fn reads_return_the_same_data_from_the_disk_the_page_cache_and_the_mapping() {
    let server = Server::new("--personality standard");
    let (mut initiator, image) =
        (server.initiator("host0-a"), File::open(server.dir.path("disk.sassd")).unwrap());
    for round in 0..4 {
        let mut data = random_bytes(round, 1 << 20);
        initiator.write(0, &data).expect_good();
        if round % 2 == 0 {
            server.ctl(&format!("snapshot create {round}"));
            server.ctl("clock advance 1m");
            rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        } else {
            initiator
                .execute(Request::send(&block10(0x41, 0x08, 100, 300), &[0; 512]))
                .expect_good();
            data[100 * 512..400 * 512].fill(0);
        }
        for _ in 0..8 {
            let lbas = || (0..128).map(|n| n * 37 % 128 * 16);
            let in_flight: Vec<_> =
                lbas().map(|lba| initiator.start(Request::read(lba, 16))).collect();
            for (lba, pending) in lbas().zip(in_flight) {
                assert!(
                    initiator.finish(pending).expect_good() == data[lba as usize * 512..][..8192]
                );
            }
        }
    }
}

#[test]
fn the_ring_indexes_wrap() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for _ in 0..=u16::MAX / 64 + 1 {
        let in_flight: Vec<_> = (0..64).map(|_| initiator.start(Request::read(0, 0))).collect();
        in_flight.into_iter().for_each(|pending| drop(initiator.finish(pending).expect_good()));
    }
}

#[test]
fn a_missing_target_gets_bad_target_and_a_missing_lun_gets_sense_data() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let inquiry = Request::receive(&hex("12 00 00 00 24 00"), 36);
    for target in [1, 255] {
        let reply = initiator.execute(Request { target, ..inquiry.clone() });
        assert_eq!((reply.code, reply.residual), (BAD_TARGET, 36));
    }
    // SSD400S.B §18.1.2
    assert_eq!(initiator.execute(Request { lun: 1, ..inquiry }).expect_good()[0], 0x7f);
    initiator.execute(Request { lun: 1, ..Request::read(0, 1) }).expect_sense(0x5, 0x25, 0x00);
}

#[test]
fn residuals_are_exact_and_a_short_buffer_changes_nothing() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let reply = initiator.execute(Request::receive(&hex("25 00 00000000 0000 00 00"), 100));
    assert_eq!((reply.residual, reply.expect_good()), (92, hex("0001ffff 00000200")));
    let reply = initiator.execute(Request::send(&block10(0x2a, 0, 0, 1), &[1; 700]));
    assert_eq!((reply.status, reply.residual), (0, 188));
    let reply = initiator.execute(Request::send(&block10(0x2a, 0, 0, 2), &[2; 1023]));
    assert_eq!((reply.code, reply.residual), (OVERRUN, 1023));
    assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
    assert_eq!(initiator.read(131_072, 1).expect_sense(0x5, 0x21, 0x00).len(), 32);
}

#[test]
fn protection_information_travels_in_buffers_of_its_own() {
    let server = Server::new("--protection 1");
    let mut initiator =
        Initiator::connect_with(&server.socket("host0-a"), DEFAULT_FEATURES | T10_PI, 1);
    initiator.take_attentions();
    let data = random_bytes(1, 512);
    let tuple = [&guard_crc(&data).to_be_bytes()[..], &hex("1234 00000007")].concat();
    let write = Request::send(&block10(0x2a, 0x20, 7, 1), &data);
    initiator
        .execute(Request { protection_out: vec![0; 8], ..write.clone() })
        .expect_sense(0xb, 0x10, 0x01);
    initiator
        .execute(Request { protection_out: tuple.clone(), scatter_seed: Some(1), ..write })
        .expect_good();
    let read = Request::receive(&block10(0x28, 0x20, 7, 1), 512);
    let reply = initiator.execute(Request { protection_in: 8, scatter_seed: Some(2), ..read });
    assert_eq!((reply.protection.clone(), reply.expect_good()), (tuple, data));
}

#[test]
fn a_pause_under_load_loses_and_repeats_nothing() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for round in 0..50 {
        let fua_write = |lba| Request::send(&block10(0x2a, 0x08, lba, 1), &[round; 512]);
        let in_flight: Vec<_> = (0..16).map(|lba| initiator.start(fua_write(lba))).collect();
        let bases = initiator.pause();
        // The device has completed every request that it took. A migration would lose any that it had not.
        let completed = in_flight.iter().filter(|pending| initiator.is_done(pending)).count();
        let not_taken =
            initiator.queues[REQUEST_QUEUE].next_available.wrapping_sub(bases[REQUEST_QUEUE]);
        assert_eq!(completed + usize::from(not_taken), 16);
        initiator.resume(&bases);
        in_flight.into_iter().for_each(|pending| drop(initiator.finish(pending).expect_good()));
        assert!(initiator.read(0, 16).expect_good() == [round; 16 * 512]);
    }
    assert_eq!(server.status()["counters"]["writes"], 50 * 16);
}

#[test]
fn a_pause_returns_a_hung_command_for_a_retry() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    server.ctl("fault add --class write --count 1 --hang");
    let hung = initiator.start(Request::write(0, &[1; 512]));
    server.wait_until_queued(1);
    let bases = initiator.pause();
    assert!(initiator.is_done(&hung));
    initiator.resume(&bases);
    assert_eq!(initiator.finish(hung).code, RESET);
    assert_eq!(initiator.read(0, 1).expect_good(), [0; 512]);
}

#[test]
fn an_aborted_command_completes_before_its_task_management_function() {
    let server = Server::new("");
    let (mut initiator, mut other) = (server.initiator("host0-a"), server.initiator("host1-b"));
    server.ctl("fault add --class write --hang");
    let hung = initiator.start(Request { tag: Some(7), ..Request::write(0, &[1; 512]) });
    assert_eq!(initiator.send_tmf(0, QUERY_TASK, 7), FUNCTION_SUCCEEDED);
    assert_eq!(other.send_tmf(0, QUERY_TASK, 7), OK);
    assert_eq!(initiator.send_tmf(0, ABORT_TASK, 7), OK);
    assert!(initiator.is_done(&hung));
    assert_eq!(initiator.finish(hung).code, ABORTED);

    let hung = other.start(Request::write(0, &[2; 512]));
    server.wait_until_queued(1);
    assert_eq!(initiator.send_tmf(0, LOGICAL_UNIT_RESET, 0), OK);
    assert!(other.is_done(&hung));
    assert_eq!(other.finish(hung).code, RESET);
    assert_eq!(other.take_attentions(), [(0x29, 0x03)]);
    assert_eq!(other.read(0, 1).expect_good(), [0; 512]);
}

#[test]
fn the_control_queue_answers_valid_and_invalid_requests() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    assert_eq!(initiator.send_tmf(9, LOGICAL_UNIT_RESET, 0), BAD_TARGET);
    assert_eq!(initiator.send_tmf(0, 99, 0), FUNCTION_REJECTED);
    for (request, answer) in [
        ("00000000 05000000 0100400100000000 0000000000000000", vec![INCORRECT_LUN]),
        ("01000000 0100400000000000 7e000000", vec![0, 0, 0, 0, OK]),
        ("02000000 0100400000000000 7e000000", vec![0, 0, 0, 0, OK]),
        ("03000000 0100400000000000 7e000000", vec![FAILURE]),
        ("00000000 05", vec![FAILURE]),
    ] {
        let pending = initiator.submit_chain(CONTROL_QUEUE, &hex(request), answer.len(), |_| 3);
        assert_eq!(initiator.collect_chain(pending).unwrap().0, answer, "{request}");
    }
}

#[test]
fn the_event_queue_reports_hot_plug_and_capacity_changes() {
    let dir = TestDir::with_drive("");
    dir.run_ok("create spare.sassd --capacity 1M");
    let server = dir.serve("disk.sassd");
    let mut initiator = server.initiator("host0-a");
    let next_event = |initiator: &mut Initiator| {
        let buffer = initiator.submit_chain(EVENT_QUEUE, &[], 16, |bytes_left| bytes_left);
        initiator.collect_chain(buffer).unwrap().0
    };
    let capacity = Request { target: 1, ..Request::receive(&hex("25"), 8) };

    assert_eq!(server.ctl("drive add spare.sassd"), "1\n");
    assert_eq!(next_event(&mut initiator), hex("01000000 0101000000000000 01000000"));
    initiator.execute(capacity.clone()).expect_sense(0x6, 0x29, 0x01);
    assert_eq!(initiator.execute(capacity.clone()).expect_good(), hex("000007ff 00000200"));

    server.ctl("--drive 1 drive remove");
    assert_eq!(next_event(&mut initiator), hex("01000000 0101000000000000 02000000"));
    assert_eq!(initiator.execute(capacity).code, BAD_TARGET);
    dir.run_ok("check spare.sassd");

    let clip = hex("00 00 00 08 00001000 00 000200");
    initiator.execute(Request::send(&hex("15 10 00 00 0c 00"), &clip)).expect_good();
    assert_eq!(next_event(&mut initiator), hex("03000000 0100000000000000 2a090000"));
}

#[test]
fn each_image_is_a_target_of_its_own() {
    let dir = TestDir::with_drive("--serial FIRST");
    dir.run_ok("create second.sassd --capacity 1M --serial SECOND");
    let server = dir.serve("disk.sassd second.sassd");
    let mut initiator = server.initiator("host0-b");
    for (target, serial) in [(0, "FIRST"), (1, "SECOND")] {
        let page =
            initiator.execute(Request { target, ..Request::receive(&hex("12 01 80 00 ff"), 255) });
        assert_eq!(String::from_utf8_lossy(&page.expect_good()[4..]).trim(), serial);
    }
}

#[test]
fn a_reset_by_the_guest_ends_its_commands_unanswered_and_loses_the_nexus() {
    let server = Server::new("");
    let (mut initiator, mut other) = (server.initiator("host0-a"), server.initiator("host1-a"));
    let mut trace = server.dir.command("ctl --dir shelf trace");
    let mut trace = Process(trace.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(trace.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    server.ctl("fault add --lba 9 --hang");
    let (held, unaffected) =
        (initiator.start(Request::write(9, &[1; 512])), other.start(Request::read(9, 1)));
    server.wait_until_queued(2);
    std::thread::sleep(std::time::Duration::from_millis(300));

    // The reset with which a second QEMU starts must not affect this guest.
    let mut second = Initiator::negotiate(&server.socket("host0-a"), DEFAULT_FEATURES, 1);
    second.reset();
    server.wait_until_queued(2);
    initiator.reset();
    server.wait_until_queued(1);
    assert!(lines.any(|line| line.contains("host0-a reset by its guest")));
    server.ctl("fault clear");
    assert_eq!(other.finish(unaffected).expect_good(), [0; 512]);
    assert!(!initiator.is_done(&held));
    initiator.reboot();
    assert_eq!(initiator.take_attentions(), [(0x29, 0x07)]);
}

#[test]
fn the_kick_eventfd_of_a_running_ring_can_be_replaced() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let _old =
        std::mem::replace(&mut initiator.queues[REQUEST_QUEUE].kick, EventFd::new(0).unwrap());
    initiator
        .frontend
        .set_vring_kick(REQUEST_QUEUE, &initiator.queues[REQUEST_QUEUE].kick)
        .unwrap();
    initiator.wait_for_messages();
    for _ in 0..3 {
        // The worker has stopped polling by then.
        std::thread::sleep(std::time::Duration::from_millis(20));
        initiator.test_unit_ready().expect_good();
    }
}

/// virtio 1.2, 2.7
#[test]
fn a_ring_whose_size_is_no_power_of_two_ends_the_connection() {
    let server = Server::new("");
    let initiator = Initiator::negotiate(&server.socket("host0-a"), DEFAULT_FEATURES, 1);
    initiator.frontend.set_vring_num(REQUEST_QUEUE, 100).unwrap();
    assert!(initiator.is_closed());
    wait_until("the warning", || server.log().contains("power of two"));
}

/// virtio 1.2, 2.7.8.2
#[test]
fn the_used_length_counts_only_bytes_that_were_written() {
    let server = Server::new("");
    let mut initiator =
        Initiator::connect_with(&server.socket("host0-a"), DEFAULT_FEATURES | T10_PI, 1);
    // The read fails with the power-on unit attention.
    let pending = initiator.start(Request { protection_in: 8, ..Request::read(0, 1) });
    let (writable, written) = initiator.collect_chain(pending).unwrap();
    assert!(written >= 108 && !writable[..written].contains(&0xee));
}

/// virtio 1.2, 2.7.7.2
#[test]
fn a_ring_that_is_stopped_or_suppresses_interrupts_gets_no_interrupt() {
    let server = Server::new("");
    let mut initiator = Initiator::negotiate(&server.socket("host0-a"), INDIRECT_DESC, 1);
    initiator
        .frontend
        .set_vring_call(REQUEST_QUEUE, &initiator.queues[REQUEST_QUEUE].call)
        .unwrap();
    initiator.wait_for_messages();
    assert!(initiator.queues[REQUEST_QUEUE].call.read().is_err());
    initiator.queues[REQUEST_QUEUE].suppress_interrupts(&initiator.memory);
    initiator.resume(&[0; 3]);
    initiator.wait_for_messages();
    let _initial_interrupt = initiator.queues[REQUEST_QUEUE].call.read();
    for _ in 0..2 {
        let pending = initiator.start(Request::new(&[0; 6]));
        wait_until("the command", || initiator.is_done(&pending));
    }
    assert!(initiator.queues[REQUEST_QUEUE].call.read().is_err());
}

/// SAM-5 4.7.7
#[test]
fn only_the_peripheral_and_the_flat_address_method_name_lun_0() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for (method, status) in [(0x00, 0), (0x40, 0), (0x80, 2), (0xc0, 2)] {
        let mut header = Request::new(&[0; 6]).header(false, 1);
        header[2] = method;
        let pending = initiator.submit_chain(REQUEST_QUEUE, &header, 108, |bytes_left| bytes_left);
        assert_eq!(initiator.finish(pending).status, status, "{method:#x}");
    }
}

/// virtio 1.2, 5.6.6.3
#[test]
fn missed_events_are_reported_after_those_that_were_kept() {
    let server = TestDir::with_drive("").serve("disk.sassd --no-sync");
    let mut initiator = server.initiator("host0-a");
    let add = serde_json::json!({ "command": "drive-add", "image": server.dir.path("disk.sassd") });
    for _ in 0..130 {
        for request in [r#"{"command":"drive-remove"}"#, &add.to_string()] {
            assert_eq!(server.control_request(request).unwrap().get("error"), None);
        }
    }
    let mut next_kind = || {
        let pending = initiator.submit_chain(EVENT_QUEUE, &[], 16, |bytes_left| bytes_left);
        u32::from_le_bytes(initiator.collect_chain(pending).unwrap().0[..4].try_into().unwrap())
    };
    assert!((0..256).all(|_| next_kind() == 1));
    assert_eq!(next_kind(), 0x8000_0000);
}
