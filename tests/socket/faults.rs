//! `ctl fault`, `ctl bad-block` and `ctl set`.

use crate::support::cdb::{block10, hex};
use crate::support::initiator::Initiator;
use crate::support::request::*;
use crate::support::server::{Server, TestDir};

/// Reads block 0 `count` times, and returns the numbers of the reads that fail, counted from 1.
fn failed_reads(initiator: &mut Initiator, count: usize) -> Vec<usize> {
    (1..=count).filter(|_| !initiator.read(0, 1).is_good()).collect()
}

#[test]
fn a_rule_matches_on_port_host_opcode_class_and_blocks() {
    let server = Server::new("");
    let mut initiators = ["host0-a", "host0-b", "host1-a"].map(|nexus| server.initiator(nexus));
    let commands = [
        (0, Request::read(0, 8)),
        (1, Request::read(8, 8)),
        (2, Request::write(15, &[0; 512])),
        (0, Request::new(&block10(0x2f, 0, 16, 1))),
        (1, Request::new(&[0])),
    ];
    for (rule, hit) in [
        ("", "xxxxx"),
        ("--port b", ".x..x"),
        ("--host 1", "..x.."),
        ("--opcode 0x2F", "...x."),
        ("--class read", "xx..."),
        ("--class write", "..x.."),
        ("--class media", "xxxx."),
        ("--lba 0xf+2", ".xxx."),
        ("--port a --host 0 --lba 7", "x...."),
    ] {
        let id = server.ctl(&format!("fault add {rule} --status busy"));
        let mut mark = |(initiator, request): &(usize, Request)| {
            if initiators[*initiator].execute(request.clone()).status == 0x08 { 'x' } else { '.' }
        };
        assert_eq!(commands.iter().map(&mut mark).collect::<String>(), hit, "{rule}");
        let rules = server.dir.run_json("ctl --dir shelf fault list");
        assert_eq!(rules[0]["hits"], hit.matches('x').count());
        server.ctl(&format!("fault remove {id}"));
    }
}

#[test]
fn count_and_every_limit_how_often_a_rule_fires() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for (when, expected) in
        [("--count 2", &[1, 2][..]), ("--every 3", &[3, 6, 9]), ("--every 4 --count 1", &[4])]
    {
        server.ctl(&format!("fault add {when} --transport-error"));
        assert_eq!(failed_reads(&mut initiator, 10), expected, "{when}");
        server.ctl("fault clear");
    }
}

#[test]
fn the_same_seed_gives_the_same_faults() {
    let dir = TestDir::with_drive("");
    let [first, again, other] = [7, 7, 8].map(|seed| {
        let server = dir.serve(&format!("disk.sassd --seed {seed}"));
        let mut initiator = server.initiator("host0-a");
        server.ctl("fault add --probability 0.25 --status busy");
        failed_reads(&mut initiator, 1000)
    });
    assert!(first == again && first != other);
    assert!((190..310).contains(&first.len()), "{}", first.len());
}

#[test]
fn each_effect_gives_its_status_and_stores_the_expected_data() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let mut write_under = |effect: &str, byte: u8| {
        server.ctl(&format!("fault add --class write --lba 5 --count 1 {effect}"));
        let reply = initiator.write(4, &[byte; 1024]);
        let stored = initiator.read(4, 2).expect_good();
        (reply, [stored[0], stored[512], stored[513]])
    };
    let (reply, stored) = write_under("--sense 3/0c/00", 1);
    assert_eq!(
        (&reply.expect_sense(0x3, 0x0c, 0x00)[..7], stored),
        (&hex("f0 00 03 00000005")[..], [0; 3])
    );
    let (reply, stored) = write_under("--status task-set-full", 1);
    assert_eq!((reply.status, stored), (0x28, [0; 3]));
    let (reply, stored) = write_under("--transport-error", 1);
    assert_eq!((reply.code, stored), (TRANSPORT_FAILURE, [0; 3]));
    let (reply, stored) = write_under("--lose-write", 1);
    assert_eq!((reply.is_good(), stored), (true, [0; 3]));
    let (reply, stored) = write_under("--sense 1/0c/01", 2);
    assert_eq!((reply.sense_code(), stored), (Some((0x1, 0x0c, 0x01)), [2; 3]));
    let (reply, stored) = write_under("--corrupt", 4);
    assert_eq!((reply.is_good(), stored), (true, [4, 5, 4]));
}

#[test]
fn a_delay_ends_when_the_clock_advances_and_a_hang_when_its_rule_is_removed() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    server.ctl("fault add --lba 1 --delay 2h");
    let hang = server.ctl("fault add --lba 2 --hang");
    server.ctl("fault add --lba 3 --delay 5ms");
    let [delayed, hung] = [1, 2].map(|lba| initiator.start(Request::read(lba, 1)));
    initiator.read(3, 1).expect_good();
    assert!(!initiator.is_done(&delayed));
    server.ctl("clock advance 2h");
    initiator.finish(delayed).expect_good();
    assert!(!initiator.is_done(&hung));
    server.ctl(&format!("fault remove {hang}"));
    initiator.finish(hung).expect_good();
}

#[test]
fn an_invalid_rule_is_refused_with_the_reason() {
    let server = Server::new("");
    for (code, rule, words) in [
        (2, "--port a", "required"),
        (2, "--hang --corrupt", "cannot be used with"),
        (2, "--port c --hang", "invalid value 'c'"),
        (2, "--sense 3/11", "3/11"),
        (1, "--probability 1.5 --hang", "at most 1"),
        (1, "--lba 131071+2 --hang", "the last LBA is 131071"),
        (1, "--host 2 --hang", "no initiator 2"),
        (1, "--count 0 --hang", "never fire"),
        (1, "--class read --lose-write", "no command could match"),
        (1, "--opcode 00 --lba 0 --hang", "no command could match"),
    ] {
        server.assert_ctl_fails(code, &format!("fault add {rule}"), words);
    }
    server.assert_ctl_fails(1, "fault remove 1", "no fault rule 1");
    let add = || {
        server
            .control_request(r#"{"command":"fault-add","fault":{"effect":{"kind":"busy"}}}"#)
            .unwrap()
    };
    assert_eq!((0..300).take_while(|_| add()["ok"] == true).count(), 256);
    server.assert_ctl_fails(1, "fault add --hang", "the limit");
}

#[test]
fn a_bad_block_and_its_repair_both_survive_a_kill() {
    let server = Server::new("");
    server.ctl("bad-block add 10+2");
    server.assert_ctl_fails(1, "bad-block add 131072", "past the end");
    let dir = server.dir.clone();
    drop(server);

    let server = dir.serve("disk.sassd");
    let mut initiator = server.initiator("host0-a");
    let reply = initiator.read(7, 8);
    assert_eq!(reply.residual, 5 * 512);
    assert_eq!(reply.expect_sense(0x3, 0x11, 0x00)[3..7], [0, 0, 0, 10]);
    initiator.write(10, &[1; 512]).expect_good();
    drop(server);

    let server = dir.serve("disk.sassd");
    let mut initiator = server.initiator("host0-a");
    assert_eq!(initiator.read(10, 1).expect_good(), [1; 512]);
    initiator.read(11, 1).expect_sense(0x3, 0x11, 0x00);
    server.ctl("bad-block remove 11");
    initiator.read(11, 1).expect_good();
}

#[test]
fn health_is_set_and_a_drive_out_of_spares_is_read_only() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    server.ctl("set temperature=55 wear=30 reserve=80");
    let health = server.status()["health"].take();
    let found = ["temperature", "wear_percent", "reserve_percent"].map(|name| health[name].clone());
    assert_eq!(found, [55, 30, 80]);
    server.ctl("set reserve=0 capacitor=failed");
    initiator.take_attentions();
    assert!(!initiator.write(0, &[1; 512]).is_good());
    assert_eq!(initiator.read(0, 1).data, [0; 512]);
    assert_eq!(server.stop().run_json("info disk.sassd")["health"]["capacitor_failed"], true);
}
