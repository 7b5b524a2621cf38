//! I_T nexuses: which initiator, by which port, whatever transport carries it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of the drive's two SAS ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    /// The primary port.
    #[default]
    A,
    /// The secondary port.
    B,
}

impl Port {
    pub(crate) const BOTH: [Self; 2] = [Self::A, Self::B];

    /// The RELATIVE PORT IDENTIFIER.
    pub(crate) fn relative_id(self) -> u8 {
        self as u8 + 1
    }

    pub(crate) fn from_relative_id(id: u64) -> Option<Self> {
        Self::BOTH.into_iter().find(|port| u64::from(port.relative_id()) == id)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["a", "b"][*self as usize])
    }
}

/// A host's path to one port of the drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nexus {
    host: u8,
    port: Port,
}

impl Nexus {
    /// Hosts are numbered from zero to one less than this.
    pub const HOSTS: u8 = 32;
    /// With those after them, which a transport knows by name.
    pub(crate) const ALL_HOSTS: u8 = 2 * Self::HOSTS;
    pub(crate) const COUNT: usize = 2 * Self::ALL_HOSTS as usize;

    /// The path from `host` to `port`, if there can be such a host.
    pub const fn new(host: u8, port: Port) -> Option<Self> {
        if host < Self::HOSTS { Some(Self { host, port }) } else { None }
    }

    /// The path from any host, with or without a name.
    pub(crate) fn of(host: u8, port: Port) -> Option<Self> {
        (host < Self::ALL_HOSTS).then_some(Self { host, port })
    }

    /// The host's number.
    pub fn host(self) -> u8 {
        self.host
    }

    /// The drive's port.
    pub fn port(self) -> Port {
        self.port
    }

    /// The host's SAS address, which is the same on both ports and in every run.
    pub fn initiator_address(self) -> u64 {
        0x5525_4000_0000_0100 + u64::from(self.host)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::ALL_HOSTS).flat_map(|host| Port::BOTH.map(|port| Self { host, port }))
    }

    pub(crate) fn index(self) -> usize {
        usize::from(self.host) * 2 + self.port as usize
    }

    /// The same host's path to `port`.
    pub(crate) fn via(self, port: Port) -> Self {
        Self { port, ..self }
    }
}

impl fmt::Display for Nexus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("host{}-{}", self.host, self.port))
    }
}

/// Which host an iSCSI session with this ISID is. Only initiators that have several sessions with one
/// port need these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IsidBinding {
    /// The initiator's name, perhaps followed by `#2` or a higher number.
    pub host: String,
    pub port: Port,
    pub isid: u64,
}

impl IsidBinding {
    pub fn initiator(&self) -> &str {
        self.host.split('#').next().unwrap_or_default()
    }
}

/// The SAS address that stands for an initiator's name: NAA 3h, and a hash (FNV-1a) that must never change.
pub fn named_address(name: &str) -> u64 {
    let step = |hash: u64, byte: u8| {
        (hash ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x100_0000_01b3)
    };
    3 << 60 | name.bytes().fold(0xcbf2_9ce4_8422_2325, step) & ((1 << 60) - 1)
}
