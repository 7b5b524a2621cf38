//! Restores the user's terminal after QEMU has exited or been killed.

use std::io::{IsTerminal, Write, stdin, stdout};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::process::getpgrp;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};

/// Turns on line wrap, which SeaBIOS turns off. Then undoes what a full-screen program in a killed
/// guest leaves behind: a hidden cursor, colours, the alternate screen and a scrolling region.
const RESET_MODES: &[u8] = b"\x1b[?7h\x1b[?25h\x1b[0m\x1b[?1047l\x1b7\x1b[r\x1b8";

/// Restores the terminal when it is dropped.
pub struct SavedTerminal {
    /// QEMU makes stdin raw and non-blocking, and cannot undo that if it is killed.
    settings: Option<Termios>,
    flags: Option<OFlags>,
}

impl SavedTerminal {
    pub fn new() -> Self {
        Self { settings: tcgetattr(stdin()).ok(), flags: fcntl_getfl(stdin()).ok() }
    }
}

impl Drop for SavedTerminal {
    fn drop(&mut self) {
        if let Some((settings, flags)) = self.settings.as_ref().zip(self.flags) {
            // A background job that changed the terminal's settings would be stopped by SIGTTOU.
            if tcgetpgrp(stdin()) != Ok(getpgrp()) {
                return;
            }
            let _ = tcsetattr(stdin(), OptionalActions::Now, settings);
            let _ = fcntl_setfl(stdin(), flags);
        }
        if stdout().is_terminal() {
            let _ = stdout().write_all(RESET_MODES).and_then(|()| stdout().flush());
        }
    }
}
