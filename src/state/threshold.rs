//! Which thin provisioning thresholds have been crossed (SBC-4 4.7.3.7).

use crate::scsi::mode_pages::provisioning::{ENABLED, THRESHOLD_EXPONENT};
use crate::scsi::{Reset, Sense, sense};

/// A threshold that has been crossed is armed again this many blocks short of it.
const MARGIN: u64 = 1 << (THRESHOLD_EXPONENT - 1);

#[derive(Clone, Copy)]
pub struct ThresholdSettings {
    /// In blocks: the fewest that may be available, and the most that may be used.
    pub limits: [Option<u64>; 2],
    /// Only the nexus of the next command hears.
    pub tells_one: bool,
}

#[derive(Default)]
pub struct Thresholds {
    is_crossed: [bool; 2],
    /// What waits for the next command.
    untold: Option<Sense>,
}

impl Thresholds {
    /// Takes the available and the used blocks, and returns what every nexus is to hear.
    pub fn review(
        &mut self,
        settings: ThresholdSettings,
        [available, used]: [u64; 2],
    ) -> Option<Sense> {
        let [fewest, most] = settings.limits;
        // How far each is from its threshold.
        let room = [
            fewest.map(|fewest| available.saturating_sub(fewest)),
            most.map(|most| most.saturating_sub(used)),
        ];
        let mut news = None;
        for ((is_crossed, room), descriptor) in self.is_crossed.iter_mut().zip(room).zip(ENABLED) {
            if room == Some(0) && !*is_crossed {
                news = Some(
                    sense::THIN_PROVISIONING_SOFT_THRESHOLD_REACHED
                        .information(descriptor.byte as u64),
                );
            }
            *is_crossed = room.is_some_and(|room| room == 0 || (*is_crossed && room <= MARGIN));
        }
        if settings.tells_one {
            self.untold = news.take().or(self.untold);
        }
        news
    }

    #[inline]
    pub fn take_untold(&mut self) -> Option<Sense> {
        self.untold.take()
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => *self = Self::default(),
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}
