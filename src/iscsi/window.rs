//! Command numbering (RFC 7143 4.2.2.1).

use super::headers::opcode;
use super::pdu::{ConnectionError, OwnedPdu, Pdu};

/// The commands that an initiator may have outstanding, which is what a drive's task set holds.
pub const MAX_OUTSTANDING_COMMANDS: u32 = 128;
/// The bytes that may wait behind a gap in the numbers.
const MAX_EARLY_LEN: usize = 4 << 20;
/// What a PDU counts as, beside its data.
const PDU_OVERHEAD: usize = 2048;

pub struct CommandWindow {
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
    /// What came before its turn: each number with its request and the data for that.
    early: Vec<(u32, Vec<OwnedPdu>)>,
    early_len: usize,
}

impl CommandWindow {
    pub fn new(first: u32) -> Self {
        Self {
            exp_cmd_sn: first,
            max_cmd_sn: first.wrapping_sub(1),
            early: Vec::new(),
            early_len: 0,
        }
    }

    /// How many numbers are in the window.
    fn width(&self) -> u32 {
        self.max_cmd_sn.wrapping_add(1).wrapping_sub(self.exp_cmd_sn)
    }

    pub fn is_closed(&self) -> bool {
        self.width() == 0
    }

    /// ExpCmdSN and MaxCmdSN, while the target has this many commands.
    pub fn advertise(&mut self, outstanding: usize) -> (u32, u32) {
        let free = MAX_OUTSTANDING_COMMANDS
            .saturating_sub(outstanding.try_into().unwrap_or(MAX_OUTSTANDING_COMMANDS));
        self.max_cmd_sn = self.exp_cmd_sn.wrapping_add(self.width().max(free)).wrapping_sub(1);
        (self.exp_cmd_sn, self.max_cmd_sn)
    }

    fn is_expected(&self, cmd_sn: u32) -> bool {
        cmd_sn.wrapping_sub(self.exp_cmd_sn) < self.width()
            && self.early.iter().all(|early| early.0 != cmd_sn)
    }

    /// Whether it is the turn of a numbered request. One that is early is kept, and any other ignored.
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

    /// Keeps data for a command that is early, if there is one.
    pub fn queue_early_data(&mut self, data: &Pdu) -> Result<(), ConnectionError> {
        let Some(pdus) = self.early_pdus(data.header.task_tag.get()) else { return Ok(()) };
        pdus.push(data.to_owned_pdu());
        self.account_for(data)
    }

    /// Aborts a command that is early, or that was sent before `before` and has not come (11.5.1).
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

    /// Aborts all the early commands that were sent before `before`.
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

    /// What came early, and whose turn it is now.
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
    fn requests_take_their_turns_across_the_wrap_and_the_window_never_shrinks() {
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
