//! The SES enclosure of a server, as drives are added and removed, and its fault rules and trace.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::cdb::{TEST_UNIT_READY, hex};
use crate::support::initiator::{CONTROL_QUEUE, Initiator, PendingChain, TIMEOUT};
use crate::support::iscsi::{Session, USUAL_KEYS};
use crate::support::request::{self, Request};
use crate::support::server::{Server, TestDir, wait_until};

/// Returns one element of the enclosure, such as a slot or a fan, from the JSON of `ctl status`.
fn part(server: &Server, kind: &str, index: u8) -> Value {
    let parts = server.dir.run_json("ctl --dir shelf status")["enclosure"]["parts"].take();
    parts
        .as_array()
        .unwrap()
        .iter()
        .find(|part| part["part"] == kind && part["index"] == index)
        .unwrap()
        .clone()
}

#[test]
fn the_slots_follow_the_drives_and_added_slots_raise_a_unit_attention() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure --iscsi 127.0.0.1:0");
    let wwn = server.dir.run_json("ctl --dir shelf status")["enclosure"]["wwn"].take();
    let mut session = Session::connect(&server.portal(1));
    assert_eq!(
        session.log_in(
            "host",
            &format!("iqn.2026-12.test.sassd:{}", wwn.as_str().unwrap()),
            USUAL_KEYS
        ),
        Some(0)
    );
    assert_eq!(session.take_attentions(), [(0x29, 0x00)]);
    assert_eq!(part(&server, "slot", 0)["addresses"][1], server.status()["ports"][1]["address"]);

    server.dir.run_ok("create more.sassd --capacity 1M");
    server.ctl("enclosure slot 1 off");
    assert_eq!(server.ctl("drive add more.sassd"), "1\n");
    assert_eq!(part(&server, "slot", 1)["status"], "not-available");
    server.ctl("--drive 1 drive remove");
    assert_eq!(part(&server, "slot", 1)["status"], "not-installed");
    session.execute(&TEST_UNIT_READY, &[], 0).expect_good();

    server.ctl("--drive 254 drive add more.sassd");
    assert_eq!(session.take_attentions(), [(0x3f, 0x00)]);
    let configuration = session.execute(&hex("1c 01 01 1000 00"), &[], 4096).expect_good();
    assert_eq!((configuration[7], configuration[49]), (1, 255));
    assert_eq!(
        session.execute(&hex("1c 01 0a ffff 00"), &[], 0xffff).expect_good().len(),
        8 + 255 * 64
    );
    server.assert_ctl_fails(1, "--drive 255 drive add disk.sassd", "drives 0 to 254");
    server.assert_ctl_fails(1, "--drive 255 drive remove", "no drive 255");
    server.stop();
}

#[test]
fn status_shows_the_changes_from_ctl_enclosure() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure");
    for change in ["fan 1 failed", "sensor 1 -5", "slot 0 locate-on"] {
        server.ctl(&format!("enclosure {change}"));
    }
    let status = server.ctl("status");
    for words in
        ["fan 1        critical, 0 rpm, fault LED", "sensor 1     critical, -5 C", "locate LED"]
    {
        assert!(status.contains(words), "{status}");
    }
    assert_eq!(part(&server, "supply", 1)["status"], json!("ok"));
    server.assert_ctl_fails(1, "enclosure supply 2 failed", "from 0 to 1");
    server.assert_ctl_fails(2, "enclosure fan 0 broken", "expected ok");
    Server::new("").assert_ctl_fails(1, "enclosure fan 0 failed", "--enclosure");
}

/// The enclosure's virtio-scsi target number, which is also its number for `ctl --drive`.
const ENCLOSURE: u8 = 255;
const READ_STATUS_PAGE: [u8; 6] = [0x1c, 0x01, 0x02, 0x10, 0x00, 0x00];
/// An Enclosure Control page that lights the locate LED of slot 0.
const LOCATE_SLOT_0: [u8; 16] = [2, 0, 0, 12, 0, 0, 0, 0, 0, 0, 0, 0, 0x80, 0, 2, 0];
const SEND_CONTROL_PAGE: [u8; 6] = [0x1d, 0x10, 0x00, 0x00, 16, 0x00];

/// A task management function, as its virtio-scsi subtype and its iSCSI function code.
type Tmf = (u8, u8);
const ABORT_TASK: Tmf = (0, 1);
const ABORT_TASK_SET: Tmf = (1, 2);
const CLEAR_TASK_SET: Tmf = (3, 4);
const NEXUS_RESET: Tmf = (4, 11);
const LUN_RESET: Tmf = (5, 5);
const QUERY_TASK: Tmf = (6, 9);
const QUERY_TASK_SET: Tmf = (7, 10);

#[derive(Debug, PartialEq)]
enum TmfResult {
    Complete,
    /// FUNCTION SUCCEEDED: a query has found a task.
    Succeeded,
    Rejected,
}

/// The response to a command. `status` is `None` after a transport error.
struct EnclosureReply {
    status: Option<u8>,
    sense: Option<(u8, u8, u8)>,
    data: Vec<u8>,
}

/// An initiator's connection to the enclosure.
enum Client {
    /// With the commands in flight, by tag.
    Virtio(Box<Initiator>, HashMap<u32, PendingChain>),
    Iscsi(Box<Session>),
}

/// Connects the initiator with this host number to the enclosure, through port A.
type Connect = fn(&Server, u8) -> Client;
const TRANSPORTS: [Connect; 2] = [Client::virtio, Client::iscsi];

impl Client {
    fn virtio(server: &Server, host: u8) -> Self {
        let mut client =
            Self::Virtio(server.initiator(&format!("host{host}-a")).into(), HashMap::new());
        client.take_attentions();
        client
    }

    fn iscsi(server: &Server, host: u8) -> Self {
        Self::Iscsi(log_in(server, host).into())
    }

    /// Sends a command, and returns its tag.
    fn start(&mut self, cdb: &[u8], data_out: &[u8]) -> u32 {
        let data_in = if data_out.is_empty() { 4096 } else { 0 };
        match self {
            Self::Virtio(initiator, in_flight) => {
                let tag = in_flight.keys().max().map_or(1, |tag| tag + 1);
                let request = Request {
                    target: ENCLOSURE,
                    tag: Some(tag.into()),
                    data_in,
                    ..Request::send(cdb, data_out)
                };
                in_flight.insert(tag, initiator.start(request));
                tag
            }
            Self::Iscsi(session) => {
                let tag = session.start(cdb, data_out, data_in);
                session.flush();
                tag
            }
        }
    }

    fn finish(&mut self, tag: u32) -> EnclosureReply {
        match self {
            Self::Virtio(initiator, in_flight) => {
                let reply = initiator.finish(in_flight.remove(&tag).unwrap());
                assert!(
                    matches!(reply.code, request::OK | request::TRANSPORT_FAILURE),
                    "{reply:?}"
                );
                let status = (reply.code == request::OK).then_some(reply.status);
                EnclosureReply { status, sense: reply.sense_code(), data: reply.data }
            }
            Self::Iscsi(session) => {
                let result = session.finish(tag).unwrap();
                // The Response field is zero if the command has completed at the target.
                let status = (result.status_pdu.header[2] == 0).then(|| result.status());
                EnclosureReply { status, sense: result.sense_code(), data: result.data }
            }
        }
    }

    fn execute(&mut self, cdb: &[u8], data_out: &[u8]) -> EnclosureReply {
        let tag = self.start(cdb, data_out);
        self.finish(tag)
    }

    /// virtio-scsi returns an aborted command, and iSCSI sends no response for it.
    #[track_caller]
    fn assert_aborted(&mut self, tag: u32) {
        match self {
            Self::Virtio(initiator, in_flight) => {
                let code = initiator.finish(in_flight.remove(&tag).unwrap()).code;
                assert!(matches!(code, request::ABORTED | request::RESET), "{code}");
            }
            Self::Iscsi(session) => {
                assert!(session.finish_within(tag, Duration::from_millis(20)).is_none())
            }
        }
    }

    fn send_tmf(&mut self, (subtype, code): Tmf, tag: u32) -> TmfResult {
        match self {
            Self::Virtio(initiator, _) => {
                match initiator.send_tmf(ENCLOSURE, subtype, tag.into()) {
                    request::OK => TmfResult::Complete,
                    request::FUNCTION_SUCCEEDED => TmfResult::Succeeded,
                    request::FUNCTION_REJECTED => TmfResult::Rejected,
                    other => panic!("response {other}"),
                }
            }
            Self::Iscsi(session) => match session.send_tmf(code, tag) {
                Some(0) => TmfResult::Complete,
                Some(7) => TmfResult::Succeeded,
                Some(255) => TmfResult::Rejected,
                other => panic!("response {other:?}"),
            },
        }
    }

    fn take_attentions(&mut self) -> Vec<(u8, u8)> {
        let next = || self.execute(&TEST_UNIT_READY, &[]).sense;
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(10).collect()
    }
}

fn serve() -> Server {
    TestDir::with_drive("").serve("disk.sassd --enclosure --hosts 2 --iscsi 127.0.0.1:0")
}

/// Logs in to the enclosure, and clears the unit attentions.
fn log_in(server: &Server, host: u8) -> Session {
    let wwn = server.dir.run_json("ctl --dir shelf status")["enclosure"]["wwn"].take();
    let target = format!("iqn.2026-12.test.sassd:{}", wwn.as_str().unwrap());
    let mut session = Session::connect(&server.portal(0));
    assert_eq!(session.log_in(&format!("host{host}"), &target, USUAL_KEYS), Some(0));
    session.take_attentions();
    session
}

/// Runs `sassd ctl fault` on the enclosure.
fn fault(server: &Server, arguments: &str) -> String {
    server.ctl(&format!("--drive 255 fault {arguments}"))
}

/// Waits until the enclosure's newest rule has fired.
fn wait_for_hit(server: &Server) {
    wait_until("the rule to fire", || {
        let rules = server.control_request(r#"{"command":"fault-list","drive":255}"#).unwrap();
        rules["result"].as_array().unwrap().last().unwrap()["hits"] == 1
    });
}

/// Sends [`LOCATE_SLOT_0`], which a new rule hangs. Returns the command's tag.
fn start_hung_command(server: &Server, client: &mut Client) -> u32 {
    fault(server, "add --opcode 1d --hang");
    let tag = client.start(&SEND_CONTROL_PAGE, &LOCATE_SLOT_0);
    wait_for_hit(server);
    tag
}

fn is_slot_0_lit(server: &Server) -> bool {
    part(server, "slot", 0)["locate"] == true
}

fn start_trace(server: &Server) -> impl Iterator<Item = Value> + use<> {
    let mut stream = UnixStream::connect(server.socket("control")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    writeln!(stream, r#"{{"command":"trace","drive":255}}"#).unwrap();
    let mut lines = BufReader::new(stream)
        .lines()
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.next().unwrap()["ok"], true);
    lines
}

#[test]
fn each_effect_changes_the_response_of_the_enclosure() {
    for connect in TRANSPORTS {
        let server = serve();
        let mut client = connect(&server, 0);
        let page = client.execute(&READ_STATUS_PAGE, &[]).data;
        let patched = [&page[..8], &[0xab, 0xcd], &page[10..]].concat();
        for (effect, status, sense, data) in [
            ("--sense 2/35/02", Some(0x02), Some((2, 0x35, 2)), &[][..]),
            ("--sense 1/0b/01", Some(0x02), Some((1, 0x0b, 1)), &page),
            ("--status busy", Some(0x08), None, &[]),
            ("--status task-set-full", Some(0x28), None, &[]),
            ("--transport-error", None, None, &[]),
            ("--good", Some(0), None, &[]),
            ("--patch 8=abcd", Some(0), None, &patched),
            ("--truncate 6", Some(0), None, &page[..6]),
        ] {
            fault(&server, &format!("add --cdb 1c0102 --count 1 {effect}"));
            assert_eq!(client.execute(&TEST_UNIT_READY, &[]).status, Some(0));
            let reply = client.execute(&READ_STATUS_PAGE, &[]);
            assert_eq!(
                (reply.status, reply.sense, &reply.data[..]),
                (status, sense, data),
                "{effect}"
            );
            assert_eq!(client.execute(&READ_STATUS_PAGE, &[]).data, page, "{effect}");
        }
        fault(&server, "add --good");
        assert_eq!(client.execute(&SEND_CONTROL_PAGE, &LOCATE_SLOT_0).status, Some(0));
        assert_eq!(client.execute(&hex("25 00 00000000 0000 00 00"), &[]).status, Some(0));
        assert!(!is_slot_0_lit(&server));
    }
}

#[test]
fn a_held_command_runs_when_its_delay_is_over_or_its_rule_is_removed() {
    for connect in TRANSPORTS {
        let server = serve();
        let mut client = connect(&server, 0);
        fault(&server, "add --count 1 --delay 50ms");
        let start = Instant::now();
        assert_eq!(client.execute(&TEST_UNIT_READY, &[]).status, Some(0));
        assert!(start.elapsed() >= Duration::from_millis(50));

        let tag = start_hung_command(&server, &mut client);
        assert_eq!(client.execute(&TEST_UNIT_READY, &[]).status, Some(0));
        assert_eq!(client.send_tmf(QUERY_TASK, tag), TmfResult::Succeeded);
        assert_eq!(client.send_tmf(QUERY_TASK_SET, tag), TmfResult::Succeeded);
        assert!(!is_slot_0_lit(&server));
        fault(&server, "remove 2");
        assert_eq!(client.finish(tag).status, Some(0));
        assert!(is_slot_0_lit(&server));
    }
}

#[test]
fn each_function_aborts_a_held_command() {
    for connect in TRANSPORTS {
        let server = serve();
        let (mut client, mut other) = (connect(&server, 0), connect(&server, 1));
        for (function, is_from_other, attentions) in [
            (ABORT_TASK, false, &[][..]),
            (ABORT_TASK_SET, false, &[]),
            (CLEAR_TASK_SET, false, &[]),
            (CLEAR_TASK_SET, true, &[(0x2f, 0x00)]),
            (LUN_RESET, false, &[(0x29, 0x03)]),
            (LUN_RESET, true, &[(0x29, 0x03)]),
        ] {
            let tag = start_hung_command(&server, &mut client);
            // An initiator cannot abort only the commands of another initiator.
            assert_eq!(other.send_tmf(ABORT_TASK_SET, tag), TmfResult::Complete);
            assert_eq!(client.send_tmf(QUERY_TASK, tag), TmfResult::Succeeded);
            let sender = if is_from_other { &mut other } else { &mut client };
            assert_eq!(sender.send_tmf(function, tag), TmfResult::Complete);
            fault(&server, "clear");
            client.assert_aborted(tag);
            assert_eq!(client.take_attentions(), attentions, "{function:?}");
            assert!(!is_slot_0_lit(&server));
        }
    }
}

#[test]
fn a_nexus_reset_or_a_target_reset_aborts_a_held_command() {
    const TARGET_WARM_RESET: u8 = 6;
    const TARGET_COLD_RESET: u8 = 7;
    let server = serve();
    let mut client = Client::virtio(&server, 0);
    let tag = start_hung_command(&server, &mut client);
    assert_eq!(client.send_tmf(NEXUS_RESET, tag), TmfResult::Complete);
    client.assert_aborted(tag);
    assert_eq!(client.take_attentions(), [(0x29, 0x07)]);
    for code in [TARGET_WARM_RESET, TARGET_COLD_RESET] {
        fault(&server, "clear");
        let tag = start_hung_command(&server, &mut client);
        log_in(&server, 1).send_tmf(code, tag);
        client.assert_aborted(tag);
        assert_eq!(client.take_attentions(), [(0x29, 0x02)]);
    }
    fault(&server, "clear");
    assert!(!is_slot_0_lit(&server));
}

#[test]
fn a_nexus_loss_aborts_a_held_command() {
    for connect in TRANSPORTS {
        let server = serve();
        let mut client = connect(&server, 0);
        start_hung_command(&server, &mut client);
        let mut trace = start_trace(&server);
        drop(client);
        let line = trace.find(|line| line["command"] == "SEND DIAGNOSTIC").unwrap();
        assert!(line["status"] == "RESET" || line["status"] == "UNREACHABLE", "{line}");
        fault(&server, "clear");
        assert!(!is_slot_0_lit(&server));
        server.stop();
    }
}

#[test]
fn a_pause_of_the_vm_returns_held_commands_and_functions() {
    let server = serve();
    let mut client = Client::virtio(&server, 0);
    let tag = start_hung_command(&server, &mut client);
    fault(&server, "add --function lun-reset --hang");
    let Client::Virtio(initiator, _) = &mut client else { unreachable!() };
    let tmf = [[0, 0, 0, 0, LUN_RESET.0, 0, 0, 0], [1, ENCLOSURE, 0x40, 0, 0, 0, 0, 0], [0; 8]];
    let function = initiator.submit_chain(CONTROL_QUEUE, tmf.as_flattened(), 1, |len| len);
    wait_for_hit(&server);
    let bases = initiator.pause();
    initiator.resume(&bases);
    assert_eq!(initiator.collect_chain(function).unwrap().0, [request::FUNCTION_REJECTED]);
    client.assert_aborted(tag);
    fault(&server, "clear");
    assert_eq!(client.take_attentions(), []);
    assert!(!is_slot_0_lit(&server));
}

#[test]
fn a_rule_rejects_delays_or_hangs_a_function() {
    for connect in TRANSPORTS {
        let server = serve();
        let mut client = connect(&server, 0);
        let tag = start_hung_command(&server, &mut client);
        fault(&server, "add --function abort-task --count 1 --reject");
        assert_eq!(client.send_tmf(ABORT_TASK, tag), TmfResult::Rejected);
        assert_eq!(client.send_tmf(QUERY_TASK, tag), TmfResult::Succeeded);

        fault(&server, "add --function abort-task --delay 50ms");
        let start = Instant::now();
        assert_eq!(client.send_tmf(ABORT_TASK, tag), TmfResult::Complete);
        assert!(start.elapsed() >= Duration::from_millis(50));
        client.assert_aborted(tag);

        let id = fault(&server, "add --function lun-reset --hang");
        std::thread::scope(|scope| {
            let sender = scope.spawn(|| client.send_tmf(LUN_RESET, 0));
            wait_for_hit(&server);
            assert!(!sender.is_finished());
            fault(&server, &format!("remove {id}"));
            assert_eq!(sender.join().unwrap(), TmfResult::Complete);
        });
        assert_eq!(client.take_attentions(), [(0x29, 0x03)]);
    }
}

#[test]
fn only_an_executed_function_aborts_a_command_that_waits_for_its_data() {
    let server = serve();
    let mut session = log_in(&server, 0);
    fault(&server, "add --function abort-task --reject");
    for (function, response, is_aborted) in [(LUN_RESET, 0, true), (ABORT_TASK, 255, false)] {
        let command = session.command_pdu(&SEND_CONTROL_PAGE, LOCATE_SLOT_0.len(), 0);
        let r2t = session.round_trip(command).unwrap();
        let (tag, transfer_tag) = (r2t.u32_at(16), r2t.u32_at(20));
        session.track_command(tag);
        assert_eq!(session.send_tmf(function.1, tag), Some(response));
        session.take_attentions();
        session.send_data(tag, transfer_tag, 0, &LOCATE_SLOT_0);
        session.execute(&TEST_UNIT_READY, &[], 0).expect_good();
        assert_eq!(is_slot_0_lit(&server), !is_aborted);
    }
}

#[test]
fn unit_attentions_come_in_order_and_only_the_first_reset_is_reported() {
    let server = serve();
    let mut client = Client::virtio(&server, 0);
    server.dir.run_ok("create more.sassd --capacity 1M");
    server.ctl("--drive 12 drive add more.sassd");
    client.send_tmf(NEXUS_RESET, 0);
    client.send_tmf(LUN_RESET, 0);
    assert_eq!(client.take_attentions(), [(0x3f, 0x00), (0x29, 0x07)]);
}

#[test]
fn ctl_lists_and_removes_the_rules_of_the_enclosure_and_refuses_impossible_rules() {
    let server = serve();
    assert_eq!(fault(&server, "add --opcode 28 --status busy"), "1\n");
    assert!(fault(&server, "list").contains("--opcode 28 --status busy"));
    assert_eq!(server.ctl("fault list"), "");
    for (arguments, words) in [
        ("add --lba 0 --hang", "has no blocks"),
        ("add --class read --hang", "has no blocks"),
        ("add --corrupt", "has no blocks"),
        ("add --lose-write", "has no blocks"),
        ("add --opcode 28 --sense 3/11/00", "supports no command"),
        ("add --opcode 12 --cdb 1c --hang", "no command could match"),
        ("add --host 2 --hang", "no initiator 2"),
        ("add --reject", "--function"),
        ("remove 2", "no fault rule 2"),
    ] {
        server.assert_ctl_fails(1, &format!("--drive 255 fault {arguments}"), words);
    }
    fault(&server, "clear");
    assert_eq!(fault(&server, "list"), "");
    Server::new("").assert_ctl_fails(1, "--drive 255 fault list", "no drive 255");
}

#[test]
fn the_trace_of_the_enclosure_has_commands_functions_and_changes_of_state() {
    for connect in TRANSPORTS {
        let server = serve();
        let mut client = connect(&server, 0);
        let mut trace = start_trace(&server);
        client.execute(&hex("1c 01 04 1000 00"), &[]);
        client.send_tmf(ABORT_TASK_SET, 0);
        server.ctl("enclosure fan 1 failed");
        let line = trace.next().unwrap();
        assert_eq!(line["command"], "RECEIVE DIAGNOSTIC RESULTS");
        assert_eq!(
            (&line["cdb"], &line["status"]),
            (&json!("1c0104100000"), &json!("CHECK CONDITION"))
        );
        assert_eq!(trace.next().unwrap()["function"], "ABORT TASK SET");
        assert_eq!(trace.next().unwrap()["change"], "Fan 01 set to Failed");
    }
}

/// The data of an aborted command may still arrive, and the enclosure's thread then reports that command a second time.
#[test]
fn the_tag_of_an_aborted_command_can_be_reused_while_the_enclosure_is_busy() {
    let server = serve();
    let mut session = log_in(&server, 0);
    for device_off in [0x10, 0x00].repeat(20) {
        let command = session.command_pdu(&SEND_CONTROL_PAGE, LOCATE_SLOT_0.len(), 0);
        let (tag, cmd_sn) = (command.u32_at(16), command.u32_at(24));
        let transfer_tag = session.round_trip(command).unwrap().u32_at(20);

        // In one burst: ABORT TASK, a slow HEAD OF QUEUE command that switches a slot, and the aborted command's data.
        let abort = session.new_request(0x42, 0x80 | ABORT_TASK.1);
        session.queue(abort.with_u32(20, tag).with_u32(32, cmd_sn));
        let mut switch = session.command_pdu(&SEND_CONTROL_PAGE, LOCATE_SLOT_0.len(), 0);
        switch.header[1] |= 0x03;
        let switch_tag = switch.u32_at(16);
        session.queue(switch.with_data(&[&LOCATE_SLOT_0[..15], &[device_off]].concat()));
        session.send_data(tag, transfer_tag, 0, &LOCATE_SLOT_0);
        assert_eq!(session.receive().unwrap().header[..3], [0x22, 0x80, 0x00]);

        let reuse = session.command_pdu(&TEST_UNIT_READY, 0, 0).with_u32(16, tag);
        session.queue(reuse);
        session.track_command(switch_tag);
        session.track_command(tag);
        session.finish_within(tag, TIMEOUT).expect("the new command got no response").expect_good();
        session.finish(switch_tag).unwrap().expect_good();
    }
    server.stop();
}

/// SAM-5 5.6
#[test]
fn clear_task_set_notifies_an_initiator_whose_command_was_waiting_for_its_data() {
    let server = serve();
    let (mut victim, mut other) = (log_in(&server, 0), log_in(&server, 1));
    let command = victim.command_pdu(&SEND_CONTROL_PAGE, LOCATE_SLOT_0.len(), 0);
    let r2t = victim.round_trip(command).unwrap();
    assert_eq!(r2t.header[0], 0x31);
    assert_eq!(other.send_tmf(CLEAR_TASK_SET.1, 0), Some(0));
    assert_eq!(victim.take_attentions(), [(0x2f, 0x00)]);
    server.stop();
}
