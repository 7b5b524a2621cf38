//! Which host a session is.
//!
//! RFC 7143 4.4.1 names an initiator port by the initiator's name and the session's ISID. Most
//! initiators pick a new ISID at each login, and would lose their registrations. So by default the name
//! alone is the host, and further sessions with the same port of a drive are `NAME#2` and so on. The
//! drive saves their ISIDs, so that the order of later logins does not matter.

use crate::scsi::{IsidBinding, Port};

/// Who logs in to what.
#[derive(Clone, PartialEq, Eq)]
pub struct SessionId {
    pub initiator: String,
    pub isid: u64,
    pub target: u8,
    pub port: Port,
}

impl SessionId {
    pub fn shares_path_with(&self, other: &Self) -> bool {
        (&self.initiator, self.target, self.port) == (&other.initiator, other.target, other.port)
    }

    /// The host's name when each ISID is a host of its own.
    pub fn port_name(&self) -> String {
        format!("{},i,0x{:012x}", self.initiator, self.isid)
    }

    pub fn bind(&self, name: &str) -> IsidBinding {
        IsidBinding { host: name.into(), port: self.port, isid: self.isid }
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
    pub fn initiator_name_for(&self, id: &SessionId) -> String {
        let has_name = |bindings: &[IsidBinding], name: &str| {
            bindings.iter().any(|binding| binding.host == name)
        };
        let name_for_isid = |bindings: &[IsidBinding]| {
            bindings
                .iter()
                .rfind(|binding| binding.isid == id.isid)
                .map(|binding| binding.host.clone())
        };
        let numbered = (2..).map(|number| format!("{}#{number}", id.initiator));
        let saved = name_for_isid(&self.saved);
        // If another session has inherited its host, it must not inherit a third one's in turn.
        let is_displaced = saved.as_ref().is_some_and(|name| has_name(&self.live, name));
        let known = saved.or_else(|| name_for_isid(&self.elsewhere));
        let mut candidates = known.into_iter().chain([id.initiator.clone()]).chain(numbered);
        let is_taken = |name: &str| {
            has_name(&self.live, name) || (is_displaced && has_name(&self.saved, name))
        };
        candidates.find(|name| !is_taken(name)).unwrap_or_default()
    }

    /// What the drive has to save once `claim` has become `host`. For an initiator that has only ever
    /// had one session at a time, that is nothing.
    pub fn bindings_to_save(mut self, id: &SessionId, name: &str) -> Vec<IsidBinding> {
        if name == id.initiator && self.live.is_empty() && self.saved.is_empty() {
            return Vec::new();
        }
        self.live.push(id.bind(name));
        // A displaced session keeps its binding, and gets its host back at its next login.
        self.live.retain(|binding| self.saved.iter().all(|saved| saved.isid != binding.isid));
        self.live
    }
}
