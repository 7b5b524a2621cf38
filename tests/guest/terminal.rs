//! `sassd vm` on a pseudo-terminal from script(1).

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::support::server::{Process, SASSD, TestDir};
use crate::vm::make_private_cache;

#[test]
fn the_guest_follows_the_terminals_size_and_a_killed_qemu_leaves_the_terminal_usable() {
    let dir = TestDir::new();
    make_private_cache(&dir);
    let vm = format!("'{SASSD}' vm --cache cache --append nompath -- -pidfile qemu.pid");
    let shell = format!("stty rows 31 cols 97; stty -g >before; tty >tty; {vm}; stty -g >after");
    let mut script = dir.program("script");
    script.args(["-qfc", &shell, "screen"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut terminal = Process(script.spawn().unwrap());
    let read = |name| {
        String::from_utf8_lossy(&std::fs::read(dir.path(name)).unwrap_or_default()).into_owned()
    };
    let sh = |line| assert!(dir.program("sh").args(["-c", line]).status().unwrap().success());
    let mut type_until = |keys: &str, shown: &str| {
        let start = Instant::now();
        while !read("screen").contains(shown) {
            assert!(start.elapsed() < Duration::from_secs(300), "no {shown}:\n{}", read("screen"));
            terminal.0.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
            std::thread::sleep(Duration::from_millis(500));
        }
    };
    type_until("", "root@sassd");
    type_until("stty size\n", "31 97");
    sh("stty rows 42 cols 133 <$(cat tty)");
    type_until("stty size\n", "42 133");
    assert!(read("screen").contains("Ctrl-A") && !read("screen").contains("\x1b[?7l"));
    sh("kill -KILL $(cat qemu.pid)");
    terminal.wait();
    assert!(read("screen").contains("\x1b[?7h") && read("after") == read("before"));
}
