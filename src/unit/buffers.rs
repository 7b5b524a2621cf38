//! Data that one command leaves for a later one: the READ BUFFER buffers, diagnostic pages and XDWRITE results.

use super::Unit;
use crate::scsi::{Extent, Nexus};
use crate::state::diagnostic::Translation;

impl Unit {
    /// The caller has checked that `bytes` fit.
    pub fn write_data_buffer(&mut self, offset: usize, bytes: &[u8]) {
        self.buffers.write(offset, bytes);
    }

    pub fn write_echo_buffer(&mut self, bytes: Vec<u8>) {
        self.buffers.write_echo(bytes);
    }

    /// Records the page that SEND DIAGNOSTIC has sent, for RECEIVE DIAGNOSTIC RESULTS.
    pub fn on_diagnostic_page(&mut self, nexus: Nexus, page: u8, translation: Option<Translation>) {
        self.diagnostics.on_page(nexus, page, translation);
    }

    /// Stores the result of an XDWRITE, as one record (data and any protection information) for each block. Returns
    /// false if there is no room.
    pub fn store_xor_result(&mut self, nexus: Nexus, extent: Extent, records: Vec<u8>) -> bool {
        self.xor.store(nexus, extent, records)
    }

    /// Removes and returns the stored result for these blocks, for XDREAD.
    pub fn take_xor_result(&mut self, nexus: Nexus, extent: Extent) -> Option<Vec<u8>> {
        self.xor.take(nexus, extent)
    }

    /// Drops the result of an XDWRITE whose write has failed.
    pub fn cancel_xor_result(&mut self, nexus: Nexus, extent: Extent) {
        self.xor.cancel(nexus, extent);
    }

    /// Drops all the results of the nexuses for which `matches` returns true.
    pub fn discard_xor_results(&mut self, matches: impl Fn(Nexus) -> bool) {
        self.xor.discard(matches);
    }
}
