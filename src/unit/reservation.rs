//! Applies RESERVE, RELEASE and PERSISTENT RESERVE OUT, and raises the unit attentions that they cause.
//!
//! The handlers have validated the CDB, the parameter list and the sender's key. Each persistent reservation method
//! returns whether the command must save the state, which is the case if APTPL is set or has just been cleared.

use super::Unit;
use super::action::Action;
use crate::scsi::{CommandResult, Nexus, Sense, TaskId};
use crate::state::reservation::{NexusPath, Registration, ReservationEffects, ReservationType};

impl Unit {
    /// RESERVE (6) or (10). The caller has checked that no other nexus holds a reservation.
    pub fn reserve_unit(&mut self, sender: Nexus) {
        self.reservations.reserve_unit(sender);
        self.log_event(format_args!("reserved by {sender}"));
    }

    /// RELEASE (6) or (10).
    pub fn release_unit(&mut self, sender: Nexus) {
        self.reservations.release_unit(sender);
    }

    /// REGISTER: registers each of `paths` with `key`, or unregisters them if `key` is zero.
    pub fn register(
        &mut self,
        sender: Nexus,
        paths: &[NexusPath],
        key: u64,
        aptpl: bool,
    ) -> Result<bool, CommandResult> {
        let effects = self.reservations.register(self.reservations.path(sender), paths, key)?;
        Ok(self.on_registration_change(&effects, aptpl))
    }

    /// REGISTER with a zero key from a nexus that is not registered. It changes only PRGENERATION, and not APTPL.
    pub fn register_nothing(&mut self) {
        self.reservations.next_generation();
    }

    /// REGISTER AND MOVE. The caller has checked that `sender` alone holds a reservation of type `kind`.
    pub fn register_and_move(
        &mut self,
        sender: Nexus,
        new_holder: Registration,
        kind: ReservationType,
        unregister: bool,
        aptpl: bool,
    ) -> Result<bool, CommandResult> {
        let (sender, Registration { path, key }) = (self.reservations.path(sender), new_holder);
        let effects = self.reservations.move_to(sender, path, kind, key, unregister)?;
        Ok(self.on_registration_change(&effects, aptpl))
    }

    /// The RESERVE service action.
    pub fn reserve(&mut self, sender: Nexus, kind: ReservationType) -> Result<bool, CommandResult> {
        let effects = self.reservations.reserve(self.reservations.path(sender), kind)?;
        Ok(self.on_reservation_change(&effects))
    }

    /// The RELEASE service action. `kind` is `None` if the CDB's type or scope is invalid.
    pub fn release(
        &mut self,
        sender: Nexus,
        kind: Option<ReservationType>,
    ) -> Result<bool, CommandResult> {
        let effects = self.reservations.release(self.reservations.path(sender), kind)?;
        Ok(self.on_reservation_change(&effects))
    }

    /// CLEAR. It also ends each registrant's prevention of medium removal (SBC-4 5.15).
    pub fn clear_reservations(&mut self, sender: Nexus) -> Result<bool, CommandResult> {
        for registration in self.reservations.registrations() {
            if let Some(nexus) = self.reservations.nexus(registration.path) {
                self.removal.set(nexus, false);
            }
        }
        let effects = self.reservations.clear(self.reservations.path(sender))?;
        Ok(self.on_reservation_change(&effects))
    }

    /// PREEMPT, or PREEMPT AND ABORT if `aborting_task` is the command's own task. An invalid `kind` is an error only
    /// if the sender takes over the reservation.
    pub fn preempt(
        &mut self,
        sender: Nexus,
        key: u64,
        kind: Result<ReservationType, Sense>,
        aborting_task: Option<TaskId>,
    ) -> Result<bool, CommandResult> {
        let effects = self.reservations.preempt(self.reservations.path(sender), key, kind)?;
        if let Some(except) = aborting_task {
            let preempted = effects.preempted.iter();
            let victims = preempted.filter_map(|&path| self.reservations.nexus(path)).collect();
            self.queue_action(Action::Preempt { cause: sender, except, victims });
        }
        Ok(self.on_reservation_change(&effects))
    }

    /// Like [`Self::on_reservation_change`], for the service actions that also set APTPL.
    fn on_registration_change(&mut self, effects: &ReservationEffects, aptpl: bool) -> bool {
        let was_persistent = self.reservations.is_persistent();
        self.reservations.set_persistent(aptpl);
        self.on_reservation_change(effects) || was_persistent
    }

    /// Raises the unit attentions and traces the new state. Returns whether APTPL is set.
    fn on_reservation_change(&mut self, effects: &ReservationEffects) -> bool {
        for &(path, sense) in &effects.attentions {
            let affected = self.reservations.nexus(path);
            self.raise_attention(sense, |nexus| affected == Some(nexus));
        }
        let registrations = self.reservations.registrations().len();
        let reservation = self.reservations.kind().map_or("none".into(), ReservationType::name);
        self.log_event(format_args!("registrations: {registrations}; reservation: {reservation}"));
        self.reservations.is_persistent()
    }
}
