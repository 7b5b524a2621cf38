//! The iSCSI target: RFC 7143 at error recovery level 0. A section that is cited alone is in that.

#![expect(dead_code, reason = "no portal uses it yet")]

mod buffers;
mod chap;
mod command;
mod discovery;
mod login;
mod network;
mod outbox;
mod pdu;
mod response;
mod roster;
mod tasks;
mod terms;
mod text;
mod window;
mod wire;
