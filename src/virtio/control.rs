//! The control queue, which carries task management functions and requests for asynchronous notifications.

use std::sync::Arc;

use virtio_bindings::virtio_scsi as virtio;
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::framing::Chain;
use super::queue::QueueHandle;
use super::wire::{NotificationRequest, NotificationResponse, TmfRequest, response_code};
use crate::scsi::{Nexus, TaskManagementFunction, TaskManagementResponse};
use crate::shelf::Shelf;

/// Responds to a request, now or when its function has completed. The chain must have a writable byte.
pub fn serve(chain: Chain, queue: Arc<QueueHandle>, nexus: Nexus, shelf: &Shelf) {
    match chain.readable.read_struct::<U32>(0).get() {
        virtio::VIRTIO_SCSI_T_TMF => serve_function(chain, queue, nexus, shelf),
        virtio::VIRTIO_SCSI_T_AN_QUERY | virtio::VIRTIO_SCSI_T_AN_SUBSCRIBE => {
            serve_notification_request(&chain, &queue, shelf);
        }
        _ => respond(&chain, &queue, &[response_code(virtio::VIRTIO_SCSI_S_FAILURE)]),
    }
}

fn respond(chain: &Chain, queue: &QueueHandle, response: &[u8]) {
    chain.writable.write(0, response);
    queue.complete_chain(chain, response.len());
}

/// A disk supports no asynchronous notifications, so this only checks the address.
fn serve_notification_request(chain: &Chain, queue: &QueueHandle, shelf: &Shelf) {
    let response = response_code(match chain.read_request::<NotificationRequest>() {
        None => virtio::VIRTIO_SCSI_S_FAILURE,
        Some(request) => match request.lun.target().and_then(|target| shelf.target(target)) {
            None => virtio::VIRTIO_SCSI_S_BAD_TARGET,
            Some(_) if request.lun.lun() != 0 => virtio::VIRTIO_SCSI_S_INCORRECT_LUN,
            Some(_) => virtio::VIRTIO_SCSI_S_OK,
        },
    });
    if chain.writable.len() < size_of::<NotificationResponse>() {
        return respond(chain, queue, &[response]);
    }
    respond(chain, queue, NotificationResponse { response, events_supported: 0.into() }.as_bytes());
}

fn serve_function(chain: Chain, queue: Arc<QueueHandle>, nexus: Nexus, shelf: &Shelf) {
    let request = chain.read_request::<TmfRequest>();
    let respond = move |code| respond(&chain, &queue, &[response_code(code)]);
    let Some(request) = request else { return respond(virtio::VIRTIO_SCSI_S_FAILURE) };
    let Some(target) = request.lun.target().and_then(|target| shelf.target(target)) else {
        return respond(virtio::VIRTIO_SCSI_S_BAD_TARGET);
    };
    let function = parse_function(&request);
    // I_T NEXUS RESET is addressed to the target, so its LUN does not matter.
    if request.lun.lun() != 0 && function != Some(TaskManagementFunction::NexusReset) {
        return respond(virtio::VIRTIO_SCSI_S_INCORRECT_LUN);
    }
    let Some(function) = function else { return respond(virtio::VIRTIO_SCSI_S_FUNCTION_REJECTED) };
    let on_response = move |response| {
        respond(match response {
            TaskManagementResponse::Complete => virtio::VIRTIO_SCSI_S_OK,
            TaskManagementResponse::Succeeded => virtio::VIRTIO_SCSI_S_FUNCTION_SUCCEEDED,
            TaskManagementResponse::Rejected => virtio::VIRTIO_SCSI_S_FUNCTION_REJECTED,
            TaskManagementResponse::Unreachable => virtio::VIRTIO_SCSI_S_BAD_TARGET,
        });
    };
    target.submit_function(nexus, function, Box::new(on_response));
}

fn parse_function(request: &TmfRequest) -> Option<TaskManagementFunction> {
    let tag = request.tag.get();
    Some(match request.subtype.get() {
        virtio::VIRTIO_SCSI_T_TMF_ABORT_TASK => TaskManagementFunction::AbortTask(tag),
        virtio::VIRTIO_SCSI_T_TMF_ABORT_TASK_SET => TaskManagementFunction::AbortTaskSet,
        virtio::VIRTIO_SCSI_T_TMF_CLEAR_ACA => TaskManagementFunction::ClearAca,
        virtio::VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET => TaskManagementFunction::ClearTaskSet,
        virtio::VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET => TaskManagementFunction::NexusReset,
        virtio::VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET => TaskManagementFunction::LogicalUnitReset,
        virtio::VIRTIO_SCSI_T_TMF_QUERY_TASK => TaskManagementFunction::QueryTask(tag),
        virtio::VIRTIO_SCSI_T_TMF_QUERY_TASK_SET => TaskManagementFunction::QueryTaskSet,
        _ => return None,
    })
}
