//! Initiators that send invalid PDUs, never read, or never send their data.

use std::io::Write;
use std::time::Duration;

use super::serve_iscsi;
use crate::support::cdb::{block10, random_bytes};
use crate::support::iscsi::{NO_TAG, Pdu, Session, USUAL_KEYS};
use crate::support::server::wait_until;

#[test]
fn an_invalid_pdu_is_rejected_and_a_corrupt_stream_closes_the_connection() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    let mut long = session.command_pdu(&[0; 6], 0, 0);
    long.ahs = vec![0xff, 0xff, 1, 0];
    let (attribute, untagged) =
        (session.new_request(0x01, 0x87), session.new_request(0x01, 0x80).with_u32(16, NO_TAG));
    for (request, reason) in [
        (long, 0x09),
        (attribute, 0x09),
        (untagged, 0x09),
        (Pdu::new(0x10, 0x80, 1), 0x05),
        (Pdu::new(0x3f, 0x80, 1), 0x05),
    ] {
        let reject = session.round_trip(request.clone()).unwrap();
        assert_eq!(
            (reject.header[0], reject.header[2], reject.data[0]),
            (0x3f, reason, request.header[0])
        );
    }
    session.send_bytes(&Pdu::new(0x40, 0x80, 1).with_u32(4, 0x04_0004).header);
    assert!(session.receive().is_none());

    for seed in 0..200 {
        let mut session = if seed % 4 == 0 {
            Session::connect(&server.portal(0))
        } else {
            server.session("one", 0, "")
        };
        let mut noise = random_bytes(seed, 48 * 20);
        noise.chunks_mut(48).for_each(|header| {
            (header[0], header[4], header[5], header[6], header[7]) = (header[0] & 0x47, 0, 0, 0, 0)
        });
        session.send_bytes(&noise[..fastrand::usize(..noise.len())]);
    }
    server.session("two", 0, "").execute(&[0x12, 0, 0, 0, 36, 0], &[], 36).expect_good();
    server.stop().run_ok("check disk.sassd");
}

#[test]
fn an_initiator_that_never_reads_or_sends_data_uses_bounded_memory_and_stalls_no_other() {
    let server = serve_iscsi("");
    let mut other = server.session("other", 0, USUAL_KEYS);
    other.write(0, &random_bytes(1, 16 << 20)).expect_good();
    let before = server.process.proc_status("RssAnon");
    let (mut never_reads, mut never_sends_data, mut floods_pings) = (
        server.session("deaf", 0, USUAL_KEYS),
        server.session("mute", 0, USUAL_KEYS),
        server.session("chatty", 0, USUAL_KEYS),
    );
    for _ in 0..128 {
        never_reads.start(&block10(0x28, 0, 0, 32_768), &[], 16 << 20);
        let write = never_sends_data.command_pdu(&block10(0x2a, 0, 0, 32_768), 16 << 20, 0);
        never_sends_data.queue(write);
    }
    [&mut never_reads, &mut never_sends_data].into_iter().for_each(Session::flush);
    let ping =
        floods_pings.encode(Pdu::new(0x40, 0x80, 1).with_u32(20, NO_TAG).with_data(&[0; 65_536]));
    floods_pings.stream.get_ref().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!((0..10_000).any(|_| floods_pings.stream.get_mut().write_all(&ping).is_err()));
    other.write(0, &[1; 512]).expect_good();
    server.initiator("host0-a").read(0, 1).expect_good();
    assert!(server.process.proc_status("RssAnon") < before + (64 << 10));
    server.stop();
}

#[test]
fn connections_that_never_log_in_block_no_login_and_leak_nothing() {
    let server = serve_iscsi("");
    let (mut early, address) = (server.session("early", 0, ""), server.portal(0));
    let before = server.process.threads_and_descriptors();
    let mut silent = Vec::from_iter((0..300).map(|_| Session::connect(&address)));
    assert!(server.session("late", 0, "").ping() && early.ping());
    wait_until("the oldest to go", || server.process.proc_status("Threads") <= before.0 + 66);
    // The server closes the remaining connections when their login times out.
    assert!(silent.iter_mut().all(|session| session.receive().is_none()));
    wait_until("the rest to go", || server.process.threads_and_descriptors() <= before);
    assert!(early.ping());
}
