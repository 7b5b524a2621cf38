//! `make bench`: measures the back end through its sockets, without a VM, and prints the tables of
//! docs/performance.md. Command-line arguments select parts by name.

#[path = "../../tests/support/mod.rs"]
mod support;

mod iscsi;
mod load;
mod peer;
mod report;
mod scale;
mod timing;

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use support::initiator::Initiator;
use support::server::{SASSD, Server, TestDir};

/// The initiator runs on the first of these cores, and the back end on the second.
static CORES: std::sync::LazyLock<[CpuSet; 2]> = std::sync::LazyLock::new(|| {
    let allowed = sched_getaffinity(None).unwrap();
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    [(); 2].map(|()| {
        let mut set = CpuSet::new();
        set.set(cores.next().expect("the benchmark needs two cores"));
        set
    })
});

fn pin_to_back_end_core(mut command: Command) -> Command {
    let core = CORES[1];
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(move || Ok(sched_setaffinity(None, &core)?)) };
    command
}

fn serve(dir: &TestDir, arguments: &str) -> Server {
    dir.start_server(pin_to_back_end_core(
        dir.command(&format!("serve disk.sassd --dir shelf {arguments}")),
    ))
}

/// Serves a 400 GB drive with `span` bytes written and flushed. Returns the server and an initiator on port A.
fn filled_drive(create_options: &str, span: u64) -> (Server, Initiator) {
    filled_drive_of_build(SASSD, create_options, span)
}

/// Like `filled_drive`, but creates and serves the drive with `program`, which is a build of sassd.
fn filled_drive_of_build(program: &str, create_options: &str, span: u64) -> (Server, Initiator) {
    let dir = TestDir::new();
    let command = |arguments: &str| {
        let mut command = dir.program(program);
        command.args(arguments.split_whitespace());
        command
    };
    assert!(
        command(&format!("create disk.sassd {create_options}")).output().unwrap().status.success()
    );
    let server =
        dir.start_server(pin_to_back_end_core(command("serve disk.sassd --dir shelf --hosts 32")));
    let mut initiator = server.initiator("host0-a");
    load::fill(&mut initiator, span);
    initiator
        .execute(support::request::Request::new(&support::cdb::SYNCHRONIZE_CACHE))
        .expect_good();
    (server, initiator)
}

fn main() {
    sched_setaffinity(None, &CORES[0]).unwrap();
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let parts: [(&str, fn()); 6] = [
        ("peer", peer::compare),
        ("before", peer::compare_builds),
        ("iscsi", iscsi::compare),
        ("scale", scale::compare),
        ("images", scale::measure_image_costs),
        ("timing", timing::compare),
    ];
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            part();
            report::report_disturbances();
        }
    }
}
