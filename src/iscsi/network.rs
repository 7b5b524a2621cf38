//! What all the connections of a server share: the targets with their names, and who may reach them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::chap::Secrets;
use super::initiators::InitiatorTable;
use crate::scsi::Port;
use crate::shelf::Shelf;

/// The domain is one that nobody can own (RFC 6761).
const IQN_PREFIX: &str = "iqn.2026-12.test.sassd";

/// Where discovery says that port A is, if not where the initiator has found it.
#[derive(Clone)]
pub struct Advertised {
    pub host: String,
    pub port: Option<u16>,
}

#[derive(Clone, Copy)]
pub struct SessionOptions {
    /// Each ISID is a host of its own, as on a real target.
    pub strict_isid: bool,
    /// A session that answers no ping for this long is closed.
    pub timeout: Duration,
}

pub struct NetworkEntity {
    pub shelf: Arc<Shelf>,
    pub initiators: Arc<InitiatorTable>,
    pub secrets: Option<Secrets>,
    pub advertised: Option<Advertised>,
    pub session_timeout: Duration,
}

/// Each target's number and iSCSI name. Its number tells it from an earlier one with the same worldwide name.
pub fn target_names(shelf: &Shelf) -> Vec<(u8, String)> {
    let mut names: Vec<(u8, String)> = Vec::new();
    for (number, target) in (0..=u8::MAX).zip(shelf.slots().iter()) {
        let Some(name) =
            target.as_ref().map(|target| format!("{IQN_PREFIX}:{:016x}", target.name()))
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
        secrets: Option<Secrets>,
        advertised: Option<Advertised>,
        sessions: SessionOptions,
    ) -> Arc<Self> {
        let initiators = Arc::new(InitiatorTable::new(sessions.strict_isid));
        shelf.listen(initiators.clone());
        Arc::new(Self { shelf, initiators, secrets, advertised, session_timeout: sessions.timeout })
    }

    /// The addresses of ports A and B, for an initiator that has reached `port` at `local`.
    pub fn portals(&self, local: SocketAddr, port: Port) -> [String; 2] {
        let tcp_port_a = self
            .advertised
            .as_ref()
            .and_then(|advertised| advertised.port)
            .unwrap_or(local.port() - port as u16);
        [tcp_port_a, tcp_port_a + 1].map(|number| match &self.advertised {
            Some(Advertised { host, .. }) => format!("{host}:{number}"),
            None => SocketAddr::new(local.ip().to_canonical(), number).to_string(),
        })
    }
}
