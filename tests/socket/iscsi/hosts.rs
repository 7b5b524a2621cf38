//! Who an initiator is, and what it sees of cables and power.

use super::portal;
use crate::support::cdb::{block10, hex, reserve_out};
use crate::support::iscsi::Session;
use crate::support::server::Server;

const CONFLICT: u8 = 0x18;

fn persist(session: &mut Session, action: u8, kind: u8, key: u64, action_key: u64) {
    let (cdb, list) = reserve_out(action, kind, key, action_key, 0x01);
    session.execute(&cdb, &list, 0).good();
}

fn names(server: &Server) -> Vec<String> {
    let nexuses = server.status()["nexuses"].take();
    let attached = nexuses.as_array().unwrap().iter().filter(|one| one["attached"] == true);
    attached.filter_map(|one| Some(one["initiator"].as_str()?.rsplit(':').next()?.into())).collect()
}

#[test]
fn a_reservation_stays_with_its_initiator_whatever_number_that_gets() {
    let server = portal("");
    let mut one = server.session("one", 0, "");
    persist(&mut one, 0, 0, 0, 0xa);
    persist(&mut one, 1, 1, 0xa, 0);
    assert_eq!(server.host("host0-a").write(0, &[1; 512]).status, CONFLICT);
    drop(one);
    server.session("ONE", 0, "").write(0, &[1; 512]).good();
    server.ctl("snapshot create held");

    let server = server.stop().serve("disk.sassd --iscsi 127.0.0.1:0");
    for round in 0..2 {
        // More initiators than there are numbers come and go.
        for other in 0..40 {
            assert_eq!(
                server.session(&format!("other{other}"), 0, "").write(0, &[2; 512]).status(),
                CONFLICT
            );
        }
        server.session("one", 0, "").write(0, &[round; 512]).good();
        assert_eq!(server.session("one", 1, "").write(0, &[2; 512]).status(), CONFLICT);
        server.ctl("snapshot revert held");
    }
    assert!(server.ctl("status").contains("(iqn.2026-12.test:one)"));
}

#[test]
fn a_reservation_moves_to_an_initiator_by_its_name() {
    let server = portal("--personality standard");
    let mut one = server.session("one", 0, "");
    persist(&mut one, 0, 0, 0, 0xa);
    persist(&mut one, 1, 1, 0xa, 0);
    let list = [
        &hex("000000000000000a 000000000000000b 00 00 0001 0000001c 05 00 0018")[..],
        b"iqn.2026-12.test:two\0\0\0\0",
    ]
    .concat();
    one.execute(&hex("5f 07 00 00 00 00 00 00 34"), &list, 0).good();
    server.session("two", 0, "").write(0, &[1; 512]).good();
    assert_eq!(one.write(0, &[1; 512]).status(), CONFLICT);
}

#[test]
fn the_same_isid_reinstates_a_session_and_another_is_a_host_beside_it() {
    let server = portal("");
    let (mut old, mut beside) = (server.session("one", 0, ""), server.session("one", 0, ""));
    assert_eq!(names(&server), ["one", "one#2"]);
    server.ctl("fault add --host 32 --count 1 --hang");
    old.start(&block10(0x2a, 0, 0, 1), &[1; 512], 0);
    assert!(old.ping());
    let mut new = Session::connect(&server.portal(0));
    new.isid = old.isid;
    assert_eq!(
        (new.log_in("one", &server.target_name(), ""), old.ping(), beside.ping()),
        (Some(0), false, true)
    );
    server.ctl("fault clear");
    assert_eq!((new.attentions(), new.read(0, 1).good()), (vec![(0x29, 0x07)], vec![0; 512]));
    assert_eq!(names(&server), ["one", "one#2"]);
}

#[test]
fn a_link_or_the_power_that_goes_takes_its_sessions_and_their_logins() {
    for (down, up, are_left) in [
        ("port a down", "port a up", [false, true, false]),
        ("port a down --host 32", "port a up --host 32", [false, true, true]),
        ("power off", "power on", [false; 3]),
    ] {
        let server = portal("");
        let mut sessions =
            [("one", 0), ("one", 1), ("two", 0)].map(|(name, port)| server.session(name, port, ""));
        let log_in =
            || Session::connect(&server.portal(0)).log_in("one", &server.target_name(), "");
        server.ctl(down);
        assert_eq!((sessions.each_mut().map(Session::ping), log_in()), (are_left, None), "{down}");
        server.ctl(up);
        assert_eq!(log_in(), Some(0));
    }
    let server = portal("");
    let (mut session, address, name) =
        (server.session("one", 0, ""), server.portal(0), server.target_name());
    server.ctl("drive remove");
    assert_eq!(
        (session.ping(), Session::connect(&address).log_in("one", &name, "")),
        (false, Some(0x0203))
    );
}
