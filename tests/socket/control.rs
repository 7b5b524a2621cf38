//! The control socket, and `sassd ctl`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::cdb::{hex, reserve_out};
use crate::support::initiator::TIMEOUT;
use crate::support::request::{BAD_TARGET, Request};
use crate::support::server::{Process, Server, TestDir, wait_until};

#[test]
fn status_shows_ports_nexuses_reservations_and_counters() {
    let server = Server::new("--serial GLANCE");
    let mut initiator = server.initiator("host1-b");
    for (cdb, list) in [reserve_out(0, 0, 0, 0xabc, 0), reserve_out(1, 5, 0xabc, 0, 0)] {
        initiator.execute(Request::send(&cdb, &list)).expect_good();
    }
    initiator.write(0, &[1; 4096]).expect_good();
    server.ctl("port a down");
    let status = server.dir.run_json("ctl --dir shelf status")["drives"][0].take();
    assert_eq!([&status["ports"][0]["link"], &status["ports"][1]["link"]], ["down", "up"]);
    assert_eq!(status["nexuses"][3]["attached"], true);
    assert_eq!(status["counters"]["bytes_written"], 4096);
    let registration = json!({ "nexus": "host1-b", "key": "0xabc", "holder": true });
    assert_eq!(status["reservations"]["registrations"], json!([registration]));
    let text = server.ctl("status");
    for word in ["GLANCE", "ready", "down", "host1-b", "0xabc", "amplification"] {
        assert!(text.contains(word), "{word} is not in {text}");
    }
}

#[test]
fn commands_fail_at_once_while_a_port_a_link_or_the_power_is_down() {
    let server = Server::new("");
    let mut initiators = ["host0-a", "host0-b", "host1-a"].map(|nexus| server.initiator(nexus));
    let mut dead =
        || initiators.each_mut().map(|initiator| initiator.test_unit_ready().code == BAD_TARGET);
    for (command, expected) in [
        ("port a down", [true, false, true]),
        ("port a up", [false; 3]),
        ("port a down --host 1", [false, false, true]),
        ("port a up --host 1", [false; 3]),
        ("power off", [true; 3]),
        ("power on", [false; 3]),
    ] {
        server.ctl(command);
        assert_eq!(dead(), expected, "{command}");
    }
}

#[test]
fn resets_and_injected_attentions_reach_the_right_nexuses() {
    let server = Server::new("");
    let mut initiators = ["host0-a", "host0-b", "host1-a"].map(|nexus| server.initiator(nexus));
    for (command, expected) in [
        ("port a reset", [Some((0x29, 0x02)), Some((0x29, 0x03)), Some((0x29, 0x02))]),
        ("power cycle", [Some((0x29, 0x01)); 3]),
        ("attention 2a/09", [Some((0x2a, 0x09)); 3]),
        ("attention 0x3f/0x0e --host 0 --port b", [None, Some((0x3f, 0x0e)), None]),
    ] {
        server.ctl(command);
        let found = initiators.each_mut().map(|initiator| initiator.take_attentions());
        assert_eq!(found, expected.map(Vec::from_iter), "{command}");
    }
}

#[test]
fn a_drive_waits_for_spinup_notify() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    server.ctl("spinup-notify off");
    initiator.execute(Request::new(&hex("1b 00 00 00 00"))).expect_good();
    initiator.execute(Request::new(&hex("1b 01 00 00 01"))).expect_good();
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x11);
    server.ctl("spinup-notify on");
    initiator.test_unit_ready().expect_good();
}

#[test]
fn clock_advance_skips_waits_with_timing_drive() {
    let server = TestDir::with_drive("").serve("disk.sassd --timing drive");
    let mut initiator = server.initiator("host0-a");
    server.ctl("clock advance 1m");
    initiator.test_unit_ready().expect_good();
    initiator.write(0, &[1; 512]).expect_good();
    initiator.execute(Request::send(&hex("04 10 00 00 00 00"), &hex("00 02 0000"))).expect_good();
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x04);
    server.ctl("clock advance 2h");
    assert_eq!(initiator.read(0, 1).expect_good(), [0; 512]);
    assert_eq!(server.status()["health"]["power_on_hours"], 2);
}

#[test]
fn a_bad_request_gets_an_error_and_disturbs_nothing() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for line in [
        "not json",
        "[]",
        "{}",
        r#"{"command":"explode"}"#,
        r#"{"command":"port","port":"c","action":"down"}"#,
        r#"{"command":"port","port":"a","action":"down","hots":1}"#,
        r#"{"command":"port","port":"a","action":"down","host":2}"#,
        r#"{"command":"power","action":"off","drive":1}"#,
        r#"{"command":"power","action":"off","drive":-1}"#,
        r#"{"command":"clock-advance","microseconds":18446744073709551615}"#,
        r#"{"command":"bad-block-add","lba":18446744073709551615,"blocks":2}"#,
        r#"{"command":"set","settings":[{"temperature":90},{"reserve":101}]}"#,
        &"[".repeat(60_000),
        &" ".repeat(70_000),
    ] {
        let answer = server.control_request(line).unwrap();
        assert!(answer["ok"] == false && answer["error"].is_string(), "{line}: {answer}");
    }
    server.assert_ctl_fails(1, "alua a standby", "--personality standard");
    server.assert_ctl_fails(1, "--drive 9 stop", "drive remove");
    server.assert_ctl_fails(2, "set colour=red", "colour");
    server.assert_ctl_fails(2, "clock advance soon", "soon");
    server.dir.assert_fails(1, "ctl --dir nowhere status", "sassd serve --dir");
    initiator.test_unit_ready().expect_good();
    assert_ne!(server.status()["health"]["temperature"], 90);
}

#[test]
fn every_request_in_the_docs_is_understood() {
    let dir = TestDir::with_drive("--personality standard");
    dir.run_ok("create spare.sassd --capacity 1M");
    let server = dir.serve("disk.sassd --hosts 2 --enclosure");
    let page = include_str!("../../docs/control.md");
    let requests: Vec<_> = page.lines().filter(|line| line.starts_with(r#"{"command""#)).collect();
    assert!(requests.len() >= 22);
    for request in requests {
        let answer = server.control_request(request).unwrap();
        assert_eq!(answer["ok"], true, "{request}: {answer}");
    }
}

#[test]
fn the_65th_control_client_is_refused() {
    let server = Server::new("");
    // A client that has just disconnected may still count against the limit, so count only clients that get an
    // answer.
    let mut clients = Vec::new();
    wait_until("64 clients", || {
        let (mut stream, mut answer) =
            (UnixStream::connect(server.socket("control")).unwrap(), String::new());
        let _ = stream.write_all(b"{\"command\":\"fault-list\"}\n");
        let _ = BufReader::new(&stream).read_line(&mut answer);
        clients.extend(answer.contains(r#""ok":true"#).then_some(stream));
        clients.len() == 64
    });
    server.assert_ctl_fails(1, "status", "64 control clients");
    drop(clients);
    wait_until("room for a client", || server.dir.run("ctl --dir shelf status").status.success());
}

/// Starts a trace on the socket, and returns its lines.
fn start_trace(server: &Server) -> impl Iterator<Item = Value> + use<> {
    let mut stream = UnixStream::connect(server.socket("control")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    writeln!(stream, r#"{{"command":"trace"}}"#).unwrap();
    let parse =
        |line: std::io::Result<String>| serde_json::from_str::<Value>(&line.unwrap()).unwrap();
    let mut lines = BufReader::new(stream).lines().map(parse);
    assert_eq!(lines.next().unwrap()["ok"], true);
    lines
}

#[test]
fn the_trace_has_commands_functions_and_changes_of_state() {
    let server = Server::new("");
    let mut initiator = server.initiator("host1-b");
    let mut lines = start_trace(&server);
    initiator.read(131_070, 8).expect_sense(0x5, 0x21, 0x00);
    initiator.send_tmf(0, 1, 0);
    server.ctl("port b down");
    let line = lines.next().unwrap();
    for (field, value) in [
        ("event", json!("command")),
        ("nexus", json!("host1-b")),
        ("command", json!("READ (10)")),
        ("cdb", json!("28000001fffe00000800")),
        ("lba", json!(131_070)),
        ("blocks", json!(8)),
        ("status", json!("CHECK CONDITION")),
    ] {
        assert_eq!(line[field], value);
    }
    assert!(line["sense"].as_str().unwrap().contains("out of range"), "{line}");
    assert!(line["time"].is_f64() && line["latency_us"].is_f64());
    assert_eq!(lines.next().unwrap()["function"], "ABORT TASK SET");
    assert!(lines.next().unwrap().to_string().contains("port b"));
}

#[test]
fn ctl_trace_prints_each_line_as_it_happens_and_ends_with_the_server() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let mut command = server.dir.command("ctl --dir shelf trace");
    let output = std::fs::File::create(server.dir.path("trace")).unwrap();
    let mut reader = Process(command.stdout(output).stderr(Stdio::null()).spawn().unwrap());
    wait_until("a line", || {
        initiator.write(16, &[0; 1024]).expect_good();
        let text = std::fs::read_to_string(server.dir.path("trace")).unwrap();
        text.contains("host0-a  WRITE (10) lba 16+2: GOOD")
    });
    let _dir = server.stop();
    assert!(reader.wait().success());
}

#[test]
fn a_slow_trace_reader_loses_lines_and_gets_their_count() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let lines = start_trace(&server);
    for _ in 0..400 {
        let in_flight: Vec<_> = (0..100).map(|_| initiator.start(Request::read(0, 0))).collect();
        in_flight.into_iter().for_each(|pending| drop(initiator.finish(pending).expect_good()));
    }
    let (mut seen, mut lost) = (0, 0);
    for line in lines {
        match line["count"].as_u64() {
            Some(count) => lost += count,
            None => seen += 1,
        }
        if seen + lost >= 40_000 {
            break;
        }
    }
    assert!(lost > 0 && seen + lost == 40_000, "{seen} seen and {lost} lost");
}

#[test]
fn finished_traces_of_an_idle_drive_leak_no_memory() {
    let server = Server::new("");
    for _ in 0..200 {
        drop(start_trace(&server));
        wait_until("the trace to end", || server.process.proc_status("Threads") <= 2);
    }
    assert!(server.process.proc_status("RssAnon") < 64 << 10);
}

#[test]
fn control_characters_in_names_are_escaped_or_refused() {
    let (dir, name) = (TestDir::new(), "a\u{1b}[2J\n\"b.sassd");
    let quoted = shlex::try_quote(name).unwrap();
    dir.run_ok(&format!("create {quoted} --capacity 1M"));
    assert_eq!(dir.run_json(&format!("info {quoted}"))["image"], name);
    assert!(!dir.run_ok(&format!("info {quoted}")).contains('\u{1b}'));
    dir.assert_fails(1, &format!("create {quoted}"), "already exists");
    let server = dir.serve(&quoted);
    assert!(!server.ctl("status").contains('\u{1b}'));
    server.assert_ctl_fails(1, &format!("snapshot create {quoted}"), "control characters");
    server.ctl(r#"snapshot create '<ü> "$(x)", \'"#);
    assert_eq!(dir.run_json("ctl --dir shelf snapshot list")[0]["name"], r#"<ü> "$(x)", \"#);
}

#[test]
fn the_directory_comes_before_or_after_the_command_or_from_the_environment() {
    let server = Server::new("");
    let dir = &server.dir;
    assert!(dir.run_ok("ctl status --dir shelf").contains("host0-a"));
    assert_eq!(dir.run_ok("ctl fault add --dir shelf --hang"), "1\n");
    for (arguments, variable) in
        [("ctl fault list", "shelf"), ("ctl fault list --dir shelf", "none")]
    {
        let output = dir.command(arguments).env("SASSD_DIR", variable).output().unwrap();
        assert!(String::from_utf8(output.stdout).unwrap().contains("--hang"), "{arguments}");
    }
    dir.assert_fails(2, "ctl status", "SASSD_DIR");
    dir.assert_fails(2, "top", "SASSD_DIR");
}

#[test]
fn a_guests_ctl_cannot_choose_another_server() {
    let server = Server::new("");
    std::fs::write(server.dir.path("request"), "4\0power\0off\0--dir\0shelf\0").unwrap();
    let request = std::fs::File::open(server.dir.path("request")).unwrap();
    let output = server.dir.command("relay own scratch").stdin(request).output().unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains("only its own server"));
    assert_eq!(server.status()["state"], "ready");
}

#[test]
fn two_drives_with_one_wwn_are_served_with_a_warning() {
    let dir = TestDir::with_drive("");
    dir.run_ok("create other.sassd --capacity 1M");
    for copy in ["copy.sassd", "later.sassd"] {
        std::fs::copy(dir.path("disk.sassd"), dir.path(copy)).unwrap();
    }
    let server = dir.serve("disk.sassd other.sassd copy.sassd");
    assert!(
        server.log().lines().count() == 1
            && server.log().contains("drives 0 and 2 have the same WWN")
    );
    let added = dir.run("ctl --dir shelf drive add later.sassd");
    assert!(added.status.success() && added.stdout == b"3\n");
    assert!(String::from_utf8(added.stderr).unwrap().contains("drives 0 and 3 have the same WWN"));
}

#[test]
fn the_duplicate_wwn_warning_covers_16_byte_names() {
    let (dir, name) = (TestDir::new(), "60014050000000010000000000000002");
    std::fs::write(dir.path("p.toml"), format!("vpd.83 = '00830014 01030010 {name}'")).unwrap();
    for image in ["a", "b"] {
        dir.run_ok(&format!("create {image} --profile p.toml --capacity 1M"));
    }
    assert!(dir.serve("a b").log().contains(&format!("have the same WWN, {name}")));
}
