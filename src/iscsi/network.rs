//! The state that all iSCSI connections of a server share, and the names of the targets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::chap::ChapSecrets;
use super::initiators::InitiatorTable;
use crate::scsi::Port;
use crate::shelf::Shelf;

/// The domain `test` is reserved, so nobody can own it (RFC 6761).
const IQN_PREFIX: &str = "iqn.2026-12.test.sassd";

/// The address that discovery reports for port A, instead of the address that the initiator connected to.
#[derive(Clone)]
pub struct AdvertisedAddress {
    /// A host name or an IP address.
    pub host: String,
    /// The TCP port of port A; port B uses the next one. `None` means the TCP port on which the server listens.
    pub port: Option<u16>,
}

/// Settings that apply to every normal session.
#[derive(Clone, Copy)]
pub struct SessionOptions {
    /// Treat each ISID as a separate initiator, as a real target does.
    pub strict_isid: bool,
    /// A session that answers no ping for this long is closed.
    pub timeout: Duration,
}

/// The server as initiators see it: its targets, its addresses and who may log in. RFC 7143 calls this a Network
/// Entity.
pub struct NetworkEntity {
    pub shelf: Arc<Shelf>,
    pub initiators: Arc<InitiatorTable>,
    pub secrets: Option<ChapSecrets>,
    pub advertised: Option<AdvertisedAddress>,
    pub session_timeout: Duration,
}

/// Returns each target's number and iSCSI name. If an earlier target has the same worldwide name, the later target's
/// name ends in its number.
pub fn target_names(shelf: &Shelf) -> Vec<(u8, String)> {
    let mut names: Vec<(u8, String)> = Vec::new();
    for (number, target) in (0..=u8::MAX).zip(shelf.target_table().iter()) {
        let Some(name) =
            target.as_ref().map(|target| format!("{IQN_PREFIX}:{:016x}", target.wwn()))
        else {
            continue;
        };
        let is_taken = names.iter().any(|(_, other)| *other == name);
        names.push((number, if is_taken { format!("{name}.{number}") } else { name }));
    }
    names
}

impl NetworkEntity {
    pub fn new(
        shelf: Arc<Shelf>,
        secrets: Option<ChapSecrets>,
        advertised: Option<AdvertisedAddress>,
        sessions: SessionOptions,
    ) -> Arc<Self> {
        let initiators = Arc::new(InitiatorTable::new(sessions.strict_isid));
        shelf.add_listener(initiators.clone());
        Arc::new(Self { shelf, initiators, secrets, advertised, session_timeout: sessions.timeout })
    }

    /// The addresses of ports A and B to report to an initiator that has connected to `port` at the address `local`.
    pub fn portals(&self, local: SocketAddr, port: Port) -> [String; 2] {
        let tcp_port_a = self
            .advertised
            .as_ref()
            .and_then(|advertised| advertised.port)
            .unwrap_or(local.port() - port as u16);
        [tcp_port_a, tcp_port_a + 1].map(|number| match &self.advertised {
            Some(AdvertisedAddress { host, .. }) => format!("{host}:{number}"),
            None => SocketAddr::new(local.ip().to_canonical(), number).to_string(),
        })
    }
}
