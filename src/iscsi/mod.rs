//! The iSCSI target: RFC 7143 at error recovery level 0. A section that is cited alone is in that.

mod buffers;
mod chap;
mod command;
mod discovery;
mod headers;
mod identity;
mod login;
mod network;
mod outbox;
mod pdu;
mod portal;
mod response;
mod roster;
mod session;
mod tasks;
mod terms;
mod text;
mod window;
mod wire;

pub use chap::Secrets;
pub use network::{Advertised, SessionOptions, target_names};
pub use portal::{Portal, PortalOptions};
#[cfg(any(test, fuzzing))]
pub use {network::Network, session::serve, wire::Wire};
