//! SCSI commands over iSCSI: data transfer, command numbering and task management.

use super::serve_iscsi;
use crate::support::cdb::{TEST_UNIT_READY, block10, hex, random_bytes};
use crate::support::initiator::Initiator;
use crate::support::iscsi::{NO_TAG, Pdu, Session, USUAL_KEYS};

#[test]
fn reads_and_writes_work_with_any_session_parameters_and_share_data_with_a_vm() {
    let server = serve_iscsi("");
    let mut vm = server.initiator("host0-a");
    let small = "MaxRecvDataSegmentLength=512 FirstBurstLength=1024 MaxBurstLength=5120";
    for (seed, keys) in (0..).zip([
        "",
        USUAL_KEYS,
        "ImmediateData=No",
        "ImmediateData=No InitialR2T=No",
        small,
        "HeaderDigest=CRC32C DataDigest=CRC32C InitialR2T=No",
    ]) {
        let mut session = server.session("one", 1, keys);
        for blocks in [1, 17, 2049] {
            let data = random_bytes(seed, usize::from(blocks) * 512);
            session.write(5, &data).expect_good();
            assert!(
                session.read(5, blocks).expect_good() == data
                    && vm.read(5, blocks).expect_good() == data,
                "{keys}"
            );
        }
    }
}

#[test]
fn residuals_report_underflow_and_overflow() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    let read = block10(0x28, 0, 0, 2);
    for (expected, len, residual) in [
        (1024, 1024, 0),
        (5000, 1024, 3976),
        (200, 200, -824),
        (0, 0, -1024),
        (0xffff_ffff, 1024, 0xffff_fbff),
    ] {
        let outcome = session.execute(&read, &[], expected);
        assert_eq!((outcome.residual(), outcome.expect_good().len()), (residual, len));
    }
    // With too little data, a write stores the whole blocks that it received, and any other command fails.
    let outcome = session.execute(&block10(0x2a, 0, 0, 2), &[1; 700], 0);
    assert_eq!((outcome.status(), outcome.residual()), (0, -324));
    assert_eq!(session.read(0, 2).expect_good(), [[1; 512], [0; 512]].concat());
    let outcome = session.execute(&hex("5f 00 00 00 00 00 00 00 18"), &[0; 20], 0);
    assert_eq!((outcome.sense_code(), outcome.residual()), (Some((0x5, 0x0e, 0x03)), -4));
    server.ctl("bad-block add 1");
    let outcome = session.read(0, 4);
    assert_eq!(
        (outcome.sense_code(), outcome.residual(), outcome.data),
        (Some((0x3, 0x11, 0)), 1536, vec![1; 512])
    );
}

#[test]
fn a_bidirectional_command_with_a_32_byte_cdb_works() {
    let server = serve_iscsi("--personality standard");
    let mut session = server.session("one", 0, "ImmediateData=No");
    session.write(0, &[0x0f; 512]).expect_good();
    let outcome = session.execute(
        &hex(&format!("7f 00 00000000 00 18 0007 0000 {:032x} 00000001", 0)),
        &[0x55; 600],
        700,
    );
    assert_eq!(
        (outcome.status_pdu.header[1], outcome.status_pdu.u32_at(40), outcome.residual()),
        (0x8a, 188, 88)
    );
    assert_eq!(
        (outcome.expect_good(), session.read(0, 1).expect_good()),
        (vec![0x5a; 512], vec![0x55; 512])
    );
}

#[test]
fn commands_run_in_cmdsn_order_and_only_within_the_window() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    let [first, second] = [1, 2]
        .map(|byte| session.command_pdu(&block10(0x2a, 0, 0, 1), 512, 0).with_data(&[byte; 512]));
    let outside = [first.u32_at(24).wrapping_sub(1), session.max_cmd_sn.wrapping_add(1)]
        .map(|number| first.clone().with_u32(16, 99).with_u32(24, number));
    outside.into_iter().chain([second.clone()]).for_each(|pdu| session.queue(pdu));
    assert!(session.ping());
    assert_eq!(session.round_trip(first.clone()).unwrap().u32_at(16), first.u32_at(16));
    assert_eq!(
        (session.receive().unwrap().u32_at(16), session.read(0, 1).expect_good()),
        (second.u32_at(16), vec![2; 512])
    );

    server.ctl("fault add --hang");
    (0..128).for_each(|lba| _ = session.start(&block10(0x28, 0, lba, 1), &[], 512));
    assert!(session.ping() && session.max_cmd_sn == session.cmd_sn.wrapping_sub(1));
    // A reset from another initiator aborts the commands without a response, so the target must send a NOP-In
    // to reopen the command window.
    assert_eq!(Initiator::connect(&server.socket("host0-a")).send_tmf(0, 5, 0), 0);
    assert_eq!(session.receive().unwrap().header[0], 0x20);
    assert_ne!(session.max_cmd_sn, session.cmd_sn.wrapping_sub(1));
}

#[test]
fn a_write_that_waits_for_its_data_blocks_only_overlapping_commands() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    let write = session.command_pdu(&block10(0x2a, 0, 8, 1), 512, 0);
    let r2t = session.round_trip(write).unwrap();
    let overlapping = session.start(&block10(0x28, 0, 8, 1), &[], 512);
    session.read(9, 1).expect_good();
    session.execute(&TEST_UNIT_READY, &[], 0).expect_good();
    assert!(!session.has_completed(overlapping));
    session.send_data(r2t.u32_at(16), r2t.u32_at(20), 0, &[7; 512]);
    assert_eq!(session.receive().unwrap().header[..4], [0x21, 0x80, 0, 0]);
    assert_eq!(session.finish(overlapping).unwrap().expect_good(), [7; 512]);
}

#[test]
fn damaged_or_misplaced_data_fails_its_command_and_writes_nothing() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "HeaderDigest=CRC32C DataDigest=CRC32C");
    for (number, offset, len, damage, code) in [
        (0, 0, 512, 1, [0x47, 5]),
        (1, 0, 512, 0, [0x47, 5]),
        (0, 4, 508, 0, [0x47, 5]),
        (0, 0, 516, 0, [0x0c, 0x0d]),
        (0, 0, 4, 0, [0x0c, 0x0d]),
    ] {
        let write = session.command_pdu(&block10(0x2a, 0, 0, 1), 512, 0);
        let r2t = session.round_trip(write).unwrap();
        let data = Pdu::new(0x05, 0x80, r2t.u32_at(16))
            .with_u32(20, r2t.u32_at(20))
            .with_u32(36, number)
            .with_u32(40, offset);
        let mut bytes = session.encode(data.with_data(&vec![1; len]));
        bytes[52] ^= damage;
        session.send_bytes(&bytes);
        if damage == 1 {
            assert_eq!(session.receive().unwrap().header[..3], [0x3f, 0x80, 0x02]);
        }
        assert_eq!(session.receive().unwrap().data[14..16], code);
    }
    assert_eq!(session.read(0, 1).expect_good(), [0; 512]);
    let mut bytes = session.encode(Pdu::new(0x40, 0x80, 1).with_u32(20, NO_TAG));
    bytes[30] ^= 1;
    session.send_bytes(&bytes);
    assert!(session.receive().is_none());
}

#[test]
fn each_task_management_function_has_its_effect_and_its_answer() {
    let server = serve_iscsi("--personality standard");
    // Each case has the function, its response, whether the held command survives, and the ASCQ of the unit
    // attention for this session and for the other.
    for (function, answer, survives, own, others) in [
        (1, 0, false, None, None),
        (2, 0, false, None, None),
        (3, 0, true, None, None),
        (4, 0, false, None, None),
        (5, 0, false, Some(0x03), Some(0x03)),
        (6, 0, false, Some(0x02), Some(0x03)),
        (8, 4, true, None, None),
        (9, 7, true, None, None),
        (10, 7, true, None, None),
        (12, 0, true, None, None),
        (13, 5, true, None, None),
    ] {
        let (mut session, mut other) = (server.session("one", 0, ""), server.session("two", 1, ""));
        server.ctl("fault add --class write --hang");
        let held = session.start(&block10(0x2a, 0, 0, 1), &[function; 512], 0);
        assert_eq!(session.send_tmf(function, held), Some(answer), "{function}");
        server.ctl("fault clear");
        assert_eq!(
            [session.take_attentions(), other.take_attentions()],
            [own, others].map(|code| Vec::from_iter(code.map(|code| (0x29, code))))
        );
        assert_eq!(
            (session.read(0, 1).expect_good()[0] == function, session.has_completed(held)),
            (survives, survives),
            "{function}"
        );
        assert_eq!(session.send_tmf(1, held), Some(1));
    }
    for (function, other_survives, ascq) in [(11, true, 0x07), (7, false, 0x01)] {
        let (mut session, mut other) = (server.session("one", 0, ""), server.session("two", 1, ""));
        assert_eq!(
            (session.send_tmf(function, NO_TAG), session.ping(), other.ping()),
            (Some(0), false, other_survives)
        );
        let mut next = Session::connect(&server.portal(0));
        next.isid = session.isid;
        next.log_in("one", &server.target_name(), "");
        assert_eq!(next.take_attentions()[0], (0x29, ascq));
    }
}

#[test]
fn an_abort_ends_a_write_whose_data_is_still_to_come() {
    let server = serve_iscsi("");
    let mut session = server.session("one", 0, "");
    let write = session.command_pdu(&block10(0x2a, 0, 0, 1), 512, 0);
    let r2t = session.round_trip(write).unwrap();
    assert_eq!(
        [9, 1].map(|function| session.send_tmf(function, r2t.u32_at(16))),
        [Some(7), Some(0)]
    );
    session.send_data(r2t.u32_at(16), r2t.u32_at(20), 0, &[7; 512]);
    assert_eq!(session.read(0, 1).expect_good(), [0; 512]);
}
