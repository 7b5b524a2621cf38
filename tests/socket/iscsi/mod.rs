//! The iSCSI transport, on the loopback interface.

mod broken_initiators;
mod commands;
mod initiators;
mod libiscsi;
mod login;

use crate::support::server::{Server, TestDir};

/// Serves a new 64 MiB drive over iSCSI.
fn serve_iscsi(create_options: &str) -> Server {
    TestDir::with_drive(create_options).serve("disk.sassd --iscsi 127.0.0.1:0")
}
