//! The iSCSI target: RFC 7143 at error recovery level 0. Section numbers without a document refer to RFC 7143.
//!
//! `portal` accepts TCP connections and starts a thread for each. The thread runs `login` and then the loop in
//! `session`. That loop takes PDUs from the receive buffer (`pdu`), puts them in CmdSN order (`window`), passes
//! commands to the SCSI target (`tasks`), and sends the replies (`send_queue`). A session has exactly one
//! connection.

mod buffers;
mod chap;
mod command;
mod connection;
mod discovery;
mod headers;
mod identity;
mod initiators;
mod login;
mod network;
mod params;
mod pdu;
mod portal;
mod response;
mod send_queue;
mod session;
mod tasks;
mod text;
mod window;

pub use chap::ChapSecrets;
pub use network::{AdvertisedAddress, SessionOptions, target_names};
pub use portal::{Portal, PortalOptions};
#[cfg(any(test, fuzzing))]
pub use {connection::IscsiConnection, network::NetworkEntity, session::serve};
