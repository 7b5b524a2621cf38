//! A guest that outlives its server.

use crate::support::initiator::{Initiator, Ticket};
use crate::support::request::{RESET, Request};
use crate::support::server::Server;

const POWER_ON: (u8, u8) = (0x29, 0x01);

/// Leaves two writes held, with later commands completed around them.
fn hold_two(server: &Server, host: &mut Initiator) -> [Ticket; 2] {
    server.ctl("fault add --lba 100+2 --hang");
    [100, 101].map(|lba| {
        let held = host.start(Request::write(lba, &[1; 512]));
        (0..3).for_each(|lba| drop(host.write(lba, &[2; 512]).good()));
        held
    })
}

#[test]
fn a_stop_gives_every_command_back_to_be_sent_again() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let held = hold_two(&server, &mut host);
    let lab = server.stop();
    assert_eq!(held.map(|ticket| host.finish(ticket).code), [RESET; 2]);
    let server = lab.serve("disk.sassd");
    host.reconnect(&server.socket("host0-a"));
    assert_eq!(host.attentions(), [POWER_ON]);
    assert_eq!(host.read(100, 1).good(), [0; 512]);
}
