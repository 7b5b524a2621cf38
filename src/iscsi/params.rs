//! Negotiates the operational parameters of a session (RFC 7143 13).

use super::pdu::{DEFAULT_SEGMENT_LEN, Digests, MAX_SEGMENT_LEN};
use super::text::parse_number;

/// The range of MaxRecvDataSegmentLength, MaxBurstLength and FirstBurstLength.
const VALID_LENGTHS: std::ops::RangeInclusive<u32> = 512..=0xff_ffff;
const MAX_FIRST_BURST: usize = 256 << 10;

/// The negotiated parameters. The defaults apply to keys that the initiator does not send.
#[derive(Clone, Copy)]
pub struct SessionParams {
    pub digests: Digests,
    /// The initiator's MaxRecvDataSegmentLength, limited to [`MAX_SEGMENT_LEN`].
    pub max_send_segment_len: usize,
    /// MaxBurstLength: the most bytes in one Data-In sequence, or in the reply to one R2T.
    pub max_burst_len: usize,
    /// FirstBurstLength: the most bytes of a command's data that the initiator may send without an R2T.
    pub first_burst_len: usize,
    /// InitialR2T: the initiator must wait for an R2T before it sends any Data-Out PDU.
    pub initial_r2t: bool,
    /// ImmediateData: the SCSI Command PDU itself may carry data.
    pub immediate_data: bool,
}

impl Default for SessionParams {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            max_send_segment_len: DEFAULT_SEGMENT_LEN,
            max_burst_len: 256 << 10,
            first_burst_len: 64 << 10,
            initial_r2t: true,
            immediate_data: true,
        }
    }
}

fn parse_length(value: &str) -> Option<usize> {
    parse_number(value).filter(|len| VALID_LENGTHS.contains(len))?.try_into().ok()
}

/// Stores the initiator's Yes or No in `param`, and returns the same value as the answer.
fn accept_boolean(param: &mut bool, value: &str) -> Option<String> {
    *param = ["No", "Yes"].iter().position(|word| *word == value)? == 1;
    Some(value.into())
}

/// Picks the first supported value in the list `offers`, and returns it. Sets `param` to whether that is CRC32C.
fn choose_digest(param: &mut bool, offers: &str) -> Option<String> {
    let choice = offers.split(',').find(|offer| matches!(*offer, "None" | "CRC32C"))?;
    *param = choice != "None";
    Some(choice.into())
}

impl SessionParams {
    /// Applies one key from the initiator. Returns the value to answer with, or `None` if the key needs no answer.
    pub fn negotiate(&mut self, key: &str, value: &str) -> Option<String> {
        let at_most = |limit: u32, range: std::ops::RangeInclusive<u32>| {
            parse_number(value)
                .filter(|offer| range.contains(offer))
                .map(|offer| offer.min(limit).to_string())
        };
        let answer = match key {
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType" => return None,
            _ if matches!(value, "NotUnderstood" | "Irrelevant" | "Reject") => return None,
            "MaxRecvDataSegmentLength" => match parse_length(value) {
                Some(len) => {
                    self.max_send_segment_len = len.min(MAX_SEGMENT_LEN);
                    return None;
                }
                None => None,
            },
            "HeaderDigest" => choose_digest(&mut self.digests.header, value),
            "DataDigest" => choose_digest(&mut self.digests.data, value),
            "InitialR2T" => accept_boolean(&mut self.initial_r2t, value),
            "ImmediateData" => accept_boolean(&mut self.immediate_data, value),
            "MaxBurstLength" => parse_length(value).map(|len| {
                (self.max_burst_len, self.first_burst_len) = (len, self.first_burst_len.min(len));
                len.to_string()
            }),
            "FirstBurstLength" => parse_length(value).map(|len| {
                self.first_burst_len = len.min(MAX_FIRST_BURST).min(self.max_burst_len);
                self.first_burst_len.to_string()
            }),
            "MaxConnections" | "MaxOutstandingR2T" => at_most(1, 1..=65_535),
            "DefaultTime2Wait" => at_most(3600, 0..=3600),
            "DefaultTime2Retain" => at_most(0, 0..=3600),
            "ErrorRecoveryLevel" => at_most(0, 0..=2),
            // Level 2 adds the task management functions and the status qualifier of RFC 7144.
            "iSCSIProtocolLevel" => at_most(2, 0..=31),
            "DataPDUInOrder" | "DataSequenceInOrder" => {
                accept_boolean(&mut false, value).map(|_| "Yes".into())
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
        let mut params = SessionParams::default();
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
            assert_eq!(params.negotiate(key, offer).as_deref(), answer, "{key}");
        }
        assert!(
            params.digests.header
                && !params.digests.data
                && params.initial_r2t
                && params.max_send_segment_len == 512
        );
    }
}
