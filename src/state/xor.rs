//! The results of XDWRITE commands, which wait for an XDREAD (SBC-2 4.13.1.4).

use crate::scsi::field::to_usize;
use crate::scsi::{Extent, Nexus, Reset};

/// In bytes.
const CAPACITY: usize = 16 << 20;

struct XorResult {
    nexus: Nexus,
    extent: Extent,
    /// One record (data and any protection information) for each block of `extent`.
    records: Vec<u8>,
}

/// Oldest first.
#[derive(Default)]
pub struct XorResults(Vec<XorResult>);

impl XorResults {
    /// Returns false if there is no room.
    pub fn store(&mut self, nexus: Nexus, extent: Extent, records: Vec<u8>) -> bool {
        let used: usize = self.0.iter().map(|result| result.records.len()).sum();
        let fits = used + records.len() <= CAPACITY;
        self.0.extend((fits && extent.blocks > 0).then_some(XorResult { nexus, extent, records }));
        fits
    }

    /// Removes and returns the `wanted` blocks from the oldest result that contains them all. The result's other
    /// blocks stay.
    pub fn take(&mut self, nexus: Nexus, wanted: Extent) -> Option<Vec<u8>> {
        let contains_wanted = |result: &XorResult| {
            result.nexus == nexus
                && result.extent.lba <= wanted.lba
                && wanted.end() <= result.extent.end()
        };
        let index = self.0.iter().position(contains_wanted)?;
        let XorResult { extent, mut records, .. } = self.0.remove(index);
        let len = records.len() / to_usize(extent.blocks);
        let after = records.split_off(to_usize(wanted.end() - extent.lba) * len);
        let taken = records.split_off(to_usize(wanted.lba - extent.lba) * len);
        records.shrink_to_fit();
        let rest = [
            (Extent::between(extent.lba, wanted.lba), records),
            (Extent::between(wanted.end(), extent.end()), after),
        ];
        let rest = rest.into_iter().filter(|(extent, _)| extent.blocks > 0);
        self.0.splice(
            index..index,
            rest.map(|(extent, records)| XorResult { nexus, extent, records }),
        );
        Some(taken)
    }

    /// Drops the newest result for exactly these blocks, because its write has failed.
    pub fn cancel(&mut self, nexus: Nexus, extent: Extent) {
        if let Some(index) =
            self.0.iter().rposition(|result| (result.nexus, result.extent) == (nexus, extent))
        {
            self.0.remove(index);
        }
    }

    pub fn discard(&mut self, matches: impl Fn(Nexus) -> bool) {
        self.0.retain(|result| !matches(result.nexus));
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.0.clear(),
            Reset::NexusLoss(lost) => self.discard(|nexus| nexus == lost),
            Reset::PowerOff | Reset::PowerLossExpected => {}
        }
    }
}
