//! Stores what each nexus has sent with SEND DIAGNOSTIC, for RECEIVE DIAGNOSTIC RESULTS (SSD400S.B §16.27).

use crate::scsi::{Nexus, Reset};

/// The request in a translate address page (40h). The formats are address format codes, as in READ DEFECT DATA, and
/// `address` is in the supplied format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Translation {
    pub supplied_format: u8,
    pub wanted_format: u8,
    pub address: [u8; 8],
}

#[derive(Clone, Copy, Default)]
struct SentPages {
    last_page: u8,
    translation: Option<Translation>,
}

pub struct Diagnostics([SentPages; Nexus::COUNT]);

impl Default for Diagnostics {
    fn default() -> Self {
        Self([SentPages::default(); _])
    }
}

impl Diagnostics {
    /// Records the page that a nexus has sent. An earlier translation request stays until a new one replaces it.
    pub fn on_page(&mut self, nexus: Nexus, page: u8, translation: Option<Translation>) {
        let sent = &mut self.0[nexus.index()];
        *sent = SentPages { last_page: page, translation: translation.or(sent.translation) };
    }

    pub fn last_page(&self, nexus: Nexus) -> u8 {
        self.0[nexus.index()].last_page
    }

    pub fn translation(&self, nexus: Nexus) -> Option<Translation> {
        self.0[nexus.index()].translation
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => *self = Self::default(),
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::Port;

    #[test]
    fn a_translation_waits_for_its_own_nexus_until_a_reset() {
        let (mut diagnostics, nexus) = (Diagnostics::default(), Nexus::default());
        let asked = Translation { supplied_format: 0, wanted_format: 5, address: [1; 8] };
        diagnostics.on_page(nexus, 0x40, Some(asked));
        diagnostics.on_page(nexus, 0x3f, None);
        assert_eq!(
            (diagnostics.last_page(nexus), diagnostics.translation(nexus)),
            (0x3f, Some(asked))
        );
        assert_eq!(diagnostics.translation(nexus.via(Port::B)), None);
        diagnostics.reset(Reset::LogicalUnit);
        assert_eq!(diagnostics.translation(nexus), None);
    }
}
