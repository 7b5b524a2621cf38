//! Handles Text Requests, mainly SendTargets for discovery (RFC 7143 11.10, appendix C).

use super::headers::{CONTINUE, FINAL, NO_TAG, TextRequestHeader, TextResponseHeader, opcode};
use super::network::{NetworkEntity, target_names};
use super::params::SessionParams;
use super::pdu::Pdu;
use super::send_queue::{RejectReason, SendQueue};
use super::text::{self, MAX_TEXT_LEN, TextPairs};
use crate::scsi::Port;

/// A session has only one text exchange at a time, so one transfer tag is enough.
const TRANSFER_TAG: u32 = 1;

/// The state of a session's text exchange. Both the request and the reply can span several PDUs.
pub struct TextExchange<'a> {
    network: &'a NetworkEntity,
    /// The addresses of ports A and B.
    portals: [String; 2],
    /// The target of a normal session, for which SendTargets lists no other target. `None` in a discovery session.
    own_target: Option<u8>,
    /// The text received so far of a request that spans several PDUs.
    request: Vec<u8>,
    /// The part of the reply that has not been sent yet.
    reply: Vec<u8>,
}

impl<'a> TextExchange<'a> {
    pub fn new(network: &'a NetworkEntity, portals: [String; 2], own_target: Option<u8>) -> Self {
        Self { network, portals, own_target, request: Vec::new(), reply: Vec::new() }
    }

    pub fn on_text(&mut self, Pdu { header, data, .. }: &Pdu, send_queue: &mut SendQueue) {
        match TextRequestHeader::from(*header).transfer_tag.get() {
            NO_TAG => (self.request, self.reply) = Default::default(),
            TRANSFER_TAG => {}
            _ => return send_queue.reject(header, RejectReason::InvalidField),
        }
        self.request.extend_from_slice(data);
        if header.flags & CONTINUE == 0 || self.request.len() > MAX_TEXT_LEN {
            let request = std::mem::take(&mut self.request);
            let is_acceptable =
                request.len() <= MAX_TEXT_LEN && (request.is_empty() || self.reply.is_empty());
            let Some(pairs) = TextPairs::parse(&request).filter(|_| is_acceptable) else {
                return send_queue.reject(header, RejectReason::ProtocolError);
            };
            self.answer_keys(&pairs, &mut send_queue.params);
        }
        // Some initiators cannot join a key=value pair that spans two PDUs, so split between pairs if possible.
        let max_segment =
            &self.reply[..self.reply.len().min(send_queue.params.max_send_segment_len)];
        let len = max_segment
            .iter()
            .rposition(|&byte| byte == 0)
            .map_or(max_segment.len(), |end| end + 1);
        let segment = self.reply.drain(..len).collect();
        let (flags, transfer_tag) = match (self.reply.is_empty(), header.flags & FINAL != 0) {
            (true, true) => (FINAL, NO_TAG),
            (true, false) => (0, TRANSFER_TAG),
            (false, _) => (CONTINUE, TRANSFER_TAG),
        };
        let response = TextResponseHeader {
            opcode: opcode::TEXT_RESPONSE,
            flags,
            task_tag: header.task_tag,
            transfer_tag: transfer_tag.into(),
            ..Default::default()
        };
        send_queue.push(response, segment);
    }

    fn answer_keys(&mut self, pairs: &TextPairs, params: &mut SessionParams) {
        pairs.get("SendTargets").into_iter().for_each(|wanted| self.send_targets(wanted));
        for &(key, value) in pairs.0.iter().filter(|(key, _)| *key != "SendTargets") {
            // All other known keys may be negotiated only during the login.
            let answer = match key {
                "MaxRecvDataSegmentLength" => params.negotiate(key, value),
                _ => SessionParams::default()
                    .negotiate(key, value)
                    .map(|answer| if answer == "NotUnderstood" { answer } else { "Reject".into() }),
            };
            answer.into_iter().for_each(|answer| text::add(&mut self.reply, key, answer));
        }
    }

    fn send_targets(&mut self, wanted: &str) {
        let is_all = wanted == "All" || (wanted.is_empty() && self.own_target.is_some());
        if !is_all
            && !["iqn.", "eui.", "naa."]
                .iter()
                .any(|prefix| wanted.to_ascii_lowercase().starts_with(prefix))
        {
            return text::add(&mut self.reply, "SendTargets", "Reject");
        }
        for (number, name) in target_names(&self.network.shelf) {
            if self.own_target.is_none_or(|own_target| own_target == number)
                && (is_all || name.eq_ignore_ascii_case(wanted))
            {
                text::add(&mut self.reply, "TargetName", name);
                for (address, port) in self.portals.iter().zip(Port::BOTH) {
                    text::add(
                        &mut self.reply,
                        "TargetAddress",
                        format_args!("{address},{}", port.relative_id()),
                    );
                }
            }
        }
    }
}
