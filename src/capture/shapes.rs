//! Telling from its bytes what an answer is.

use super::answers::{mode_header, mode_pages};
use crate::scsi::answers::is_complete_list;
use crate::scsi::field::{get, size};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Inquiry,
    Vpd,
    Log,
    /// The whole answer to MODE SENSE (10) or (6).
    Modes10,
    Modes6,
    ModePage,
    Capacity16,
    Capacity10,
}

impl Shape {
    /// The length that the answer at the start of `bytes` states, if it starts as one of these would.
    pub fn stated_len(self, bytes: &[u8]) -> Option<usize> {
        let field = |at| size(get(bytes, at));
        let is_block_length = |at| (256..=0x1_0000).contains(&field(at));
        let (fits, len) = match self {
            Self::Inquiry => {
                let is_text = bytes
                    .iter()
                    .take(32)
                    .skip(8)
                    .filter(|byte| byte.is_ascii_graphic() || **byte == b' ')
                    .count()
                    >= 8;
                (
                    bytes.len() >= 32
                        && field(2..=2) < 0x10
                        && field(3..=3) & 0x0f <= 2
                        && field(4..=4) >= 31
                        && is_text,
                    5 + field(4..=4),
                )
            }
            Self::Vpd => (field(0..=0) == 0, 4 + field(2..=3)),
            Self::Log => ((field(0..=0) & 0x40 != 0) == (field(1..=1) != 0), 4 + field(2..=3)),
            Self::Modes10 => (
                field(0..=1) >= 6 && field(2..=2) == 0 && matches!(field(6..=7), 0 | 8 | 16),
                2 + field(0..=1),
            ),
            Self::Modes6 => (
                field(0..=0) >= 3 && field(1..=1) == 0 && matches!(field(3..=3), 0 | 8),
                1 + field(0..=0),
            ),
            Self::ModePage => return mode_header(bytes).map(|(_, len)| len),
            Self::Capacity16 => {
                (bytes.len() >= 16 && field(0..=0) == 0 && is_block_length(8..=11), 32)
            }
            Self::Capacity10 => (bytes.len() >= 8 && is_block_length(4..=7), 8),
        };
        (fits && bytes.len() >= 4).then_some(len)
    }

    /// Whether a whole answer holds together so well that it needs no word of what it is.
    pub fn is_evident(self, answer: &[u8]) -> bool {
        match self {
            Self::Inquiry | Self::Capacity16 | Self::Capacity10 => true,
            // A list of log pages has no code this high.
            Self::Vpd => {
                answer[1] >= 0x80
                    || answer[1] == 0x03
                    || answer[1] == 0
                        && answer[4..].iter().any(|&code| code >= 0x80)
                        && answer[4..].is_sorted()
            }
            Self::Log if answer[0] & 0x3f == 0 || answer[1] == 0xff => {
                answer.len() > 4
                    && answer[4..]
                        .iter()
                        .step_by(1 + usize::from(answer[1] == 0xff))
                        .all(|&code| code < 0x40)
            }
            Self::Log => answer.len() > 4 && is_complete_list(&answer[4..]),
            Self::Modes10 | Self::Modes6 => {
                matches!(mode_pages(answer, self == Self::Modes10), (pages, true) if !pages.is_empty())
            }
            Self::ModePage => false,
        }
    }
}
