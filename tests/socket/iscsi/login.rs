//! Discovery, login, CHAP and logout.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::serve_iscsi;
use crate::support::iscsi::{NO_TAG, Session};
use crate::support::server::{Server, TestDir};

/// A valid CHAP secrets file, with a byte order mark, CRLF line endings and an upper-case keyword.
const SECRETS: &str = "\u{feff}# Who may log in.\r\ninitiator alice first-long-secret\r\n\r\nTARGET drive second-long-secret\r\n";

fn write_secrets(dir: &TestDir, text: &str, mode: u32) {
    fs::write(dir.path("secrets"), text).unwrap();
    fs::set_permissions(dir.path("secrets"), PermissionsExt::from_mode(mode)).unwrap();
}

/// Logs in to a discovery session with `keys`, and returns the `key=value` pairs that answer `SendTargets=All`.
fn send_targets(server: &Server, keys: &str) -> Vec<String> {
    let (mut session, mut pairs) = (Session::connect(&server.portal(1)), Vec::new());
    assert_eq!(session.log_in("one", "", keys), Some(0));
    let mut request =
        session.new_request(0x04, 0x80).with_u32(20, NO_TAG).with_text("SendTargets=All");
    loop {
        let response = session.round_trip(request).unwrap();
        pairs.extend(response.pairs());
        if response.header[1] == 0x80 {
            return pairs;
        }
        request = session
            .new_request(0x04, 0x80)
            .with_u32(16, response.u32_at(16))
            .with_u32(20, response.u32_at(20));
    }
}

#[test]
fn discovery_lists_every_drive_with_both_portals_in_as_many_pdus_as_it_takes() {
    let dir = TestDir::with_drive("");
    let server = dir.serve(&format!("{} --ephemeral --iscsi 127.0.0.1:0", "disk.sassd ".repeat(9)));
    let pairs = send_targets(&server, "MaxRecvDataSegmentLength=512");
    assert_eq!(pairs.len(), 27);
    for (number, drive) in pairs.chunks(3).enumerate() {
        let suffix = if number == 0 { String::new() } else { format!(".{number}") };
        assert_eq!(drive[0], format!("TargetName={}{suffix}", server.target_name()));
        assert_eq!(
            drive[1..],
            [0, 1].map(|port| format!("TargetAddress={},{}", server.portal(port), port + 1))
        );
    }
    drop(server);
    for (given, a, b) in [
        ("shelf.example:860", "shelf.example:860", "shelf.example:861"),
        ("[2001:db8::1]:5", "[2001:db8::1]:5", "[2001:db8::1]:6"),
    ] {
        let server =
            dir.serve(&format!("disk.sassd --iscsi 127.0.0.1:0 --iscsi-advertise {given}"));
        assert_eq!(
            send_targets(&server, "")[1..],
            [format!("TargetAddress={a},1"), format!("TargetAddress={b},2")]
        );
    }
}

#[test]
fn a_login_goes_through_its_stages_and_its_text_may_be_continued() {
    let server = serve_iscsi("");
    let mut session = Session::connect(&server.portal(1));
    let start =
        session.new_request(0x43, 0x40).with_data(b"AuthMethod=CHAP,None\0InitiatorName=iqn.2026-");
    assert_eq!(session.round_trip(start).unwrap().header[1], 0x00);
    let response = session
        .login_step(0x81, &format!("12.test:a TargetName={}", server.target_name().to_uppercase()))
        .unwrap();
    assert_eq!(
        (response.header[1], response.pairs().join(" ")),
        (0x81, "TargetPortalGroupTag=2 AuthMethod=None".into())
    );
    let response = session
        .login_step(0x87, "FirstBurstLength=65536 MaxBurstLength=4096 MaxConnections=8 X-a=b")
        .unwrap();
    let answers = "MaxBurstLength=4096 FirstBurstLength=4096 MaxConnections=1 X-a=NotUnderstood MaxRecvDataSegmentLength=262144";
    assert_eq!((response.header[1], response.pairs().join(" ")), (0x87, answers.into()));
    assert!(
        response.u32_at(12) & 0xffff != 0
            && response.u32_at(32).wrapping_sub(response.u32_at(28)) == 127
    );
    assert_eq!(session.take_attentions(), [(0x29, 0x00)]);

    for (reason, response) in [(2, 2), (0, 0)] {
        let request = session.new_request(0x46, 0x80 | reason);
        assert_eq!(session.round_trip(request).unwrap().header[..3], [0x26, 0x80, response]);
    }
    assert_eq!(server.status()["nexuses"][3]["attached"], false);
    assert!(session.receive().is_none() && server.log().is_empty());
}

#[test]
fn an_invalid_login_gets_its_status_code_and_the_connection_closes() {
    let server = serve_iscsi("");
    let valid_keys = format!("InitiatorName=iqn.a TargetName={}", server.target_name());
    for (flags, (at, byte), keys, status) in [
        (0x87, (2, 0), "InitiatorName=iqn.a TargetName=iqn.none", 0x0203),
        (0x87, (2, 0), "InitiatorName=iqn.a", 0x0207),
        (0x87, (2, 0), "SessionType=Discovery", 0x0207),
        (0x87, (2, 0), "InitiatorName=iqn.a SessionType=Other", 0x0209),
        (0x87, (2, 0), "InitiatorName=iqn.\x1b[2J SessionType=Discovery", 0x0200),
        (0x87, (2, 0), "InitiatorName", 0x0200),
        (0x81, (2, 0), "InitiatorName=iqn.a SessionType=Discovery AuthMethod=CHAP", 0x0201),
        (0x87, (3, 1), &valid_keys, 0x0205),
        (0x87, (15, 1), &valid_keys, 0x020a),
        (0x84, (2, 0), &valid_keys, 0x0200),
        (0x8f, (2, 0), &valid_keys, 0x0200),
    ] {
        let mut session = Session::connect(&server.portal(0));
        let mut request = session.new_request(0x43, flags).with_text(keys);
        request.header[at] = byte;
        assert_eq!(session.round_trip(request).unwrap().login_status(), status, "{keys}");
        assert!(session.receive().is_none());
    }
}

#[test]
fn a_non_loopback_address_needs_chap_and_no_error_shows_a_secret() {
    let dir = TestDir::with_drive("");
    assert!(dir.serve("disk.sassd").status()["iscsi"].is_null());
    // Each of these is refused before anything listens.
    for address in ["0.0.0.0:3260", "[::]:3260", "192.0.2.1"] {
        dir.assert_fails(
            1,
            &format!("serve disk.sassd --dir shelf --iscsi {address}"),
            "--iscsi-allow-unauthenticated",
        );
    }
    dir.assert_fails(
        1,
        "serve disk.sassd --dir shelf --iscsi 127.0.0.1:65535",
        "the next TCP port",
    );
    for (text, mode, words) in [
        (SECRETS, 0o644, "chmod 600"),
        ("\ninitiator alice hush", 0o600, "line 2: a secret must be at least 12"),
        ("hush-hush-hush-hush", 0o600, "line 1: expected"),
        ("initiator a hush-hush-hush\ntarget b hush-hush-hush", 0o600, "an initiator's secret"),
        ("target b hush-hush-hush", 0o600, "lists no initiator"),
    ] {
        write_secrets(&dir, text, mode);
        let arguments = "serve disk.sassd --dir shelf --iscsi 127.0.0.1:0 --iscsi-secrets secrets";
        dir.assert_fails(1, arguments, words);
        assert!(!String::from_utf8_lossy(&dir.run(arguments).stderr).contains("hush"));
    }
}

#[test]
fn one_way_and_mutual_chap_work_with_libiscsi_and_cannot_be_skipped() {
    let dir = TestDir::with_drive("");
    write_secrets(&dir, SECRETS, 0o600);
    let mut command =
        dir.command("serve disk.sassd --dir shelf --iscsi 127.0.0.1:0 --iscsi-secrets secrets");
    command.env("RUST_LOG", "trace");
    let server = dir.start_server(command);
    for (initiator_secret, target_secret, logs_in) in [
        (Some(("alice", "first-long-secret")), None, true),
        (Some(("alice", "first-long-secret")), Some(("drive", "second-long-secret")), true),
        (Some(("alice", "first-long-secret")), Some(("drive", "another-long-secret")), false),
        (Some(("alice", "second-long-secret")), None, false),
        (Some(("drive", "second-long-secret")), None, false),
        (None, None, false),
    ] {
        let mut inquiry = dir.program("iscsi-inq");
        for (prefix, (name, secret)) in ["LIBISCSI_CHAP", "LIBISCSI_CHAP_TARGET"]
            .into_iter()
            .zip([initiator_secret, target_secret].into_iter().flatten())
        {
            inquiry
                .env(format!("{prefix}_USERNAME"), name)
                .env(format!("{prefix}_PASSWORD"), secret);
        }
        let output = inquiry
            .arg(format!("iscsi://{}/{}/0", server.portal(0), server.target_name()))
            .output()
            .unwrap();
        assert_eq!(
            String::from_utf8_lossy(&output.stdout).contains("HUSSL"),
            logs_in,
            "{initiator_secret:?} {target_secret:?}"
        );
    }
    assert_eq!(Session::connect(&server.portal(0)).log_in("one", "", ""), Some(0x0201));
    let mut session = Session::connect(&server.portal(0));
    // The initiator asks to leave the security stage at each step, and then leaves it without the target's consent.
    assert_eq!(
        session
            .login_step(0x83, "InitiatorName=iqn.a SessionType=Discovery AuthMethod=CHAP")
            .unwrap()
            .header[1],
        0
    );
    assert_eq!(session.login_step(0x83, "CHAP_A=7,5").unwrap().header[1], 0);
    assert_ne!(session.login_step(0x87, "").unwrap().login_status(), 0);
    assert!(!server.log().contains("long-secret") && !server.ctl("status").contains("long-secret"));
}
