//! The sense that is pending for each nexus: unit attention conditions (SAM-5 5.14), a deferred error, and the sense
//! of the last command.

use crate::scsi::{Nexus, Reset, Sense, sense};

/// The length of a nexus's queue. The drive cannot raise this many conditions by itself, so only injected ones can
/// overflow the queue.
const CAPACITY: usize = 64;
const LOWEST_PRECEDENCE: u8 = 6;

/// The precedence of a unit attention (SAM-5 table 53). A smaller number is reported first.
fn precedence(sense: &Sense) -> u8 {
    match (sense.asc, sense.ascq) {
        (0x29, 0x00) => 0,
        (0x29, 0x01 | 0x04) => 1,
        (0x29, 0x02) | (0x3f, 0x01) => 2,
        (0x29, 0x03) => 3,
        (0x29, 0x07) => 4,
        (0x2f, 0x01) => 5,
        _ => LOWEST_PRECEDENCE,
    }
}

/// Whether this unit attention reports a power on, a reset or an I_T nexus loss.
fn is_reset(sense: &Sense) -> bool {
    sense.asc == 0x29 && precedence(sense) < LOWEST_PRECEDENCE
}

/// Unit attention conditions, in the order in which they are reported.
#[derive(Default)]
struct AttentionQueue(Vec<Sense>);

impl AttentionQueue {
    fn establish(&mut self, new: Sense) {
        // A reset replaces the pending resets of lower precedence.
        self.0
            .retain(|old| !(is_reset(&new) && is_reset(old) && precedence(old) > precedence(&new)));
        if self.0.iter().all(|old| old.codes() != new.codes()) {
            let has_lower_precedence = |old: &Sense| {
                precedence(old) > precedence(&new)
                    || (precedence(old) == LOWEST_PRECEDENCE && old.asc == new.asc && new.ascq == 0)
            };
            self.0
                .insert(self.0.iter().position(has_lower_precedence).unwrap_or(self.0.len()), new);
            if self.0.len() > CAPACITY {
                self.0.pop();
                self.0[0] = self.0[0].overflowed();
            }
        }
    }

    fn take(&mut self) -> Option<Sense> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }
}

#[derive(Default)]
struct NexusState {
    /// A transport is connected.
    is_attached: bool,
    /// The nexus has been attached or has sent a command since power on. Other nexuses get only the power on
    /// attention.
    is_known: bool,
    queue: AttentionQueue,
    deferred_error: Option<Sense>,
    /// The sense of the last command, which stays until the next command (SSD400S.B §18.1.1).
    last_sense: Option<Sense>,
}

pub struct UnitAttentions([NexusState; Nexus::COUNT]);

impl Default for UnitAttentions {
    fn default() -> Self {
        Self(std::array::from_fn(|_| NexusState::default()))
    }
}

impl UnitAttentions {
    fn state_mut(&mut self, nexus: Nexus) -> &mut NexusState {
        &mut self.0[nexus.index()]
    }

    pub fn is_attached(&self, nexus: Nexus) -> bool {
        self.0[nexus.index()].is_attached
    }

    pub fn is_known(&self, nexus: Nexus) -> bool {
        self.0[nexus.index()].is_known
    }

    pub fn set_attached(&mut self, nexus: Nexus, is_attached: bool) {
        let initiator = self.state_mut(nexus);
        initiator.is_attached = is_attached;
        initiator.is_known |= is_attached;
    }

    /// Clears the state of a nexus that has been assigned to a different initiator.
    pub fn reset_nexus(&mut self, nexus: Nexus) {
        *self.state_mut(nexus) = NexusState::default();
        self.establish(nexus, sense::POWER_ON_OCCURRED);
    }

    /// Replaces all the conditions of a nexus with the condition of the highest precedence (SAM-5 table 53).
    pub fn summarize(&mut self, nexus: Nexus) {
        self.state_mut(nexus).queue = AttentionQueue(vec![sense::POWER_ON_OR_RESET_OCCURRED]);
    }

    /// Whether [`UnitAttentions::on_command`] may change anything. This lets the caller avoid a mutable borrow.
    #[inline]
    pub fn is_changed_by_command(&self, nexus: Nexus) -> bool {
        !self.is_known(nexus) || self.0[nexus.index()].last_sense.is_some()
    }

    /// Called when a command arrives. A polling command does not clear the last sense.
    pub fn on_command(&mut self, nexus: Nexus, is_poll: bool) {
        let initiator = self.state_mut(nexus);
        initiator.is_known = true;
        initiator.last_sense.take_if(|_| !is_poll);
    }

    /// Establishes a condition for one nexus, known or not.
    pub fn establish(&mut self, nexus: Nexus, sense: Sense) {
        self.state_mut(nexus).queue.establish(sense);
    }

    /// Establishes a condition for each known nexus for which `matches` returns true.
    pub fn establish_for_known(&mut self, sense: Sense, matches: impl Fn(Nexus) -> bool) {
        for nexus in Nexus::all().filter(|&nexus| matches(nexus)) {
            if self.is_known(nexus) {
                self.establish(nexus, sense);
            }
        }
    }

    #[inline]
    pub fn pending(&self, nexus: Nexus) -> &[Sense] {
        &self.0[nexus.index()].queue.0
    }

    /// Whether this condition is pending for every known nexus.
    pub fn is_pending_for_all(&self, sense: Sense) -> bool {
        let mut known = self.0.iter().filter(|initiator| initiator.is_known);
        known.all(|initiator| {
            initiator.queue.0.iter().any(|pending| pending.codes() == sense.codes())
        })
    }

    /// Whether the next condition is reported before a reservation conflict (SAM-5 5.3.3).
    pub fn precedes_conflict(&self, nexus: Nexus) -> bool {
        self.pending(nexus).first().is_some_and(|next| precedence(next) < LOWEST_PRECEDENCE)
    }

    /// Removes and returns the next condition.
    pub fn take(&mut self, nexus: Nexus) -> Option<Sense> {
        self.state_mut(nexus).queue.take()
    }

    /// Sets the deferred error of a nexus, replacing any earlier one.
    pub fn defer(&mut self, nexus: Nexus, error: Sense) {
        self.state_mut(nexus).deferred_error = Some(error);
    }

    /// Sets the deferred error of each known nexus that has none.
    pub fn defer_for_all(&mut self, error: Sense) {
        for initiator in self.0.iter_mut().filter(|initiator| initiator.is_known) {
            initiator.deferred_error.get_or_insert(error);
        }
    }

    #[inline]
    pub fn has_deferred_error(&self, nexus: Nexus) -> bool {
        self.0[nexus.index()].deferred_error.is_some()
    }

    pub fn take_deferred_error(&mut self, nexus: Nexus) -> Option<Sense> {
        self.state_mut(nexus).deferred_error.take()
    }

    pub fn set_last_sense(&mut self, nexus: Nexus, sense: Sense) {
        self.state_mut(nexus).last_sense = Some(sense);
    }

    /// Removes and returns the sense that REQUEST SENSE must report first.
    pub fn take_for_request_sense(&mut self, nexus: Nexus) -> Option<Sense> {
        let initiator = self.state_mut(nexus);
        // A stored NOT READY sense may show an old progress value. REQUEST SENSE reports the current state instead.
        let last =
            initiator.last_sense.take().filter(|sense| (sense.key, sense.asc) != (0x2, 0x04));
        last.or_else(|| initiator.queue.take()).or_else(|| initiator.deferred_error.take())
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn => {
                for initiator @ &mut NexusState { is_attached, .. } in &mut self.0 {
                    *initiator =
                        NexusState { is_attached, is_known: is_attached, ..Default::default() };
                    initiator.queue.establish(sense::POWER_ON_OCCURRED);
                }
            }
            Reset::Hard(_) | Reset::LogicalUnit | Reset::PowerLossExpected => {
                self.0.iter_mut().for_each(|initiator| initiator.last_sense = None);
            }
            Reset::NexusLoss(nexus) => self.state_mut(nexus).last_sense = None,
            Reset::PowerOff => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::Port;

    const FIRST: Nexus = Nexus::new(0, Port::A).unwrap();
    const UNKNOWN: Nexus = Nexus::new(9, Port::B).unwrap();

    fn reported(attentions: &mut UnitAttentions, nexus: Nexus) -> Vec<(u8, u8)> {
        std::iter::from_fn(|| attentions.take_for_request_sense(nexus))
            .map(|sense| (sense.asc, sense.ascq))
            .collect()
    }

    /// SAM-5 table 53
    #[test]
    fn a_reset_comes_first_and_replaces_resets_of_lower_precedence() {
        let mut attentions = UnitAttentions::default();
        for (asc, ascq) in [(0x2a, 0x01), (0x29, 0x07), (0x2a, 0x01), (0x29, 0x02)] {
            attentions.establish(FIRST, Sense::new(0x6, asc, ascq));
        }
        assert!(attentions.precedes_conflict(FIRST));
        assert_eq!(reported(&mut attentions, FIRST), [(0x29, 0x02), (0x2a, 0x01)]);
    }

    #[test]
    fn an_unknown_nexus_gets_only_the_power_on_attention() {
        let mut attentions = UnitAttentions::default();
        attentions.set_attached(FIRST, true);
        attentions.reset(Reset::PowerOn);
        attentions.establish_for_known(sense::MODE_PARAMETERS_CHANGED, |_| true);
        attentions.defer_for_all(sense::INTERNAL_TARGET_FAILURE);
        assert_eq!(reported(&mut attentions, UNKNOWN), [(0x29, 0x01)]);
        assert_eq!(reported(&mut attentions, FIRST), [(0x29, 0x01), (0x2a, 0x01), (0x44, 0x00)]);
    }

    /// SSD400S.B §18.1.1
    #[test]
    fn only_polling_commands_preserve_the_last_sense() {
        for is_poll in [true, false] {
            let mut attentions = UnitAttentions::default();
            attentions.set_last_sense(FIRST, sense::LBA_OUT_OF_RANGE);
            attentions.on_command(FIRST, is_poll);
            assert_eq!(attentions.take_for_request_sense(FIRST).is_some(), is_poll);
        }
    }
}
