//! The events that take a logical unit back to some earlier state (SAM-5 6.3).

use super::nexus::{Nexus, Port};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    PowerOn,
    PowerOff,
    /// It came by this port, and includes a logical unit reset.
    Hard(Port),
    LogicalUnit,
    NexusLoss(Nexus),
    PowerLossExpected,
}
