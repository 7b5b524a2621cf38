//! The control queue: task management functions, and asynchronous notifications, of which a disk has none.

use std::sync::Arc;

use virtio_bindings::virtio_scsi as virtio;

use super::framing::{Chain, address, code, little_endian};
use super::queue::QueueHandle;
use crate::scsi::{Function, FunctionResponse, Nexus};
use crate::shelf::Shelf;

const FUNCTION_LEN: usize = 24;
const NOTIFICATION_LEN: usize = 16;

fn function(subtype: u64, tag: u64) -> Option<Function> {
    Some(match subtype.try_into().ok()? {
        virtio::VIRTIO_SCSI_T_TMF_ABORT_TASK => Function::AbortTask(tag),
        virtio::VIRTIO_SCSI_T_TMF_ABORT_TASK_SET => Function::AbortTaskSet,
        virtio::VIRTIO_SCSI_T_TMF_CLEAR_ACA => Function::ClearAca,
        virtio::VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET => Function::ClearTaskSet,
        virtio::VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET => Function::NexusReset,
        virtio::VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET => Function::LogicalUnitReset,
        virtio::VIRTIO_SCSI_T_TMF_QUERY_TASK => Function::QueryTask(tag),
        virtio::VIRTIO_SCSI_T_TMF_QUERY_TASK_SET => Function::QueryTaskSet,
        _ => return None,
    })
}

/// Answers a request, now or once its function is done. The chain must have a writable byte.
pub fn serve(chain: Chain, queue: Arc<QueueHandle>, nexus: Nexus, shelf: &Shelf) {
    let mut request = [0; FUNCTION_LEN];
    chain.readable.read(0, &mut request);
    let (sound, len) = (chain.defect.is_none(), chain.readable.len());
    let kind = u32::try_from(little_endian(&request[..4])).unwrap_or(u32::MAX);
    let notifies =
        matches!(kind, virtio::VIRTIO_SCSI_T_AN_QUERY | virtio::VIRTIO_SCSI_T_AN_SUBSCRIBE);
    let answer = move |response: u32| {
        // The answer about notifications starts with the ones that are supported.
        let bytes = [0, 0, 0, 0, code(response)];
        let bytes = &bytes[if notifies && chain.writable.len() >= bytes.len() { 0 } else { 4 }..];
        chain.writable.write(0, bytes);
        queue.complete_chain(&chain, bytes.len());
    };
    let lun_at = match kind {
        virtio::VIRTIO_SCSI_T_TMF if sound && len >= FUNCTION_LEN => 8,
        _ if notifies && sound && len >= NOTIFICATION_LEN => 4,
        _ => return answer(virtio::VIRTIO_SCSI_S_FAILURE),
    };
    let found = address(&request[lun_at..lun_at + 8])
        .and_then(|(target, lun)| Some((shelf.target(target)?, lun)));
    let Some((target, lun)) = found else { return answer(virtio::VIRTIO_SCSI_S_BAD_TARGET) };
    match function(little_endian(&request[4..8]), little_endian(&request[16..])) {
        _ if notifies && lun == 0 => answer(virtio::VIRTIO_SCSI_S_OK),
        // A nexus belongs to the target, whichever logical unit is named.
        named if lun != 0 && (notifies || named != Some(Function::NexusReset)) => {
            answer(virtio::VIRTIO_SCSI_S_INCORRECT_LUN)
        }
        None => answer(virtio::VIRTIO_SCSI_S_FUNCTION_REJECTED),
        Some(function) => target.manage_then(
            nexus,
            function,
            Box::new(move |response| {
                answer(match response {
                    FunctionResponse::Complete => virtio::VIRTIO_SCSI_S_OK,
                    FunctionResponse::Succeeded => virtio::VIRTIO_SCSI_S_FUNCTION_SUCCEEDED,
                    FunctionResponse::Rejected => virtio::VIRTIO_SCSI_S_FUNCTION_REJECTED,
                    FunctionResponse::Unreachable => virtio::VIRTIO_SCSI_S_BAD_TARGET,
                });
            }),
        ),
    }
}
