//! `sassd top`, on a pseudo-terminal from script(1).

use std::io::Write;
use std::process::Stdio;

use crate::support::server::{Process, SASSD, Server, wait_until};

#[test]
fn top_shows_activity_reports_a_stopped_server_and_restores_the_terminal() {
    let server = Server::new("");
    let (dir, mut initiator) = (server.dir.clone(), server.initiator("host1-b"));
    let shell = format!(
        "stty rows 24 cols 80; stty -g >before; tty >tty; '{SASSD}' top --dir shelf; echo $? >status; stty -g >after"
    );
    let mut command = dir.program("script");
    let mut top = Process(
        command
            .args(["-qfc", &shell, "screen"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let read = |name| {
        String::from_utf8_lossy(&std::fs::read(dir.path(name)).unwrap_or_default()).into_owned()
    };
    let wait_for_text = |word: &str| wait_until(word, || read("screen").contains(word));
    ["HUSSL4040BSS600,", "host1", "reservation", "worn,"].into_iter().for_each(wait_for_text);

    server.ctl("fault add --class read --sense 3/11/00");
    initiator.read(77, 1).expect_sense(3, 0x11, 0);
    ["--sense", "77:", "unrecovered"].into_iter().for_each(wait_for_text);
    // Column 80 falls inside the probability.
    server.ctl(
        "fault add --host 1 --port b --class write --lba 10+8 --probability 0.25 --transport-error",
    );
    ["0.25", "--transport-error"].into_iter().for_each(wait_for_text);
    for size in ["rows 2 cols 5", "rows 50 cols 200"] {
        let before = read("screen").len();
        assert!(
            dir.program("sh")
                .args(["-c", &format!("stty {size} <$(cat tty)")])
                .status()
                .unwrap()
                .success()
        );
        wait_until(size, || read("screen")[before..].contains("\x1b[2J"));
    }
    server.stop();
    wait_for_text("gone.");
    top.0.stdin.as_mut().unwrap().write_all(b"q").unwrap();
    top.wait();
    assert!(read("screen").contains("\x1b[?1049l") && read("status") == "0\n");
    assert_eq!(read("after"), read("before"));
    dir.assert_fails(1, "top --dir shelf", "no server listens");
}

#[test]
fn commands_are_timed_only_while_a_client_polls_the_activity() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let activity = || {
        server.control_request(r#"{"command":"activity"}"#).unwrap()["result"]["drives"][0].take()
    };
    server.ctl("fault add --class read --delay 20ms");
    initiator.read(0, 1).expect_good();
    assert_eq!(
        (activity()["timed_commands"].take(), activity()["errors"][0]["command"].take()),
        (0.into(), "TEST UNIT READY".into())
    );
    initiator.read(0, 1).expect_good();
    let seen = activity();
    assert!(
        seen["timed_commands"] == 1 && seen["longest_latency_us"].as_f64() >= Some(20_000.0),
        "{seen}"
    );
    server.dir.assert_fails(1, "top --dir shelf", "needs a terminal");
}
