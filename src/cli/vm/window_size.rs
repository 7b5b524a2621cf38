//! Sends the size of the user's terminal to the guest, because a serial console does not carry it.

use std::io::{self, Write};
use std::os::unix::net::UnixListener;

use rustix::termios::tcgetwinsize;
use signal_hook::consts::SIGWINCH;
use signal_hook::iterator::Signals;

/// Sends the line `ROWS COLUMNS` after each SIGWINCH, for as long as the process lives.
pub fn send_on_change(listener: UnixListener) -> io::Result<()> {
    let mut signals = Signals::new([SIGWINCH])?;
    let send = move || {
        let (mut port, _) = listener.accept()?;
        signals.forever().try_for_each(|_| {
            let size = tcgetwinsize(io::stdout())?;
            port.write_all(format!("{} {}\n", size.ws_row, size.ws_col).as_bytes())
        })
    };
    std::thread::Builder::new().spawn(send).map(drop)
}

/// Sends the current size, by raising SIGWINCH. A guest needs this when it has just booted.
pub fn send_now() {
    let _ = signal_hook::low_level::raise(SIGWINCH);
}
