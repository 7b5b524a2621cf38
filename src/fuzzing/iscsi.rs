//! Fuzzes the iSCSI target with a login followed by random PDUs.
//!
//! The headers are built as raw bytes, because any opcode is combined with the fields of any other.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::{FuzzInput, assert_state_round_trips, new_shelf};
use crate::Port;
use crate::iscsi::{ChapSecrets, IscsiConnection, NetworkEntity, serve, target_names};

const KEYS: [&str; 16] = [
    "",
    "InitialR2T=No",
    "ImmediateData=No",
    "FirstBurstLength=512",
    "MaxBurstLength=1024",
    "MaxRecvDataSegmentLength=512",
    "SessionType=Discovery",
    "SendTargets=All",
    "AuthMethod=CHAP,None",
    "CHAP_A=5",
    "CHAP_N=a",
    "CHAP_R=0x1",
    "CHAP_C=0bAA==",
    "CHAP_I=1",
    "DataDigest=CRC32C",
    "X",
];

/// Fills in the length fields of `header`, and appends the PDU to `stream`.
fn append_pdu(stream: &mut Vec<u8>, mut header: [u8; 48], ahs: &[u8], data: &[u8]) {
    header[4..8].copy_from_slice(
        &((ahs.len() / 4) << 24 | data.len()).to_be_bytes()[size_of::<usize>() - 4..],
    );
    stream.extend([&header, ahs, data].concat());
    stream.resize(stream.len().next_multiple_of(4), 0);
}

fn random_keys(input: &mut FuzzInput) -> String {
    (0..input.byte() % 4).map(|_| format!("{}\0", input.pick(&KEYS))).collect()
}

/// Appends requests whose fields are small or plausible, because most other values close the connection at once.
fn append_requests(input: &mut FuzzInput, stream: &mut Vec<u8>) {
    let mut cmd_sn = 0u8;
    while !input.0.is_empty() && stream.len() < 100_000 {
        let mut header = [0; 48];
        // The opcode with the immediate bit, and the flags.
        header[0] =
            input.pick(&[0x01, 0x01, 0x05, 0x05, 0x41, 0x42, 0x02, 0x04, 0x40, 0x43, 0x46, 0x10]);
        header[1] =
            input.pick(&[0xa1, 0xc1, 0x80, 0x21, 0x00, 0xe1, 0x81, 0x82, 0x85, 0x87, 0x8b, 0x40]);
        // The task tag.
        header[19] = input.byte() % 4;
        // The expected transfer length, the transfer tag or the referenced task tag.
        header[20..24]
            .copy_from_slice(&input.pick(&[512, 1, 2, u32::MAX, 0, 1024, 70_000]).to_be_bytes());
        // CmdSN, which only non-immediate requests other than Data-Out advance.
        header[27] = cmd_sn.wrapping_add(input.pick(&[0, 0, 0, 1, 200]));
        cmd_sn = cmd_sn.wrapping_add((header[0] < 5).into());
        // The CDB of a command. The same bytes are RefCmdSN, DataSN and the buffer offset in other PDUs.
        (header[32], header[35], header[42]) = (
            input.pick(&[0x2a, 0x28, 0, 0x12, 0x53, 0x7f, 0x5f]),
            input.byte(),
            input.pick(&[0, 2]),
        );
        (header[39], header[40]) = (input.pick(&[0, 0, 1]), input.pick(&[0, 1, 2]));
        let ahs = input.pick(&[&[][..], &[], &[0, 5, 2, 0, 0, 0, 2, 0], &[0, 17, 1, 0], &[0; 4]]);
        let data = match input.pick(&[0, 512, 1, 1024, 3]) {
            1 => random_keys(input).into_bytes(),
            len => vec![1; len],
        };
        append_pdu(stream, header, ahs, &data);
    }
}

pub fn iscsi(bytes: &[u8]) {
    let mut input = FuzzInput(bytes);
    // `style` chooses the first login stage, whether the target requires CHAP, and whether raw bytes follow the
    // login.
    let (shelf, style) = (new_shelf(input.byte()), input.byte());
    let mut secrets = ChapSecrets::default();
    secrets.add("initiator a twelve-letters").unwrap();
    let sessions = crate::iscsi::SessionOptions {
        strict_isid: false,
        timeout: std::time::Duration::from_secs(60),
    };
    let network =
        NetworkEntity::new(shelf.clone(), (style >= 0xe0).then_some(secrets), None, sessions);
    let (mut stream, mut login) = (Vec::new(), [0; 48]);
    // An immediate Login Request that leaves either the security stage or the operational stage.
    (login[0], login[1]) = (0x43, if style >= 0xc0 { 0x81 } else { 0x87 });
    let text = format!(
        "InitiatorName=iqn.a\0TargetName={}\0{}",
        target_names(&shelf)[0].1,
        random_keys(&mut input)
    );
    append_pdu(&mut stream, login, &[], text.as_bytes());
    if style % 8 == 7 {
        stream.extend(input.bytes(100_000))
    } else {
        append_requests(&mut input, &mut stream)
    }

    let (mut initiator_socket, target_socket) = UnixStream::pair().unwrap();
    let mut replies = initiator_socket.try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut replies, &mut std::io::sink()));
        scope.spawn(move || {
            initiator_socket
                .write_all(&stream)
                .and_then(|()| initiator_socket.shutdown(Shutdown::Write))
        });
        let connection = Arc::new(IscsiConnection::new(target_socket.into()).unwrap());
        serve(&network, Port::A, ([127, 0, 0, 1], 3260).into(), &connection, || ());
        connection.shut_down();
    });
    assert_state_round_trips(&shelf.drive(0).unwrap());
}
