//! `make soak`: 64 nexuses on sockets and 16 over iSCSI with verified I/O, among resets, port flaps,
//! snapshots, reconnections, and connections that are cut in the middle of a PDU.
//! It fails on a wrong byte, a stuck command, or growth in memory, threads or descriptors.

#[path = "../tests/support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::json;

use support::cdb::{block10, random_bytes};
use support::initiator::Initiator;
use support::iscsi::Session;
use support::request::{ABORTED, BAD_TARGET, RESET, Reply, Request};
use support::server::{Server, TestDir};

/// Each nexus has this many places of its own, each of 64 KiB.
const PLACES: usize = 16;
const BLOCKS: u16 = 128;
const IN_FLIGHT: usize = 3;
const SOCKETS: u32 = 64;
const SESSIONS: u32 = 16;

#[derive(Default)]
struct Tally {
    verified: AtomicU64,
    written: AtomicU64,
    interrupted: AtomicU64,
    connections: AtomicU64,
    done: AtomicBool,
}

fn contents(seed: u64) -> Vec<u8> {
    let len = usize::from(BLOCKS) * 512;
    if seed == 0 { vec![0; len] } else { random_bytes(seed, len) }
}

/// Whether a command failed in a way that the disturbances explain.
fn was_interrupted(reply: &Reply) -> bool {
    [ABORTED, BAD_TARGET, RESET].contains(&reply.code)
        || reply.status == 0x28
        || reply.sense_code().is_some_and(|(key, ..)| key == 0x6)
}

/// How a command has ended.
enum End {
    Good(Vec<u8>),
    Interrupted,
}

/// A nexus's connection, on either transport.
enum Link {
    Socket(Box<Initiator>),
    Portal(Box<Session>),
}

impl Link {
    fn open(server: &Server, number: u32) -> Option<Self> {
        let (host_number, port) = (number / 2, number as usize % 2);
        if number < SOCKETS {
            let socket = server.socket(&format!("host{host_number}-{}", ["a", "b"][port]));
            return Some(Self::Socket(Initiator::connect(&socket).into()));
        }
        let mut session = Session::connect(&server.portal(port));
        // With its one ISID, a login waits for the commands of the last session.
        session.isid = number;
        let keys = ["InitialR2T=No FirstBurstLength=8192", "ImmediateData=No MaxBurstLength=16384"]
            [host_number as usize % 2];
        assert_eq!(session.log_in(&format!("soak{host_number}"), &server.target_name(), keys)?, 0);
        Some(Self::Portal(session.into()))
    }

    /// Sends the commands together. If a connection ends, so do they.
    fn exchange(&mut self, requests: Vec<Request>) -> Option<Vec<End>> {
        match self {
            Self::Socket(initiator) => {
                let in_flight =
                    Vec::from_iter(requests.into_iter().map(|request| initiator.start(request)));
                let replies = in_flight.into_iter().map(|pending| initiator.finish(pending));
                Some(
                    replies
                        .map(|reply| {
                            if was_interrupted(&reply) {
                                End::Interrupted
                            } else {
                                End::Good(reply.expect_good())
                            }
                        })
                        .collect(),
                )
            }
            Self::Portal(session) => {
                let tags = Vec::from_iter(
                    requests.iter().map(|it| session.start(&it.cdb, &it.data_out, it.data_in)),
                );
                // A reset on the other port ends a command without a word, as on any target.
                session.flush();
                let end = |tag| {
                    let outcome = session.finish_within(tag, Duration::from_secs(2))?;
                    let is_interrupted = [0x08, 0x28].contains(&outcome.status())
                        || outcome.sense_code().is_some_and(|(key, ..)| key == 0x6);
                    Some(if is_interrupted {
                        End::Interrupted
                    } else {
                        End::Good(outcome.expect_good())
                    })
                };
                tags.into_iter().map(end).collect()
            }
        }
    }

    /// Goes with the commands in flight.
    fn abandon(self, requests: Vec<Request>, random: &mut Rng) {
        match self {
            Self::Socket(mut initiator) => {
                requests.into_iter().for_each(|request| drop(initiator.start(request)))
            }
            Self::Portal(mut session) => {
                requests.iter().for_each(|it| _ = session.start(&it.cdb, &it.data_out, it.data_in));
                session.send_prefix_and_close(random);
            }
        }
    }
}

fn work(server: &Server, number: u32, tally: &Tally) {
    let mut random = Rng::with_seed(number.into());
    // What each place may hold: its last answered write, and any since that were interrupted.
    let mut places = vec![vec![0]; PLACES];
    while !tally.done.load(Relaxed) {
        let Some(mut link) = Link::open(server, number) else {
            std::thread::sleep(Duration::from_millis(20));
            continue;
        };
        tally.connections.fetch_add(1, Relaxed);
        for rounds_left in (0..random.u32(1..500)).rev() {
            let first = random.usize(..=PLACES - IN_FLIGHT);
            let plan = |place: usize| {
                let lba = (number * u32::try_from(PLACES).unwrap() + u32::try_from(place).unwrap())
                    * u32::from(BLOCKS);
                let (seed, fua) =
                    (random.bool().then(|| random.u64(1..)), u8::from(random.u8(..) == 0) << 3);
                places[place].extend(seed);
                let write = |seed| Request::send(&block10(0x2a, fua, lba, BLOCKS), &contents(seed));
                ((place, seed), seed.map_or(Request::read(lba, BLOCKS), write))
            };
            let (planned, requests): (Vec<_>, Vec<_>) =
                (first..first + IN_FLIGHT).map(plan).unzip();
            if rounds_left == 0 || tally.done.load(Relaxed) {
                link.abandon(requests, &mut random);
                break;
            }
            let Some(ends) = link.exchange(requests) else { break };
            for ((place, seed), end) in planned.into_iter().zip(ends) {
                let counter = match (end, seed) {
                    (End::Interrupted, _) => {
                        std::thread::sleep(Duration::from_millis(5));
                        &tally.interrupted
                    }
                    (End::Good(_), Some(seed)) => {
                        places[place] = vec![seed];
                        &tally.written
                    }
                    (End::Good(data), None) => {
                        places[place].retain(|&seed| contents(seed) == data);
                        assert_eq!(places[place].len(), 1, "nexus {number} reads wrong bytes");
                        &tally.verified
                    }
                };
                counter.fetch_add(1, Relaxed);
            }
        }
    }
}

fn disturb(server: &Server, random: &mut Rng) {
    let ask = |request: serde_json::Value| {
        let answer = server.control_request(&request.to_string()).unwrap();
        assert_eq!(answer["ok"], true, "{request}: {answer}");
    };
    let port = random.choice(["a", "b"]);
    match random.u8(..8) {
        0 => ask(json!({ "command": "port", "port": port, "action": "reset" })),
        1 => ask(json!({ "command": "power", "action": "cycle" })),
        2 | 3 => {
            let name = random.u8(..4).to_string();
            server.control_request(
                &json!({ "command": "snapshot-delete", "name": name }).to_string(),
            );
            ask(json!({ "command": "snapshot-create", "name": name }));
        }
        _ => {
            let host_number = random.bool().then(|| random.u8(..32));
            ask(json!({ "command": "port", "port": port, "action": "down", "host": host_number }));
            std::thread::sleep(Duration::from_millis(random.u64(..200)));
            ask(json!({ "command": "port", "port": port, "action": "up", "host": host_number }));
        }
    }
    std::thread::sleep(Duration::from_millis(random.u64(..400)));
}

/// Runs the load for a time. Returns the KiB of memory, the threads and the descriptors after it.
fn phase(dir: &TestDir, server: &Server, time: Duration) -> (u64, (u64, usize)) {
    let (tally, start, mut random, mut events) = (Tally::default(), Instant::now(), Rng::new(), 0);
    server.ctl("snapshot revert empty");
    std::thread::scope(|scope| {
        let tally = &tally;
        let workers: Vec<_> = (0..SOCKETS + SESSIONS)
            .map(|number| scope.spawn(move || work(server, number, tally)))
            .collect();
        while start.elapsed() < time && !workers.iter().any(|worker| worker.is_finished()) {
            disturb(server, &mut random);
            events += 1;
        }
        tally.done.store(true, Relaxed);
    });
    std::thread::sleep(Duration::from_secs(2));
    let use_of_host =
        (server.process.proc_status("RssAnon"), server.process.threads_and_descriptors());
    let Tally { verified, written, interrupted, connections, .. } = tally;
    println!(
        "{verified:?} reads verified, {written:?} writes, {interrupted:?} interrupted, \
         {connections:?} connections, {events} disturbances; then {} KiB, {:?} threads and \
         descriptors, an image of {} MiB",
        use_of_host.0,
        use_of_host.1,
        dir.disk_usage("disk.sassd") >> 20,
    );
    use_of_host
}

fn main() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let seconds = std::env::var("DURATION").map_or(600, |text| text.parse().unwrap());

    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --capacity 128M");
    dir.run_ok("snapshot create disk.sassd empty");
    let server = dir.serve("disk.sassd --hosts 32 --iscsi 127.0.0.1:0");
    let phases = [(); 5].map(|()| phase(&dir, &server, Duration::from_secs(seconds) / 5));
    // The first phase brings the allocator's arenas to their working size.
    let (settled, last) = (phases[1], phases[4]);
    assert!(last.0 <= settled.0 * 5 / 4 + 1024 && last.1 == settled.1, "the server has grown");
    server.stop().run_ok("check disk.sassd");
}
