//! Decides under which initiator name the drive sees a session.
//!
//! RFC 7143 4.4.1 identifies an initiator port by the initiator's name and the session's ISID. Most initiators pick
//! a new ISID at each login, and would then lose their persistent reservation registrations. So by default the name
//! alone identifies the initiator, and further sessions to the same port of a drive become `NAME#2` and so on. The
//! drive saves which ISID has which name, so that the order of later logins does not matter.

use crate::scsi::{IsidBinding, Port};

/// Identifies a normal session: the initiator port and the target port that it connects.
#[derive(Clone, PartialEq, Eq)]
pub struct SessionId {
    /// The InitiatorName from the login, in lower case.
    pub initiator: String,
    /// The initiator's half of the session ID, which has 48 bits.
    pub isid: u64,
    pub target: u8,
    pub port: Port,
}

impl SessionId {
    /// Whether both sessions connect the same initiator to the same target port. Their ISIDs may differ.
    pub fn shares_path_with(&self, other: &Self) -> bool {
        (&self.initiator, self.target, self.port) == (&other.initiator, other.target, other.port)
    }

    /// The SCSI initiator port name, which identifies the initiator under `--iscsi-strict-isid`.
    pub fn port_name(&self) -> String {
        format!("{},i,0x{:012x}", self.initiator, self.isid)
    }

    /// A binding of this session's ISID to the initiator name `name`.
    pub fn bind(&self, name: &str) -> IsidBinding {
        IsidBinding { host: name.into(), port: self.port, isid: self.isid }
    }
}

/// The existing ISID bindings of an initiator that is logging in.
#[derive(Default)]
pub struct KnownIsids {
    /// The bindings of the initiator's open sessions to the same port of the same drive.
    pub live: Vec<IsidBinding>,
    /// The bindings that this drive has saved for this port.
    pub saved: Vec<IsidBinding>,
    /// The bindings saved for all other ports and drives.
    pub elsewhere: Vec<IsidBinding>,
}

impl KnownIsids {
    /// Chooses the first name that is free: the name saved for this ISID, then `NAME`, `NAME#2` and so on.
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
        // If an open session uses this ISID's saved name, this session must not take the saved name of a third ISID.
        let is_displaced = saved.as_ref().is_some_and(|name| has_name(&self.live, name));
        let known = saved.or_else(|| name_for_isid(&self.elsewhere));
        let mut candidates = known.into_iter().chain([id.initiator.clone()]).chain(numbered);
        let is_taken = |name: &str| {
            has_name(&self.live, name) || (is_displaced && has_name(&self.saved, name))
        };
        candidates.find(|name| !is_taken(name)).unwrap_or_default()
    }

    /// The bindings that the drive must save once the session `id` has been given `name`. There are none for an
    /// initiator that has never had more than one session at a time.
    pub fn bindings_to_save(mut self, id: &SessionId, name: &str) -> Vec<IsidBinding> {
        if name == id.initiator && self.live.is_empty() && self.saved.is_empty() {
            return Vec::new();
        }
        self.live.push(id.bind(name));
        // An ISID that already has a saved binding keeps it, and so can get its name back at its next login.
        self.live.retain(|binding| self.saved.iter().all(|saved| saved.isid != binding.isid));
        self.live
    }
}
