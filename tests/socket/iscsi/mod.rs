//! The iSCSI portal, on the loopback.

mod commands;
mod hostile;
mod hosts;
mod libiscsi;
mod login;

use crate::support::server::{Lab, Server};

fn portal(create_options: &str) -> Server {
    Lab::with_drive(create_options).serve("disk.sassd --iscsi 127.0.0.1:0")
}
