//! What a session has negotiated (RFC 7143 13).

use super::pdu::{DEFAULT_SEGMENT_LEN, Digests, MAX_SEGMENT_LEN};
use super::text::number;

const LENGTHS: std::ops::RangeInclusive<u32> = 512..=0xff_ffff;
const MAX_FIRST_BURST: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Terms {
    pub digests: Digests,
    /// The longest data segment that the initiator takes.
    pub segment_len: usize,
    pub max_burst: usize,
    pub first_burst: usize,
    pub initial_r2t: bool,
    pub immediate_data: bool,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            segment_len: DEFAULT_SEGMENT_LEN,
            max_burst: 256 << 10,
            first_burst: 64 << 10,
            initial_r2t: true,
            immediate_data: true,
        }
    }
}

fn length(value: &str) -> Option<usize> {
    number(value).filter(|len| LENGTHS.contains(len))?.try_into().ok()
}

/// Takes the initiator's word, and repeats it.
fn agree(term: &mut bool, value: &str) -> Option<String> {
    *term = ["No", "Yes"].iter().position(|word| *word == value)? == 1;
    Some(value.into())
}

fn choose_digest(term: &mut bool, offers: &str) -> Option<String> {
    let choice = offers.split(',').find(|offer| matches!(*offer, "None" | "CRC32C"))?;
    *term = choice != "None";
    Some(choice.into())
}

impl Terms {
    /// The answer to a key, unless it is a declaration.
    pub fn negotiate(&mut self, key: &str, value: &str) -> Option<String> {
        let at_most = |ours: u32, range: std::ops::RangeInclusive<u32>| {
            number(value)
                .filter(|offer| range.contains(offer))
                .map(|offer| offer.min(ours).to_string())
        };
        let answer = match key {
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType" => return None,
            _ if matches!(value, "NotUnderstood" | "Irrelevant" | "Reject") => return None,
            "MaxRecvDataSegmentLength" => match length(value) {
                Some(len) => {
                    self.segment_len = len.min(MAX_SEGMENT_LEN);
                    return None;
                }
                None => None,
            },
            "HeaderDigest" => choose_digest(&mut self.digests.header, value),
            "DataDigest" => choose_digest(&mut self.digests.data, value),
            "InitialR2T" => agree(&mut self.initial_r2t, value),
            "ImmediateData" => agree(&mut self.immediate_data, value),
            "MaxBurstLength" => length(value).map(|len| {
                (self.max_burst, self.first_burst) = (len, self.first_burst.min(len));
                len.to_string()
            }),
            "FirstBurstLength" => length(value).map(|len| {
                self.first_burst = len.min(MAX_FIRST_BURST).min(self.max_burst);
                self.first_burst.to_string()
            }),
            "MaxConnections" | "MaxOutstandingR2T" => at_most(1, 1..=65_535),
            "DefaultTime2Wait" => at_most(3600, 0..=3600),
            "DefaultTime2Retain" => at_most(0, 0..=3600),
            "ErrorRecoveryLevel" => at_most(0, 0..=2),
            // Level 2 has the functions and the status qualifier of RFC 7144.
            "iSCSIProtocolLevel" => at_most(2, 0..=31),
            "DataPDUInOrder" | "DataSequenceInOrder" => {
                agree(&mut false, value).map(|_| "Yes".into())
            }
            "IFMarker" | "OFMarker" => Some("No".into()),
            "IFMarkInt" | "OFMarkInt" | "SendTargets" => None,
            "TaskReporting" => value.split(',').find(|offer| *offer == "RFC3720").map(Into::into),
            _ => Some("NotUnderstood".into()),
        };
        Some(answer.unwrap_or("Reject".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_answered_by_its_result_function() {
        let mut terms = Terms::default();
        for (key, offer, answer) in [
            ("HeaderDigest", "X-com.example.sum,CRC32C,None", Some("CRC32C")),
            ("DataDigest", "MD5", Some("Reject")),
            ("MaxBurstLength", "0x8000", Some("32768")),
            ("FirstBurstLength", "65536", Some("32768")),
            ("MaxRecvDataSegmentLength", "511", Some("Reject")),
            ("MaxRecvDataSegmentLength", "512", None),
            ("ErrorRecoveryLevel", "2", Some("0")),
            ("DataPDUInOrder", "No", Some("Yes")),
            ("InitialR2T", "Maybe", Some("Reject")),
            ("X-com.example.key", "1", Some("NotUnderstood")),
        ] {
            assert_eq!(terms.negotiate(key, offer).as_deref(), answer, "{key}");
        }
        assert!(
            terms.digests.header
                && !terms.digests.data
                && terms.initial_r2t
                && terms.segment_len == 512
        );
    }
}
