//! sassd against vhost-device-scsi, the system call that both are built on, and its earlier self.

use std::fs::File;
use std::path::PathBuf;

use crate::figures::{TURN, heading, take_turns, verdict};
use crate::load::{Work, fill_file};
use crate::support::initiator::{EVENT_IDX, INDIRECT_DESC, Initiator};
use crate::support::server::{Process, SASSD, until};

/// Each with its targets: times the peer's rate, and times the bare call's.
const WORKS: [(Work, f64, f64); 6] = [
    (Work::reads(4, 1), 2.0, 0.0),
    (Work::reads(4, 32), 2.0, 0.0),
    (Work::writes(4, 1), 1.3, 0.0),
    (Work::writes(4, 32), 1.0, 0.85),
    (Work::reads(64, 8), 1.5, 0.0),
    (Work::writes(64, 8), 1.3, 0.0),
];

/// Attaches with what both back ends offer.
fn attach(socket: PathBuf) -> Initiator {
    let mut host = Initiator::negotiate(&socket, INDIRECT_DESC | EVENT_IDX, 1);
    for queue in 0..host.queues.len() {
        host.queues[queue].size = 128;
        host.start_queue(queue, 0);
    }
    host.settle();
    host
}

pub fn compare() {
    let span = WORKS[0].0.span;
    let (server, _) = crate::filled_drive("", span);
    let lab = &server.lab;
    let [bare, _] = ["bare.raw", "peer.raw"].map(|name| {
        let file = File::create_new(lab.path(name)).unwrap();
        fill_file(&file, span);
        file
    });
    let mut command = lab.program(&std::env::var("PEER").expect("PEER names vhost-device-scsi"));
    command.args(["--socket-path", "peer.sock", "peer.raw"]);
    let _peer = Process(crate::on_its_own_core(command).spawn().unwrap());
    until("the peer", || lab.path("peer.sock").exists());
    let [mut ours, mut theirs] = [server.socket("host0-b"), lab.path("peer.sock")].map(attach);
    ours.attentions();

    let columns = ["work", "sassd", "peer", "bare call", "× peer", "× bare call", "target"];
    heading("Thousands of commands a second", &columns);
    for (work, peer_target, bare_target) in WORKS {
        let [sassd, peer, call] = take_turns(|which| match which {
            0 => work.through(&mut ours, TURN),
            1 => work.through(&mut theirs, TURN),
            _ => work.bare(&bare, TURN),
        });
        let (to_peer, to_call) = (sassd.over(&peer), sassd.over(&call));
        let mut target = format!("{peer_target} × peer: {}", verdict(to_peer >= peer_target));
        if bare_target > 0.0 {
            target += &format!("; {bare_target} × bare call: {}", verdict(to_call >= bare_target));
        }
        let name = work.name();
        println!("| {name} | {sassd} | {peer} | {call} | {to_peer:.2} | {to_call:.2} | {target} |");
    }
}

/// This build against each of those that BEFORE lists, each on an image of its own making.
pub fn compare_builds() {
    let Ok(builds) = std::env::var("BEFORE") else { return };
    for other in builds.split(':') {
        let mut drives =
            [SASSD, other].map(|program| crate::filled_drive_of(program, "", WORKS[0].0.span));
        heading(
            &format!("Thousands of commands a second, against {other}"),
            &["work", "now", "before", "ratio"],
        );
        for (work, ..) in WORKS {
            let [now, before] = take_turns(|which| work.through(&mut drives[which].1, TURN));
            println!("| {} | {now} | {before} | {:.2} |", work.name(), now.over(&before));
        }
    }
}
