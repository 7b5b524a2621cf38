//! How the target identifies an iSCSI initiator, and what happens to sessions when a link or the power goes down.

use std::time::{Duration, Instant};

use super::serve_iscsi;
use crate::support::cdb::{block10, hex, reserve_out};
use crate::support::iscsi::Session;
use crate::support::server::{Server, TestDir, wait_until};

/// The SCSI status RESERVATION CONFLICT.
const CONFLICT: u8 = 0x18;

/// Sends PERSISTENT RESERVE OUT with APTPL, and asserts that it succeeds.
fn reserve_out_with_aptpl(session: &mut Session, action: u8, kind: u8, key: u64, action_key: u64) {
    let (cdb, list) = reserve_out(action, kind, key, action_key, 0x01);
    session.execute(&cdb, &list, 0).expect_good();
}

/// Returns the last part of the name of each attached iSCSI initiator.
fn attached_initiators(server: &Server) -> Vec<String> {
    let nexuses = server.status()["nexuses"].take();
    let attached = nexuses.as_array().unwrap().iter().filter(|nexus| nexus["attached"] == true);
    attached
        .filter_map(|nexus| Some(nexus["initiator"].as_str()?.rsplit(':').next()?.into()))
        .collect()
}

#[test]
fn a_reservation_stays_with_its_initiator_whatever_host_number_it_gets() {
    let server = serve_iscsi("");
    let mut one = server.session("one", 0, "");
    reserve_out_with_aptpl(&mut one, 0, 0, 0, 0xa);
    reserve_out_with_aptpl(&mut one, 1, 1, 0xa, 0);
    assert_eq!(server.initiator("host0-a").write(0, &[1; 512]).status, CONFLICT);
    drop(one);
    server.session("ONE", 0, "").write(0, &[1; 512]).expect_good();
    server.ctl("snapshot create held");

    let server = server.stop().serve("disk.sassd --iscsi 127.0.0.1:0");
    for round in 0..2 {
        // More initiators log in and out than there are host numbers.
        for other in 0..40 {
            assert_eq!(
                server.session(&format!("other{other}"), 0, "").write(0, &[2; 512]).status(),
                CONFLICT
            );
        }
        server.session("one", 0, "").write(0, &[round; 512]).expect_good();
        assert_eq!(server.session("one", 1, "").write(0, &[2; 512]).status(), CONFLICT);
        server.ctl("snapshot revert held");
    }
    assert!(server.ctl("status").contains("(iqn.2026-12.test:one)"));
}

#[test]
fn a_reservation_moves_to_an_initiator_by_its_name() {
    let server = serve_iscsi("--personality standard");
    let mut one = server.session("one", 0, "");
    reserve_out_with_aptpl(&mut one, 0, 0, 0, 0xa);
    reserve_out_with_aptpl(&mut one, 1, 1, 0xa, 0);
    let list = [
        &hex("000000000000000a 000000000000000b 00 00 0001 0000001c 05 00 0018")[..],
        b"iqn.2026-12.test:two\0\0\0\0",
    ]
    .concat();
    one.execute(&hex("5f 07 00 00 00 00 00 00 34"), &list, 0).expect_good();
    server.session("two", 0, "").write(0, &[1; 512]).expect_good();
    assert_eq!(one.write(0, &[1; 512]).status(), CONFLICT);
}

#[test]
fn the_same_isid_reinstates_a_session_and_another_isid_is_a_separate_initiator() {
    let server = serve_iscsi("");
    let (mut old, mut second_session) =
        (server.session("one", 0, ""), server.session("one", 0, ""));
    assert_eq!(attached_initiators(&server), ["one", "one#2"]);
    server.ctl("fault add --host 32 --count 1 --hang");
    old.start(&block10(0x2a, 0, 0, 1), &[1; 512], 0);
    assert!(old.ping());
    let mut new = Session::connect(&server.portal(0));
    new.isid = old.isid;
    assert_eq!(
        (new.log_in("one", &server.target_name(), ""), old.ping(), second_session.ping()),
        (Some(0), false, true)
    );
    server.ctl("fault clear");
    assert_eq!(
        (new.take_attentions(), new.read(0, 1).expect_good()),
        (vec![(0x29, 0x07)], vec![0; 512])
    );
    assert_eq!(attached_initiators(&server), ["one", "one#2"]);
}

#[test]
fn a_link_or_power_failure_closes_sessions_and_refuses_logins() {
    for (down, up, survivors) in [
        ("port a down", "port a up", [false, true, false]),
        ("port a down --host 32", "port a up --host 32", [false, true, true]),
        ("power off", "power on", [false; 3]),
    ] {
        let server = serve_iscsi("");
        let mut sessions =
            [("one", 0), ("one", 1), ("two", 0)].map(|(name, port)| server.session(name, port, ""));
        let log_in =
            || Session::connect(&server.portal(0)).log_in("one", &server.target_name(), "");
        server.ctl(down);
        assert_eq!((sessions.each_mut().map(Session::ping), log_in()), (survivors, None), "{down}");
        server.ctl(up);
        assert_eq!(log_in(), Some(0));
    }
    let server = serve_iscsi("");
    let (mut session, address, name) =
        (server.session("one", 0, ""), server.portal(0), server.target_name());
    server.ctl("drive remove");
    assert_eq!(
        (session.ping(), Session::connect(&address).log_in("one", &name, "")),
        (false, Some(0x0203))
    );
}

/// Logs in to port A of `drive` as the initiator `one`, with this ISID.
fn session_with_isid(server: &Server, drive: usize, isid: u32) -> Session {
    let mut status = server.control_request(r#"{"command":"status"}"#).unwrap();
    let target = status["result"]["drives"][drive]["iscsi"]["target"].take();
    let mut session = Session::connect(&server.portal(0));
    session.isid = isid;
    assert_eq!(session.log_in("one", target.as_str().unwrap(), ""), Some(0));
    session.take_attentions();
    session
}

/// RFC 7143 4.4.1
#[test]
fn a_name_and_an_isid_stay_the_same_initiator_port_in_any_order_on_any_drive() {
    const SERVE: &str = "disk.sassd other.sassd --iscsi 127.0.0.1:0";
    for holder in [0, 1] {
        let dir = TestDir::with_drive("");
        dir.run_ok("create other.sassd --capacity 1M");
        let mut server = dir.serve(SERVE);
        let mut first = session_with_isid(&server, 0, 0);
        if holder == 0 {
            reserve_out_with_aptpl(&mut first, 0, 0, 0, 0xa);
            reserve_out_with_aptpl(&mut first, 1, 1, 0xa, 0);
        }
        let mut second = session_with_isid(&server, 0, 1);
        if holder == 1 {
            reserve_out_with_aptpl(&mut second, 0, 0, 0, 0xa);
            reserve_out_with_aptpl(&mut second, 1, 1, 0xa, 0);
        }
        for order in [[1, 0], [0, 1]] {
            drop(server);
            server = dir.serve(SERVE);
            let mut sessions = order.map(|isid| session_with_isid(&server, 0, isid));
            let may_write =
                sessions.each_mut().map(|session| session.write(0, &[1; 512]).status() == 0);
            assert_eq!(may_write, order.map(|isid| isid == holder));
        }
        // A session with a new ISID takes over the first host number, but only while that session lasts.
        let server = server.stop().serve(SERVE);
        let sessions = [9, 0].map(|isid| session_with_isid(&server, 0, isid));
        drop(sessions);
        let server = server.stop().serve(SERVE);
        session_with_isid(&server, 0, holder).write(0, &[1; 512]).expect_good();
        let _on_the_other_drive = session_with_isid(&server, 1, 1);
        assert!(server.ctl("--drive 1 status").contains(":one#2) attached"));
    }
}

#[test]
fn with_strict_isids_a_new_isid_has_no_registration() {
    const SERVE: &str = "disk.sassd --iscsi 127.0.0.1:0 --iscsi-strict-isid";
    let server = TestDir::with_drive("--personality standard").serve(SERVE);
    let mut old = session_with_isid(&server, 0, 1);
    reserve_out_with_aptpl(&mut old, 0, 0, 0, 0xa);
    reserve_out_with_aptpl(&mut old, 1, 1, 0xa, 0);
    let server = server.stop().serve(SERVE);
    let mut new = session_with_isid(&server, 0, 2);
    assert_eq!(new.write(0, &[1; 512]).status(), CONFLICT);
    let mut old = session_with_isid(&server, 0, 1);
    old.write(0, &[1; 512]).expect_good();
    // REGISTER AND MOVE, with a TransportID that has an ISID (SPC-4 7.6.4.6).
    let header = hex("000000000000000a 000000000000000b 00 00 0001 0000002c 45 00 0028");
    let list = [&header[..], b"iqn.2026-12.test:one,i,0x000000020000\0\0\0"].concat();
    old.execute(&hex("5f 07 00 00 00 00 00 00 44"), &list, 0).expect_good();
    new.write(0, &[1; 512]).expect_good();
}

/// TCP still acknowledges everything for the silent session, as it does behind QEMU's user networking.
#[test]
fn an_initiator_that_answers_no_ping_loses_its_nexus_and_its_reserve() {
    let serve = "disk.sassd --iscsi 127.0.0.1:0 --iscsi-timeout 2s";
    let server = TestDir::with_drive("--personality standard").serve(serve);
    let (mut idle, mut silent) = (server.session("idle", 0, ""), server.session("silent", 0, ""));
    silent.execute(&hex("16"), &[], 0).expect_good();
    let start = Instant::now();
    wait_until("the end of the silent session", || {
        // This sends nothing but the answers to pings.
        idle.finish_within(0, Duration::from_millis(50));
        attached_initiators(&server) == ["idle"] && start.elapsed() > Duration::from_secs(3)
    });
    idle.write(0, &[1; 512]).expect_good();
}

#[test]
fn status_shows_the_address_that_read_full_status_reports() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    reserve_out_with_aptpl(&mut session, 0, 0, 0, 0xa);
    let full_status = session.execute(&hex("5e 03 0000000000 0100 00"), &[], 256).expect_good();
    let address = ::hex::encode(&full_status[8 + 24 + 4..][..8]);
    assert_eq!(server.status()["nexuses"][2]["address"], *address);
    let status = server.ctl("status");
    assert!(status.lines().any(|line| line.contains(":one)") && line.contains(&address)));
}
