//! The command window, which makes requests execute in CmdSN order (RFC 7143 4.2.2.1).

use super::headers::opcode;
use super::pdu::{ConnectionError, OwnedPdu, Pdu};

/// The size of the command window. It equals the capacity of a drive's task set.
pub const MAX_OUTSTANDING_COMMANDS: u32 = 128;
/// The limit on the memory of the requests that wait for a missing CmdSN.
const MAX_EARLY_LEN: usize = 4 << 20;
/// How many bytes each PDU counts against [`MAX_EARLY_LEN`], in addition to its data.
const PDU_OVERHEAD: usize = 2048;

/// The range of CmdSNs that the target accepts, and the requests that arrived ahead of a lower CmdSN.
pub struct CommandWindow {
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
    /// The CmdSN of each early request, with the request's PDU and then its Data-Out PDUs. The list of PDUs is empty
    /// if the request has been aborted.
    early: Vec<(u32, Vec<OwnedPdu>)>,
    /// The bytes counted against [`MAX_EARLY_LEN`] since `early` was last empty.
    early_len: usize,
}

impl CommandWindow {
    /// `first` is the first CmdSN to expect. The window is closed until the first call to `advertise`.
    pub fn new(first: u32) -> Self {
        Self {
            exp_cmd_sn: first,
            max_cmd_sn: first.wrapping_sub(1),
            early: Vec::new(),
            early_len: 0,
        }
    }

    /// The number of CmdSNs in the window.
    fn width(&self) -> u32 {
        self.max_cmd_sn.wrapping_add(1).wrapping_sub(self.exp_cmd_sn)
    }

    pub fn is_closed(&self) -> bool {
        self.width() == 0
    }

    /// Returns the ExpCmdSN and MaxCmdSN to send while the target has `outstanding` commands. MaxCmdSN never
    /// decreases.
    pub fn advertise(&mut self, outstanding: usize) -> (u32, u32) {
        let free = MAX_OUTSTANDING_COMMANDS
            .saturating_sub(outstanding.try_into().unwrap_or(MAX_OUTSTANDING_COMMANDS));
        self.max_cmd_sn = self.exp_cmd_sn.wrapping_add(self.width().max(free)).wrapping_sub(1);
        (self.exp_cmd_sn, self.max_cmd_sn)
    }

    /// Whether `cmd_sn` is inside the window and has not arrived yet.
    fn is_expected(&self, cmd_sn: u32) -> bool {
        cmd_sn.wrapping_sub(self.exp_cmd_sn) < self.width()
            && self.early.iter().all(|early| early.0 != cmd_sn)
    }

    /// Returns true if a non-immediate request is next in order. An early request is queued. A duplicate, or a
    /// request outside the window, is ignored.
    pub fn admit(&mut self, request: &Pdu) -> Result<bool, ConnectionError> {
        let cmd_sn = request.header.cmd_sn.get();
        if !self.is_expected(cmd_sn) {
            return Ok(false);
        } else if cmd_sn == self.exp_cmd_sn {
            self.exp_cmd_sn = cmd_sn.wrapping_add(1);
            return Ok(true);
        }
        self.account_for(request)?;
        self.early.push((cmd_sn, vec![request.to_owned_pdu()]));
        Ok(false)
    }

    fn account_for(&mut self, pdu: &Pdu) -> Result<(), ConnectionError> {
        self.early_len += PDU_OVERHEAD + pdu.data.len();
        if self.early_len > MAX_EARLY_LEN {
            return Err(ConnectionError::Protocol(
                "too many requests are waiting for a missing CmdSN",
            ));
        }
        Ok(())
    }

    fn early_pdus(&mut self, task_tag: u32) -> Option<&mut Vec<OwnedPdu>> {
        let mut requests = self.early.iter_mut().map(|early| &mut early.1);
        requests.find(|pdus| {
            pdus.first().is_some_and(|first| first.pdu().header.task_tag.get() == task_tag)
        })
    }

    /// Queues a Data-Out PDU with its command if that command is early. Otherwise ignores the PDU.
    pub fn queue_early_data(&mut self, data: &Pdu) -> Result<(), ConnectionError> {
        let Some(pdus) = self.early_pdus(data.header.task_tag.get()) else { return Ok(()) };
        pdus.push(data.to_owned_pdu());
        self.account_for(data)
    }

    /// Aborts a command that is early, or that was sent before the TMF and has not arrived (11.5.1). Returns whether
    /// there was such a command.
    pub fn abort(&mut self, task_tag: u32, cmd_sn: u32, tmf_cmd_sn: u32) -> bool {
        if let Some(pdus) = self.early_pdus(task_tag) {
            pdus.clear();
            return true;
        }
        let is_missing =
            self.is_expected(cmd_sn) && tmf_cmd_sn.wrapping_sub(cmd_sn).cast_signed() > 0;
        self.early.extend(is_missing.then(|| (cmd_sn, Vec::new())));
        is_missing
    }

    /// Aborts all early commands that were sent before the TMF.
    pub fn abort_all(&mut self, tmf_cmd_sn: u32) {
        for (cmd_sn, pdus) in &mut self.early {
            let is_command = pdus
                .first()
                .is_some_and(|first| first.pdu().header.opcode() == opcode::SCSI_COMMAND);
            if is_command && tmf_cmd_sn.wrapping_sub(*cmd_sn).cast_signed() > 0 {
                pdus.clear();
            }
        }
    }

    /// Removes the early request that is now next in order, if there is one, and returns its PDUs.
    pub fn take_next_in_order(&mut self) -> Option<Vec<OwnedPdu>> {
        let (_, pdus) =
            self.early.swap_remove(self.early.iter().position(|early| early.0 == self.exp_cmd_sn)?);
        self.exp_cmd_sn = self.exp_cmd_sn.wrapping_add(1);
        if self.early.is_empty() {
            self.early_len = 0;
        }
        Some(pdus)
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers::InitiatorHeader;
    use super::*;

    fn admit(window: &mut CommandWindow, cmd_sn: u32) -> bool {
        let header = InitiatorHeader {
            immediate_and_opcode: opcode::SCSI_COMMAND,
            task_tag: cmd_sn.into(),
            cmd_sn: cmd_sn.into(),
            ..Default::default()
        };
        window.admit(&Pdu { header, ahs: &[], data: &[], has_digest_error: false }).unwrap()
    }

    #[test]
    fn requests_stay_in_order_when_cmd_sn_wraps_and_the_window_never_shrinks() {
        let mut window = CommandWindow::new(u32::MAX);
        assert_eq!(window.advertise(125), (u32::MAX, 1));
        assert_eq!(
            [u32::MAX - 1, 2, 0, 0, u32::MAX].map(|cmd_sn| admit(&mut window, cmd_sn)),
            [false, false, false, false, true]
        );
        assert_eq!(
            [(); 2].map(|()| window.take_next_in_order().map(|pdus| pdus.len())),
            [Some(1), None]
        );
        assert_eq!(window.advertise(128), (1, 1));
        assert!(
            !window.abort(9, 1, 1)
                && window.abort(9, 1, 2)
                && window.take_next_in_order().is_some()
                && window.is_closed()
        );
    }
}
