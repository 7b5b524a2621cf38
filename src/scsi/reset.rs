//! Resets, and the other events that make a logical unit discard some of its state (SAM-5 6.3).

use super::nexus::{Nexus, Port};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    PowerOn,
    PowerOff,
    /// A hard reset that arrived through this port. A hard reset includes a logical unit reset.
    Hard(Port),
    LogicalUnit,
    NexusLoss(Nexus),
    /// The drive has been warned that it is about to lose power.
    PowerLossExpected,
}
