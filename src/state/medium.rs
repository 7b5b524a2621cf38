//! The medium: its format, its capacity, and the running format or sanitize operation (SSD400S.B §16.4, SBC-3).
//!
//! An operation has three phases. First it erases the image and marks the medium as unusable, in one atomic step on
//! disk. Then it waits until its time has passed. Finally it marks the medium as valid. If the first step fails on
//! the host machine, the medium is unchanged. If the operation is interrupted later, the medium stays marked as
//! unusable.
//!
//! A "clip" is a capacity in blocks that MODE SELECT has set below the maximum.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::image::Format;
use crate::profile::capacity::Capacity;
use crate::scsi::field::progress;
use crate::scsi::{Extent, Nexus, Reset, Sense, TaskId, sense};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedMedium {
    pub condition: MediumCondition,
    /// The block length of the last format that finished.
    pub block_length: u16,
    /// While a format is unfinished, the clip that was in use with `block_length`.
    #[serde(default)]
    pub last_clip: Option<u64>,
    /// The number of blocks, if MODE SELECT has lowered it.
    pub clip: Option<u64>,
    /// The last format selected error injection mode, in which reads fail at random.
    pub error_injection: bool,
    /// The block with which the latest operation fills the medium. Empty if there is no pattern.
    #[serde(with = "hex")]
    pub pattern: Vec<u8>,
    /// If not zero, each block whose LBA is a multiple of this number starts with its LBA.
    #[serde(default)]
    pub stamp_every: u8,
}

/// Whether the medium is usable. `unrestricted` is the AUSE bit of SANITIZE, which allows EXIT FAILURE MODE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MediumCondition {
    #[default]
    #[serde(rename = "sound")]
    Valid,
    FormatIncomplete,
    Sanitizing {
        unrestricted: bool,
    },
    SanitizeFailed {
        unrestricted: bool,
    },
}

/// A decoded FORMAT UNIT command.
#[derive(Clone)]
pub struct FormatPlan {
    pub format: Format,
    pub clip: Option<u64>,
    pub error_injection: bool,
    /// The current mode pages become the saved ones when the format completes.
    pub save_pages: bool,
    /// The command's parameter list, possibly truncated, for the format status log page.
    pub parameters: Vec<u8>,
    pub initialization: Initialization,
}

/// The initialization pattern and the defect list from the parameter list of FORMAT UNIT.
#[derive(Clone, Default)]
pub struct Initialization {
    /// See [`SavedMedium`] for `pattern` and `stamp_every`.
    pub pattern: Vec<u8>,
    pub stamp_every: u8,
    /// Erase blocks for the grown defect list.
    pub defects: Vec<u32>,
    /// CMPLST: the old grown defect list is discarded before `defects` are added.
    pub replaces_grown_list: bool,
}

/// The command that started an operation.
#[derive(Clone, Copy)]
pub struct EraseCommand {
    pub nexus: Nexus,
    pub task: TaskId,
    /// IMMED: the command completes without waiting for the end of the operation.
    pub immediate: bool,
}

#[derive(Clone)]
pub enum EraseOperation {
    Format(FormatPlan),
    /// `pattern` is the block with which to overwrite the medium, or empty.
    Sanitize {
        unrestricted: bool,
        pattern: Vec<u8>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ErasePhase {
    Erasing,
    Waiting,
    Finishing,
}

/// A running format or sanitize operation.
struct Erasure {
    operation: EraseOperation,
    /// `None` if the operation has resumed after a power failure.
    command: Option<EraseCommand>,
    started: Duration,
    length: Duration,
    phase: ErasePhase,
}

/// Identifies an operation by the task that started it. A resumed operation has no task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErasureId(Option<TaskId>);

pub struct Medium {
    capacity: Capacity,
    format: Format,
    /// The capacity in blocks of that format, without a clip.
    max_blocks: u64,
    saved: SavedMedium,
    erasure: Option<Erasure>,
}

impl Medium {
    pub fn load(capacity: Capacity, format: Format, saved: SavedMedium) -> Self {
        Self {
            capacity,
            format,
            max_blocks: capacity.blocks(format.block_length),
            saved,
            erasure: None,
        }
    }

    pub fn save(&self) -> SavedMedium {
        self.saved.clone()
    }

    pub fn capacity(&self) -> Capacity {
        self.capacity
    }

    #[inline]
    pub fn format(&self) -> Format {
        self.format
    }

    #[inline]
    pub fn condition(&self) -> MediumCondition {
        self.saved.condition
    }

    pub fn is_valid(&self) -> bool {
        self.condition() == MediumCondition::Valid
    }

    /// Whether the medium was formatted in error injection mode, in which reads fail at random (§16.4.1).
    #[inline]
    pub fn injects_errors(&self) -> bool {
        self.saved.error_injection
    }

    /// The capacity that initiators see.
    #[inline]
    pub fn blocks(&self) -> u64 {
        self.saved.clip.unwrap_or(self.max_blocks)
    }

    /// The bytes that `extent` covers.
    #[inline]
    pub fn bytes_of(&self, extent: Extent) -> Range<u64> {
        let length = u64::from(self.format.block_length);
        extent.lba * length..extent.end() * length
    }

    /// The number of blocks, if MODE SELECT has lowered it.
    pub fn clip(&self) -> Option<u64> {
        self.saved.clip
    }

    /// Returns whether the clip has changed.
    pub fn set_clip(&mut self, clip: Option<u64>) -> bool {
        std::mem::replace(&mut self.saved.clip, clip) != clip
    }

    /// The block length and the clip that FORMAT UNIT uses if MODE SELECT has not selected others.
    pub fn last_geometry(&self) -> (u16, Option<u64>) {
        let SavedMedium { block_length, clip, last_clip, .. } = self.saved;
        let fits = |&clip: &u64| clip > 0 && clip <= self.capacity.blocks(block_length);
        (
            block_length,
            if block_length == self.format.block_length { clip } else { last_clip.filter(fits) },
        )
    }

    /// SANITIZE with EXIT FAILURE MODE. Returns whether the condition has changed, or `None` if the exit is not
    /// allowed.
    pub fn exit_failure_mode(&mut self) -> Option<bool> {
        match self.saved.condition {
            MediumCondition::SanitizeFailed { unrestricted: false } => None,
            MediumCondition::SanitizeFailed { unrestricted: true } => {
                self.saved.condition = MediumCondition::Valid;
                Some(true)
            }
            _ => Some(false),
        }
    }

    pub fn begin(
        &mut self,
        operation: EraseOperation,
        command: Option<EraseCommand>,
        now: Duration,
        length: Duration,
    ) -> ErasureId {
        let erasure =
            Erasure { operation, command, started: now, length, phase: ErasePhase::Erasing };
        self.erasure.insert(erasure).id()
    }

    /// The sanitize operation that a power failure has interrupted, if any. A format does not resume.
    pub fn interrupted_sanitize(&self) -> Option<EraseOperation> {
        let MediumCondition::Sanitizing { unrestricted } = self.saved.condition else {
            return None;
        };
        Some(EraseOperation::Sanitize { unrestricted, pattern: self.saved.pattern.clone() })
    }

    fn erasure(&self, id: ErasureId) -> Option<&Erasure> {
        self.erasure.as_ref().filter(|erasure| erasure.id() == id)
    }

    pub fn is_running(&self, id: ErasureId) -> bool {
        self.erasure(id).is_some()
    }

    pub fn is_formatting(&self) -> bool {
        matches!(self.erasure, Some(Erasure { operation: EraseOperation::Format(_), .. }))
    }

    /// The NOT READY sense with the progress of the running operation, if there is one.
    #[inline]
    pub fn in_progress(&self, now: Duration) -> Option<Sense> {
        let Erasure { started, length, .. } = *self.erasure.as_ref()?;
        let sense = if self.is_formatting() {
            sense::FORMAT_IN_PROGRESS
        } else {
            sense::SANITIZE_IN_PROGRESS
        };
        Some(sense.progress(progress(started, length, now)))
    }

    /// The format and the saved state after the operation's first step, or `None` if the operation has been
    /// interrupted.
    pub fn state_after_erase(&self, id: ErasureId) -> Option<(Format, SavedMedium)> {
        Some(match self.erasure(id)?.operation.clone() {
            EraseOperation::Format(FormatPlan { format, clip, initialization, .. }) => (
                format,
                SavedMedium {
                    condition: MediumCondition::FormatIncomplete,
                    clip,
                    last_clip: self.last_geometry().1,
                    pattern: initialization.pattern,
                    stamp_every: initialization.stamp_every,
                    ..self.save()
                },
            ),
            EraseOperation::Sanitize { unrestricted, pattern } => (
                self.format,
                SavedMedium {
                    condition: MediumCondition::Sanitizing { unrestricted },
                    pattern,
                    stamp_every: 0,
                    ..self.save()
                },
            ),
        })
    }

    /// Records that the image has been erased. This applies even if the operation has been interrupted meanwhile.
    pub fn on_erased(&mut self, format: Format, saved: SavedMedium) {
        (self.format, self.saved) = (format, saved);
        self.max_blocks = self.capacity.blocks(format.block_length);
    }

    /// Ends an operation whose first step has failed on the host machine. Returns whether it was still running.
    pub fn abandon(&mut self, id: ErasureId) -> bool {
        self.erasure.take_if(|erasure| erasure.id() == id).is_some()
    }

    /// Starts the phase in which the operation only waits for its time to pass.
    pub fn begin_waiting(&mut self, id: ErasureId) {
        self.erasure
            .iter_mut()
            .filter(|erasure| erasure.id() == id)
            .for_each(|erasure| erasure.phase = ErasePhase::Waiting);
    }

    pub fn deadline(&self) -> Option<Duration> {
        let waiting = self.erasure.as_ref().filter(|erasure| erasure.phase == ErasePhase::Waiting);
        waiting.map(|erasure| erasure.started + erasure.length)
    }

    /// Called at the deadline. Starts the last phase, and returns the operation's ID.
    pub fn expire(&mut self) -> Option<ErasureId> {
        let erasure = self.erasure.as_mut()?;
        erasure.phase = ErasePhase::Finishing;
        Some(erasure.id())
    }

    /// If the operation is a format, records its block length and error injection mode, and returns its plan.
    pub fn apply_plan(&mut self) -> Option<FormatPlan> {
        let Some(Erasure { operation: EraseOperation::Format(plan), .. }) = &self.erasure else {
            return None;
        };
        (self.saved.block_length, self.saved.error_injection) =
            (plan.format.block_length, plan.error_injection);
        Some(plan.clone())
    }

    /// Ends the operation and marks the medium as valid. Returns the command that started the operation.
    pub fn complete(&mut self) -> Option<EraseCommand> {
        self.saved.condition = MediumCondition::Valid;
        self.erasure.take()?.command
    }

    /// Ends the operation and leaves the medium unusable. Returns the sense to report, and the command that started
    /// the operation.
    pub fn fail(&mut self) -> (Sense, Option<EraseCommand>) {
        let sense;
        (self.saved.condition, sense) = match self.saved.condition {
            MediumCondition::Sanitizing { unrestricted } => {
                (MediumCondition::SanitizeFailed { unrestricted }, sense::SANITIZE_COMMAND_FAILED)
            }
            _ => (MediumCondition::FormatIncomplete, sense::FORMAT_COMMAND_FAILED),
        };
        (sense, self.erasure.take().and_then(|erasure| erasure.command))
    }

    /// Returns whether the reset has interrupted a format (SSD400S.B §18.1.8.5). A sanitize operation continues, or
    /// resumes at the next power on.
    pub fn reset(&mut self, kind: Reset) -> bool {
        let interrupts = match kind {
            Reset::PowerOff | Reset::Hard(_) | Reset::LogicalUnit => self.is_formatting(),
            Reset::PowerOn | Reset::NexusLoss(_) | Reset::PowerLossExpected => false,
        };
        if interrupts {
            self.fail();
        } else if kind == Reset::PowerOff {
            self.erasure = None;
        }
        interrupts
    }
}

impl Erasure {
    fn id(&self) -> ErasureId {
        ErasureId(self.command.map(|command| command.task))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::protection::ProtectionType;

    const SECOND: Duration = Duration::from_secs(1);

    fn format(block_length: u16) -> Format {
        Format { block_length, protection: ProtectionType::Type0 }
    }

    fn begin_operation(operation: EraseOperation) -> (Medium, ErasureId) {
        let mut medium = Medium::load(
            Capacity::new(1 << 20, Default::default()),
            format(512),
            SavedMedium { block_length: 512, ..Default::default() },
        );
        let id = medium.begin(operation, None, SECOND, 4 * SECOND);
        (medium, id)
    }

    fn erased(operation: EraseOperation) -> Medium {
        let (mut medium, id) = begin_operation(operation);
        let (format, saved) = medium.state_after_erase(id).unwrap();
        medium.on_erased(format, saved);
        medium.begin_waiting(id);
        medium
    }

    fn to_4096() -> EraseOperation {
        EraseOperation::Format(FormatPlan {
            format: format(4096),
            clip: None,
            error_injection: false,
            save_pages: false,
            parameters: Vec::new(),
            initialization: Initialization::default(),
        })
    }

    #[test]
    fn a_format_changes_nothing_until_the_image_is_erased() {
        let (mut medium, id) = begin_operation(to_4096());
        assert!(medium.deadline().is_none() && medium.abandon(id));
        assert_eq!((medium.is_valid(), medium.blocks()), (true, 2048));

        let mut medium = erased(to_4096());
        assert_eq!((medium.deadline(), medium.blocks()), (Some(5 * SECOND), 256));
        assert_eq!(
            medium.in_progress(2 * SECOND),
            Some(sense::FORMAT_IN_PROGRESS.progress(0x4000))
        );
        medium.apply_plan();
        medium.complete();
        assert_eq!((medium.is_valid(), medium.last_geometry()), (true, (4096, None)));
    }

    #[test]
    fn a_reset_interrupts_a_format_but_not_a_sanitize_operation() {
        let mut medium = erased(to_4096());
        assert!(medium.reset(Reset::LogicalUnit) && medium.interrupted_sanitize().is_none());
        assert_eq!(
            (medium.condition(), medium.last_geometry()),
            (MediumCondition::FormatIncomplete, (512, None))
        );

        let mut medium =
            erased(EraseOperation::Sanitize { unrestricted: false, pattern: Vec::new() });
        assert!(!medium.reset(Reset::LogicalUnit) && medium.deadline().is_some());
        assert!(!medium.reset(Reset::PowerOff) && medium.interrupted_sanitize().is_some());
    }
}
