//! The drive's ports, and the I_T nexuses between initiators and those ports.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// One of the drive's two SAS ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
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

/// The SCSI transport protocol of an initiator, which decides how the initiator is identified.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TransportProtocol {
    /// The initiator has a SAS address. A virtio-scsi adapter counts as a SAS initiator, and so does the library.
    #[default]
    Sas,
    /// The initiator has an iSCSI name.
    Iscsi,
}

/// An I_T nexus: the path from one initiator to one port of the drive. The API calls an initiator a host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nexus {
    protocol: TransportProtocol,
    host: u8,
    port: Port,
}

impl Nexus {
    /// The number of SAS initiators. They are numbered from zero.
    pub const HOSTS: u8 = 32;
    /// The number of all initiators. The iSCSI initiators are numbered after the SAS initiators.
    pub(crate) const ALL_HOSTS: u8 = 2 * Self::HOSTS;
    pub(crate) const ISCSI_HOSTS: Range<u8> = Self::HOSTS..Self::ALL_HOSTS;
    pub(crate) const COUNT: usize = 2 * Self::ALL_HOSTS as usize;

    /// The nexus between initiator number `host` and `port`. Returns `None` unless `host` is below [`Self::HOSTS`].
    pub const fn new(host: u8, port: Port) -> Option<Self> {
        if host < Self::HOSTS {
            Some(Self { protocol: TransportProtocol::Sas, host, port })
        } else {
            None
        }
    }

    /// The nexus of an iSCSI initiator, if `host` is one of [`Self::ISCSI_HOSTS`].
    pub(crate) fn iscsi(host: u8, port: Port) -> Option<Self> {
        Self::ISCSI_HOSTS.contains(&host).then_some(Self {
            protocol: TransportProtocol::Iscsi,
            host,
            port,
        })
    }

    /// The nexus of the SAS or iSCSI initiator with this number. Returns `None` if the number is too large.
    pub(crate) fn find(host: u8, port: Port) -> Option<Self> {
        Self::new(host, port).or(Self::iscsi(host, port))
    }

    pub(crate) fn protocol(self) -> TransportProtocol {
        self.protocol
    }

    /// The initiator's number.
    pub fn host(self) -> u8 {
        self.host
    }

    /// The drive's port.
    pub fn port(self) -> Port {
        self.port
    }

    /// The initiator's SAS address, which is the same for both ports and in every run.
    pub fn initiator_address(self) -> u64 {
        0x5525_4000_0000_0100 + u64::from(self.host)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::ALL_HOSTS)
            .flat_map(|host| Port::BOTH.map(|port| Self::find(host, port)))
            .flatten()
    }

    /// A different number below [`Self::COUNT`] for each nexus.
    pub(crate) fn index(self) -> usize {
        usize::from(self.host) * 2 + self.port as usize
    }

    /// The nexus between the same initiator and `port`.
    pub(crate) fn via(self, port: Port) -> Self {
        Self { port, ..self }
    }
}

impl fmt::Display for Nexus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("host{}-{}", self.host, self.port))
    }
}

/// Says which initiator an iSCSI session with this ISID counts as. Only an iSCSI node that has several sessions with
/// one port needs bindings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IsidBinding {
    /// The name of the initiator that the session counts as. That is the node's iSCSI name for its first session
    /// with a port, and `NAME#2`, `NAME#3` and so on for its further sessions.
    pub host: String,
    pub port: Port,
    /// The initiator's part of the iSCSI session identifier (ISID), which has 48 bits.
    pub isid: u64,
}

impl IsidBinding {
    /// The iSCSI name, without a suffix such as `#2`.
    pub fn iscsi_name(&self) -> &str {
        self.host.split('#').next().unwrap_or_default()
    }
}

/// The SAS address that represents an iSCSI name: NAA 3h, followed by an FNV-1a hash. Images store these addresses,
/// so the hash must never change.
pub fn named_address(name: &str) -> u64 {
    let step = |hash: u64, byte: u8| {
        (hash ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x100_0000_01b3)
    };
    3 << 60 | name.bytes().fold(0xcbf2_9ce4_8422_2325, step) & ((1 << 60) - 1)
}
