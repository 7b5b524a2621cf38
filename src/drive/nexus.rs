//! What the drive remembers of each nexus.

use std::time::Duration;

use super::attention::Attentions;
use super::commands::Diagnostic;
use crate::scsi::Sense;

#[derive(Default)]
pub struct NexusState {
    /// A transport is connected.
    pub attached: bool,
    /// The drive has met the initiator. One that it has not met only learns of the last reset.
    pub known: bool,
    pub cable_pulled: bool,
    /// When the I_T nexus loss timer runs out.
    pub lost_at: Option<Duration>,
    pub attentions: Attentions,
    /// The sense of the last command, until the next (SSD400S.B §18.1.1).
    pub sense: Option<Sense>,
    pub deferred_error: Option<Sense>,
    /// What the last SEND DIAGNOSTIC asked for.
    pub diagnostic: Diagnostic,
    pub commands: u64,
}
