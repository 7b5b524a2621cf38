//! The iSCSI target: RFC 7143 at error recovery level 0. A section that is cited alone is in that.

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

pub use chap::Secrets;
pub use network::{Advertised, SessionOptions, target_names};
pub use portal::{Portal, PortalOptions};
#[cfg(any(test, fuzzing))]
pub use {connection::IscsiConnection, network::NetworkEntity, session::serve};
