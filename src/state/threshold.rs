//! Detects when a thin provisioning threshold is crossed (SBC-4 4.7.3.7).

use crate::scsi::mode_pages::provisioning::{ENABLED, THRESHOLD_EXPONENT};
use crate::scsi::{Reset, Sense, sense};

/// Hysteresis: a crossed threshold can trigger again only after the usage has moved back by more than this many
/// blocks.
const MARGIN: u64 = 1 << (THRESHOLD_EXPONENT - 1);

#[derive(Clone, Copy)]
pub struct ThresholdSettings {
    /// The minimum number of available blocks, and the maximum number of used blocks. `None` if that threshold is
    /// disabled.
    pub limits: [Option<u64>; 2],
    /// SITUA: only the nexus of the next command gets the unit attention.
    pub single_initiator: bool,
}

#[derive(Default)]
pub struct Thresholds {
    /// For the threshold on available blocks, and for the threshold on used blocks.
    is_crossed: [bool; 2],
    /// With SITUA, the unit attention that waits for the next command.
    pending: Option<Sense>,
}

impl Thresholds {
    /// Compares the numbers of available and used blocks with the thresholds. Returns the unit attention to raise
    /// for every nexus, if any.
    pub fn update(
        &mut self,
        settings: ThresholdSettings,
        [available, used]: [u64; 2],
    ) -> Option<Sense> {
        let [min_available, max_used] = settings.limits;
        // The number of blocks until each threshold is reached.
        let distance = [
            min_available.map(|min_available| available.saturating_sub(min_available)),
            max_used.map(|max_used| max_used.saturating_sub(used)),
        ];
        let mut attention = None;
        for ((is_crossed, distance), descriptor) in
            self.is_crossed.iter_mut().zip(distance).zip(ENABLED)
        {
            if distance == Some(0) && !*is_crossed {
                attention = Some(
                    sense::THIN_PROVISIONING_SOFT_THRESHOLD_REACHED
                        .information(descriptor.byte as u64),
                );
            }
            *is_crossed = distance
                .is_some_and(|distance| distance == 0 || (*is_crossed && distance <= MARGIN));
        }
        if settings.single_initiator {
            self.pending = attention.take().or(self.pending);
        }
        attention
    }

    #[inline]
    pub fn take_pending(&mut self) -> Option<Sense> {
        self.pending.take()
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => *self = Self::default(),
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}
