//! SCSI status codes and task attributes.

/// The status of a command (SAM-5 5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum ScsiStatus {
    /// The command succeeded.
    Good = 0x00,
    /// The sense data says what happened.
    CheckCondition = 0x02,
    /// PRE-FETCH has found room in the cache for all its blocks.
    ConditionMet = 0x04,
    /// The drive cannot accept a command now.
    Busy = 0x08,
    /// Another nexus has reserved the drive.
    ReservationConflict = 0x18,
    /// The task set is full.
    TaskSetFull = 0x28,
    /// An auto contingent allegiance is in effect.
    AcaActive = 0x30,
    /// Another nexus aborted the command, and the TAS bit of the Control mode page is set.
    TaskAborted = 0x40,
}

/// The task attribute of a command (SAM-5 8.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TaskAttribute {
    /// May be reordered.
    #[default]
    Simple,
    /// Runs after all older commands and before all newer ones.
    Ordered,
    /// Runs at once.
    HeadOfQueue,
    /// Runs during an auto contingent allegiance.
    Aca,
}
