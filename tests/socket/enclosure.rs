//! The SES enclosure of a server, as drives are added and removed.

use serde_json::{Value, json};

use crate::support::cdb::{TEST_UNIT_READY, hex};
use crate::support::iscsi::{Session, USUAL_KEYS};
use crate::support::server::{Server, TestDir};

fn part(server: &Server, kind: &str, index: u8) -> Value {
    let parts = server.dir.run_json("ctl --dir shelf status")["enclosure"]["parts"].take();
    parts
        .as_array()
        .unwrap()
        .iter()
        .find(|part| part["part"] == kind && part["index"] == index)
        .unwrap()
        .clone()
}

#[test]
fn the_slots_follow_the_drives_and_added_slots_raise_a_unit_attention() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure --iscsi 127.0.0.1:0");
    let wwn = server.dir.run_json("ctl --dir shelf status")["enclosure"]["wwn"].take();
    let mut session = Session::connect(&server.portal(1));
    assert_eq!(
        session.log_in(
            "host",
            &format!("iqn.2026-12.test.sassd:{}", wwn.as_str().unwrap()),
            USUAL_KEYS
        ),
        Some(0)
    );
    assert_eq!(session.take_attentions(), [(0x29, 0x00)]);
    assert_eq!(part(&server, "slot", 0)["addresses"][1], server.status()["ports"][1]["address"]);

    server.dir.run_ok("create more.sassd --capacity 1M");
    server.ctl("enclosure slot 1 off");
    assert_eq!(server.ctl("drive add more.sassd"), "1\n");
    assert_eq!(part(&server, "slot", 1)["status"], "not-available");
    server.ctl("--drive 1 drive remove");
    assert_eq!(part(&server, "slot", 1)["status"], "not-installed");
    session.execute(&TEST_UNIT_READY, &[], 0).expect_good();

    server.ctl("--drive 254 drive add more.sassd");
    assert_eq!(session.take_attentions(), [(0x3f, 0x00)]);
    let configuration = session.execute(&hex("1c 01 01 1000 00"), &[], 4096).expect_good();
    assert_eq!((configuration[7], configuration[49]), (1, 255));
    assert_eq!(
        session.execute(&hex("1c 01 0a ffff 00"), &[], 0xffff).expect_good().len(),
        8 + 255 * 64
    );
    server.assert_ctl_fails(1, "--drive 255 drive add disk.sassd", "drives 0 to 254");
    server.assert_ctl_fails(1, "--drive 255 drive remove", "no drive 255");
    server.stop();
}

#[test]
fn status_shows_the_changes_from_ctl_enclosure() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure");
    for change in ["fan 1 failed", "sensor 1 -5", "slot 0 locate-on"] {
        server.ctl(&format!("enclosure {change}"));
    }
    let status = server.ctl("status");
    for words in
        ["fan 1        critical, 0 rpm, fault LED", "sensor 1     critical, -5 C", "locate LED"]
    {
        assert!(status.contains(words), "{status}");
    }
    assert_eq!(part(&server, "supply", 1)["status"], json!("ok"));
    server.assert_ctl_fails(1, "enclosure supply 2 failed", "from 0 to 1");
    server.assert_ctl_fails(2, "enclosure fan 0 broken", "expected ok");
    Server::new("").assert_ctl_fails(1, "enclosure fan 0 failed", "--enclosure");
}
