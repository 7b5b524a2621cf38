//! Which host a session is.
//!
//! RFC 7143 4.4.1 names an initiator port by the initiator's name and the session's ISID. Most
//! initiators pick a new ISID at each login, and would lose their registrations. So by default the name
//! alone is the host, and further sessions with the same port of a drive are `NAME#2` and so on. The
//! drive saves their ISIDs, so that the order of later logins does not matter.

use crate::scsi::{IsidBinding, Port};

/// Who logs in to what.
#[derive(Clone, PartialEq, Eq)]
pub struct Claim {
    pub initiator: String,
    pub isid: u64,
    pub target: u8,
    pub port: Port,
}

impl Claim {
    pub fn shares_path_with(&self, other: &Self) -> bool {
        (&self.initiator, self.target, self.port) == (&other.initiator, other.target, other.port)
    }

    /// The host's name when each ISID is a host of its own.
    pub fn port_name(&self) -> String {
        format!("{},i,0x{:012x}", self.initiator, self.isid)
    }

    pub fn bind(&self, host: &str) -> IsidBinding {
        IsidBinding { host: host.into(), port: self.port, isid: self.isid }
    }
}

/// What is known of an initiator's ISIDs when one of its sessions logs in.
#[derive(Default)]
pub struct KnownIsids {
    /// Its live sessions with the same port of the same drive.
    pub live: Vec<IsidBinding>,
    /// What that drive has saved for that port.
    pub saved: Vec<IsidBinding>,
    /// The same for all other ports and drives.
    pub elsewhere: Vec<IsidBinding>,
}

impl KnownIsids {
    pub fn host_for(&self, claim: &Claim) -> String {
        let has = |bindings: &[IsidBinding], host: &str| bindings.iter().any(|it| it.host == host);
        let find = |bindings: &[IsidBinding]| {
            bindings.iter().rfind(|it| it.isid == claim.isid).map(|it| it.host.clone())
        };
        let numbered = (2..).map(|number| format!("{}#{number}", claim.initiator));
        let saved = find(&self.saved);
        // If another session has inherited its host, it must not inherit a third one's in turn.
        let is_displaced = saved.as_ref().is_some_and(|host| has(&self.live, host));
        let known = saved.or_else(|| find(&self.elsewhere));
        let mut candidates = known.into_iter().chain([claim.initiator.clone()]).chain(numbered);
        let is_taken =
            |host: &str| has(&self.live, host) || (is_displaced && has(&self.saved, host));
        candidates.find(|host| !is_taken(host)).unwrap_or_default()
    }

    /// What the drive has to save once `claim` has become `host`. For an initiator that has only ever
    /// had one session at a time, that is nothing.
    pub fn bindings_to_save(mut self, claim: &Claim, host: &str) -> Vec<IsidBinding> {
        if host == claim.initiator && self.live.is_empty() && self.saved.is_empty() {
            return Vec::new();
        }
        self.live.push(claim.bind(host));
        // A displaced session keeps its binding, and gets its host back at its next login.
        self.live.retain(|binding| self.saved.iter().all(|saved| saved.isid != binding.isid));
        self.live
    }
}
