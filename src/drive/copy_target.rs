//! A drive as the source or the destination of a copy command, such as EXTENDED COPY.

use std::sync::Arc;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{Immutable, IntoBytes};

use super::inner::DriveInner;
use super::submit::ScsiCommand;
use crate::commands::job_context::{CopyPeer, DriveAccess, PeerResponse};
use crate::pages::vpd;
use crate::scsi::field::{is_zero, saturate32, to_usize};
use crate::scsi::target::run_directly;
use crate::scsi::wire::operation_code::{READ_16, WRITE_16, WRITE_SAME_16};
use crate::scsi::{Extent, Nexus, Outcome, sense};

/// The CDB layout that READ (16), WRITE (16) and WRITE SAME (16) share.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct BlockCdb16 {
    opcode: u8,
    flags: u8,
    lba: U64,
    blocks: U32,
    group_number: u8,
    control: u8,
}

fn block_command(opcode: u8, extent: Extent) -> ScsiCommand {
    let cdb = BlockCdb16 {
        opcode,
        lba: extent.lba.into(),
        blocks: saturate32(extent.blocks).into(),
        ..BlockCdb16::default()
    };
    ScsiCommand::new(cdb.as_bytes())
}

/// A drive that a copy command uses, with the properties that the drive had when the command looked it up.
pub(super) struct CopyTarget {
    inner: Arc<DriveInner>,
    blocks: u64,
    block_length: u64,
    /// The drive's count of events that lose data, such as a power loss. If the count changes, the copy must fail.
    data_losses: u64,
}

impl CopyTarget {
    /// Returns the drive if it has `designator`, or if no designator is given. A drive without power matches no
    /// designator, because it would not answer INQUIRY.
    pub(super) fn matching(inner: Arc<DriveInner>, designator: Option<&[u8]>) -> Option<Self> {
        let unit = inner.unit();
        let matches = designator
            .is_none_or(|designator| unit.has_power() && vpd::has_designator(&unit, designator));
        matches.then(|| Self {
            inner: inner.clone(),
            blocks: unit.medium().blocks(),
            block_length: unit.medium().format().block_length.into(),
            data_losses: unit.copies().data_loss_count(),
        })
    }

    /// Runs `command` on this drive, and returns the data that it has read. The error is `None` if the command got
    /// no status, or if the drive has lost data since it was looked up.
    fn execute(&self, nexus: Nexus, command: ScsiCommand) -> Result<Vec<u8>, Option<PeerResponse>> {
        let (inner, (task, slot)) = (&self.inner, command.into_task(nexus, true));
        let mut manager = inner.lock();
        // This check covers a power loss before the command enters the task set. A later power loss aborts the
        // command.
        if manager.unit.copies().data_loss_count() != self.data_losses {
            drop(manager);
            task.complete(&Outcome::Aborted.into());
            return Err(None);
        }
        manager.submit_task(task);
        inner.run_ready_work(manager, Some(&mut run_directly));
        inner.stop_polling();
        let run_timers =
            || inner.with_manager(|manager| manager.due().saturating_sub(manager.unit.now()));
        let response = slot.wait(inner, run_timers);
        let has_recovered =
            response.sense_code().is_some_and(|(key, ..)| key <= sense::RECOVERED_ERROR);
        match response.outcome {
            _ if response.residual == 0 && (response.is_good() || has_recovered) => {
                if self.is_data_intact() { Ok(response.data) } else { Err(None) }
            }
            Outcome::Status(status) => Err(Some(PeerResponse { status, sense: response.sense })),
            _ => Err(None),
        }
    }
}

impl CopyPeer for CopyTarget {
    fn id(&self) -> usize {
        Arc::as_ptr(&self.inner).addr()
    }

    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn block_length(&self) -> u64 {
        self.block_length
    }

    fn is_data_intact(&self) -> bool {
        self.inner.unit().copies().data_loss_count() == self.data_losses
    }

    fn read(&self, nexus: Nexus, extent: Extent) -> Result<Vec<u8>, Option<PeerResponse>> {
        let len = to_usize(extent.blocks * self.block_length);
        self.execute(nexus, block_command(READ_16, extent).data_in(len))
    }

    fn write(
        &self,
        nexus: Nexus,
        extent: Extent,
        mut data: Vec<u8>,
    ) -> Result<(), Option<PeerResponse>> {
        // Zeros that WRITE SAME writes take no space in the image.
        let opcode = if is_zero(&data) { WRITE_SAME_16 } else { WRITE_16 };
        if opcode == WRITE_SAME_16 {
            data.truncate(to_usize(self.block_length));
        }
        self.execute(nexus, block_command(opcode, extent).data_out(data)).map(drop)
    }
}
