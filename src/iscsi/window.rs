//! Command numbering (RFC 7143 4.2.2.1).

use super::headers::opcode;
use super::pdu::{Kept, Pdu, Problem};

/// The commands that an initiator may have outstanding, which is what a drive's task set holds.
pub const WINDOW: u32 = 128;
/// The bytes that may wait behind a gap in the numbers.
const MAX_EARLY_LEN: usize = 4 << 20;
/// What a PDU counts as, beside its data.
const OVERHEAD: usize = 2048;

pub struct Window {
    expected: u32,
    max: u32,
    /// What came before its turn: each number with its request and the data for that.
    early: Vec<(u32, Vec<Kept>)>,
    early_len: usize,
}

impl Window {
    pub fn new(first: u32) -> Self {
        Self { expected: first, max: first.wrapping_sub(1), early: Vec::new(), early_len: 0 }
    }

    /// How many numbers are in the window.
    fn width(&self) -> u32 {
        self.max.wrapping_add(1).wrapping_sub(self.expected)
    }

    pub fn is_closed(&self) -> bool {
        self.width() == 0
    }

    /// ExpCmdSN and MaxCmdSN, while the target has this many commands.
    pub fn announce(&mut self, outstanding: usize) -> (u32, u32) {
        let room = WINDOW.saturating_sub(outstanding.try_into().unwrap_or(WINDOW));
        self.max = self.expected.wrapping_add(self.width().max(room)).wrapping_sub(1);
        (self.expected, self.max)
    }

    fn is_awaited(&self, number: u32) -> bool {
        number.wrapping_sub(self.expected) < self.width()
            && self.early.iter().all(|early| early.0 != number)
    }

    /// Whether it is the turn of a numbered request. One that is early is kept, and any other ignored.
    pub fn admit(&mut self, request: &Pdu) -> Result<bool, Problem> {
        let number = request.header.cmd_sn.get();
        if !self.is_awaited(number) {
            return Ok(false);
        } else if number == self.expected {
            self.expected = number.wrapping_add(1);
            return Ok(true);
        }
        self.charge(request)?;
        self.early.push((number, vec![request.keep()]));
        Ok(false)
    }

    fn charge(&mut self, pdu: &Pdu) -> Result<(), Problem> {
        self.early_len += OVERHEAD + pdu.data.len();
        if self.early_len > MAX_EARLY_LEN {
            return Err(Problem::Protocol("too many requests are waiting for a missing CmdSN"));
        }
        Ok(())
    }

    fn early_with(&mut self, task_tag: u32) -> Option<&mut Vec<Kept>> {
        let mut all = self.early.iter_mut().map(|early| &mut early.1);
        all.find(|pdus| {
            pdus.first().is_some_and(|first| first.pdu().header.task_tag.get() == task_tag)
        })
    }

    /// Keeps data for a command that is early, if there is one.
    pub fn keep_data(&mut self, data: &Pdu) -> Result<(), Problem> {
        let Some(pdus) = self.early_with(data.header.task_tag.get()) else { return Ok(()) };
        pdus.push(data.keep());
        self.charge(data)
    }

    /// Aborts a command that is early, or that was sent before `before` and has not come (11.5.1).
    pub fn abort(&mut self, task_tag: u32, number: u32, before: u32) -> bool {
        if let Some(pdus) = self.early_with(task_tag) {
            pdus.clear();
            return true;
        }
        let is_missing = self.is_awaited(number) && before.wrapping_sub(number).cast_signed() > 0;
        self.early.extend(is_missing.then(|| (number, Vec::new())));
        is_missing
    }

    /// Aborts all the early commands that were sent before `before`.
    pub fn abort_all(&mut self, before: u32) {
        for (number, pdus) in &mut self.early {
            let is_command =
                pdus.first().is_some_and(|it| it.pdu().header.opcode() == opcode::SCSI_COMMAND);
            if is_command && before.wrapping_sub(*number).cast_signed() > 0 {
                pdus.clear();
            }
        }
    }

    /// What came early, and whose turn it is now.
    pub fn take_due(&mut self) -> Option<Vec<Kept>> {
        let (_, pdus) =
            self.early.swap_remove(self.early.iter().position(|early| early.0 == self.expected)?);
        self.expected = self.expected.wrapping_add(1);
        if self.early.is_empty() {
            self.early_len = 0;
        }
        Some(pdus)
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers::RequestHeader;
    use super::*;

    fn admit(window: &mut Window, number: u32) -> bool {
        let header = RequestHeader {
            immediate_and_opcode: opcode::SCSI_COMMAND,
            task_tag: number.into(),
            cmd_sn: number.into(),
            ..Default::default()
        };
        window.admit(&Pdu { header, additions: &[], data: &[], is_damaged: false }).unwrap()
    }

    #[test]
    fn requests_take_their_turns_across_the_wrap_and_the_window_never_shrinks() {
        let mut window = Window::new(u32::MAX);
        assert_eq!(window.announce(125), (u32::MAX, 1));
        assert_eq!(
            [u32::MAX - 1, 2, 0, 0, u32::MAX].map(|number| admit(&mut window, number)),
            [false, false, false, false, true]
        );
        assert_eq!([(); 2].map(|()| window.take_due().map(|pdus| pdus.len())), [Some(1), None]);
        assert_eq!(window.announce(128), (1, 1));
        assert!(
            !window.abort(9, 1, 1)
                && window.abort(9, 1, 2)
                && window.take_due().is_some()
                && window.is_closed()
        );
    }
}
