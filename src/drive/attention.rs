//! Unit attention conditions (SAM-5 5.14).

use super::unit::Unit;
use crate::scsi::{Nexus, Sense};

/// More than the drive can raise by itself, so only staged conditions can overflow it.
const CAPACITY: usize = 64;
const LOWEST: u8 = 6;

/// SAM-5 table 53; a smaller number comes first.
fn precedence(sense: &Sense) -> u8 {
    match (sense.asc, sense.ascq) {
        (0x29, 0x00) => 0,
        (0x29, 0x01 | 0x04) => 1,
        (0x29, 0x02) | (0x3f, 0x01) => 2,
        (0x29, 0x03) => 3,
        (0x29, 0x07) => 4,
        (0x2f, 0x01) => 5,
        _ => LOWEST,
    }
}

fn is_reset(sense: &Sense) -> bool {
    sense.asc == 0x29 && precedence(sense) < LOWEST
}

/// One nexus's queue, in the order of reporting.
#[derive(Default)]
pub struct Attentions(Vec<Sense>);

impl Attentions {
    pub fn establish(&mut self, new: Sense) {
        // A reset says all that a lesser reset would.
        self.0
            .retain(|old| !(is_reset(&new) && is_reset(old) && precedence(old) > precedence(&new)));
        if self.0.iter().all(|old| old.codes() != new.codes()) {
            let outranked = |old: &Sense| {
                precedence(old) > precedence(&new)
                    || (precedence(old) == LOWEST && old.asc == new.asc && new.ascq == 0)
            };
            self.0.insert(self.0.iter().position(outranked).unwrap_or(self.0.len()), new);
            if self.0.len() > CAPACITY {
                self.0.pop();
                self.0[0] = self.0[0].overflowed();
            }
        }
    }

    pub fn pending(&self) -> &[Sense] {
        &self.0
    }

    /// Whether the next condition is reported before a reservation conflict (SAM-5 5.3.3).
    pub fn outrank_conflict(&self) -> bool {
        self.0.first().is_some_and(|next| precedence(next) < LOWEST)
    }

    pub fn take(&mut self) -> Option<Sense> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }
}

impl Unit {
    /// Establishes a condition for each of the drive's initiators that `concerns` picks.
    pub fn tell(&mut self, sense: Sense, concerns: impl Fn(Nexus) -> bool) {
        for nexus in Nexus::all().filter(|&nexus| concerns(nexus)) {
            let state = &mut self.nexuses[nexus.index()];
            if state.known {
                state.attentions.establish(sense);
            }
        }
    }

    pub fn tell_others(&mut self, sense: Sense, cause: Nexus) {
        self.tell(sense, |nexus| nexus != cause);
    }
}
