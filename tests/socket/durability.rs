//! When a write is on the host machine's disk, and how many syncs that takes.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::cdb::{SYNCHRONIZE_CACHE, block10};
use crate::support::request::Request;
use crate::support::server::{Lab, SASSD, Server};

const TRACE_SYNCS: &str = "--follow-forks --seccomp-bpf --output=syncs --trace=fsync,fdatasync,sync_file_range,syncfs,sync";

/// A server that runs under strace, which lists its syncs in the file `syncs`.
struct Traced(Server);

impl Traced {
    fn serve(lab: &Lab, strace_options: &str, options: &str) -> Self {
        let mut strace = lab.program("strace");
        strace.args(format!("{TRACE_SYNCS} {strace_options}").split_whitespace()).arg(SASSD);
        strace.args(format!("serve disk.sassd --dir shelf {options}").split_whitespace());
        Self(lab.adopt(strace))
    }
}

impl Drop for Traced {
    /// Killing strace would leave the server running.
    fn drop(&mut self) {
        let strace = self.0.process.0.id();
        let children = fs::read_to_string(format!("/proc/{strace}/task/{strace}/children"));
        for child in children.unwrap_or_default().split_whitespace() {
            let _ = kill_process(Pid::from_raw(child.parse().unwrap()).unwrap(), Signal::KILL);
        }
    }
}

fn count_syncs(lab: &Lab) -> usize {
    fs::read_to_string(lab.path("syncs")).unwrap().matches("sync(").count()
}

#[test]
fn no_sync_and_ephemeral_never_sync() {
    for (option, syncs) in [("--no-sync", false), ("--ephemeral", false), ("", true)] {
        let lab = Lab::with_drive("--personality standard");
        let Traced(server) = &mut Traced::serve(&lab, "", option);
        let mut host = server.host("host0-a");
        host.write(0, &[1; 512]).good();
        server.ctl("snapshot create old");
        host.execute(Request::send(&block10(0x2a, 0x08, 1, 1), &[2; 512])).good();
        host.execute(Request::new(&SYNCHRONIZE_CACHE)).good();
        server.ctl("stop");
        assert!(server.process.wait().success());
        assert_eq!(count_syncs(&lab) > 0, syncs, "{option}");
    }
    let lab = Lab::new();
    let create = ["create", "disk.sassd", "--no-sync"];
    let mut strace = lab.program("strace");
    assert!(
        strace.args(TRACE_SYNCS.split(' ')).arg(SASSD).args(create).status().unwrap().success()
    );
    assert_eq!(count_syncs(&lab), 0);
}

#[test]
fn with_no_sync_a_killed_server_still_loses_no_completed_write() {
    let lab = Lab::with_drive("--personality standard");
    let server = lab.serve("disk.sassd --no-sync");
    let mut host = server.host("host0-a");
    host.write(0, &[1; 1024]).good();
    server.ctl("snapshot create old");
    host.write(1, &[2; 512]).good();
    drop(server);
    let found = lab.serve("disk.sassd").host("host0-a").read(0, 2).good();
    assert_eq!(found, [[1; 512], [2; 512]].concat());
}
