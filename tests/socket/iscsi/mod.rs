//! The iSCSI portal, on the loopback.

mod commands;
mod hostile;
mod initiators;
mod libiscsi;
mod login;

use crate::support::server::{Server, TestDir};

fn portal(create_options: &str) -> Server {
    TestDir::with_drive(create_options).serve("disk.sassd --iscsi 127.0.0.1:0")
}
