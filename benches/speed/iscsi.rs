//! Compares sassd's iSCSI target with tgt. The same initiator drives both.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Instant;

use crate::load::{Workload, fill, fill_file};
use crate::report::{SAMPLE_TIME, measure_interleaved, met_or_missed, print_heading};
use crate::support::cdb::{SYNCHRONIZE_CACHE, block10};
use crate::support::iscsi::{Session, USUAL_KEYS};
use crate::support::server::{Process, TestDir, wait_until};

const TGT_NAME: &str = "iqn.2026-12.test:tgt";
/// Each workload with the rate that sassd should reach, as a multiple of tgt's rate.
const WORKLOADS: [(Workload, f64); 8] = [
    (Workload::reads(4, 1), 1.0),
    (Workload::reads(4, 32), 1.5),
    (Workload::writes(4, 1), 1.0),
    (Workload::writes(4, 32), 1.0),
    (Workload::reads(64, 8), 1.0),
    (Workload::writes(64, 8), 1.0),
    (Workload::reads(1024, 4), 1.0),
    (Workload::writes(1024, 4), 1.0),
];

/// Runs `workload` for one sample, and returns the commands per second.
fn measure_rate(workload: Workload, session: &mut Session) -> f64 {
    let (mut commands, data) = (workload.commands(), vec![0x5a; workload.len]);
    let mut start_one = |session: &mut Session| {
        let (writes, offset) = commands();
        let cdb = block10(
            if writes { 0x2a } else { 0x28 },
            0,
            (offset / 512).try_into().unwrap(),
            (workload.len / 512).try_into().unwrap(),
        );
        if writes { session.start(&cdb, &data, 0) } else { session.start(&cdb, &[], workload.len) }
    };
    let (start, mut done) = (Instant::now(), 0);
    (0..workload.depth).for_each(|_| _ = start_one(session));
    while start.elapsed() < SAMPLE_TIME {
        session.finish_any().expect_good();
        start_one(session);
        done += 1;
    }
    (0..workload.depth).for_each(|_| drop(session.finish_any().expect_good()));
    f64::from(done + u32::from(workload.depth)) / start.elapsed().as_secs_f64()
}

/// Starts tgt on the loopback, with `peer.raw` as LUN 1.
fn start_tgt(dir: &TestDir) -> (Process, Session) {
    let root = std::env::var("TGT").expect("TGT names where tgt is unpacked");
    let command = |program: &str, arguments: &str| {
        let mut command = dir.program(&format!("{root}/usr/sbin/{program}"));
        command
            .env("LD_LIBRARY_PATH", format!("{root}/usr/lib/x86_64-linux-gnu"))
            .env("TGT_IPC_SOCKET", dir.path("tgt"));
        command.args(arguments.split(' ')).stdout(Stdio::null()).stderr(Stdio::null());
        command
    };
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let tgt = Process(
        crate::pin_to_back_end_core(command("tgtd", &format!("-f --iscsi portal={address}")))
            .spawn()
            .unwrap(),
    );
    wait_until("tgt", || TcpStream::connect(&address).is_ok());
    // tgt's defaults are slow, so give it the session parameters that sassd negotiates.
    let params = USUAL_KEYS
        .split(' ')
        .chain(["MaxXmitDataSegmentLength=262144"])
        .map(|pair| format!("--mode target --op update --name {}", pair.replace('=', " --value ")));
    let setup = [
        format!("--mode target --op new --targetname {TGT_NAME}"),
        "--mode logicalunit --op new --lun 1 --backing-store peer.raw".into(),
        "--mode target --op bind --initiator-address ALL".into(),
    ];
    for arguments in setup.into_iter().chain(params) {
        wait_until(&arguments, || {
            command("tgtadm", &format!("--lld iscsi --tid 1 {arguments}"))
                .status()
                .unwrap()
                .success()
        });
    }
    let mut session = Session::connect(&address);
    assert_eq!(session.log_in("bench", TGT_NAME, USUAL_KEYS), Some(0));
    session.lun = 1;
    session.take_attentions();
    (tgt, session)
}

pub fn compare() {
    let (dir, span) = (TestDir::new(), WORKLOADS[0].0.span);
    dir.run_ok("create disk.sassd");
    let server = crate::serve(&dir, "--iscsi 127.0.0.1:0");
    fill(&mut server.initiator("host0-a"), span);
    fill_file(&File::create_new(dir.path("peer.raw")).unwrap(), span);
    let (_tgt, tgt_session) = start_tgt(&dir);
    let mut sessions = [server.session("bench", 0, USUAL_KEYS), tgt_session];
    sessions[0].execute(&SYNCHRONIZE_CACHE, &[], 0).expect_good();
    print_heading(
        "Thousands of commands a second, over iSCSI",
        &["work", "sassd", "tgt", "× tgt", "target"],
    );
    for (workload, target) in WORKLOADS {
        let [sassd, tgt] =
            measure_interleaved(|index| measure_rate(workload, &mut sessions[index]));
        let ratio = sassd.ratio_to(&tgt);
        println!(
            "| {} | {sassd} | {tgt} | {ratio:.2} | {target}: {} |",
            workload.name(),
            met_or_missed(ratio >= target)
        );
    }
}
