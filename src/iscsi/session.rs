//! The main loop of a connection. At error recovery level 0, a session ends when its connection closes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::IscsiConnection;
use super::discovery::TextExchange;
use super::headers::{
    FINAL, InitiatorHeader, LogoutRequestHeader, LogoutResponseHeader, NO_TAG, NopInHeader, opcode,
};
use super::login::{LoginOutcome, TargetAttachment, flush, log_in};
use super::network::NetworkEntity;
use super::pdu::{ConnectionError, Pdu, ReceiveBuffer};
use super::send_queue::{RejectReason, SendQueue};
use crate::scsi::{Port, TaskManagementFunction};

/// How long a closing session waits for its last replies to be sent.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// The transfer tag of a ping. Any tag other than [`NO_TAG`] asks the initiator to reply.
const PING_TAG: u32 = 0;

/// A session in the full feature phase.
struct Session<'a> {
    network: &'a NetworkEntity,
    connection: &'a IscsiConnection,
    send_queue: SendQueue,
    /// The session's SCSI tasks, and its claim on an I_T nexus of the target. `None` for a discovery session, and
    /// after a logout.
    attachment: Option<TargetAttachment>,
    text_exchange: TextExchange<'a>,
    connection_id: u16,
    /// If set, the session sends its queued replies and then closes for this reason.
    close_reason: Option<ConnectionError>,
    /// When the initiator last sent data or accepted more data, or when the target last sent a ping.
    last_activity: Instant,
    is_ping_outstanding: bool,
}

/// Serves a connection to `port` at the address `local` until it closes, and returns the reason. Calls `on_attach`
/// if the connection logs in as a normal session.
pub fn serve(
    network: &NetworkEntity,
    port: Port,
    local: SocketAddr,
    connection: &Arc<IscsiConnection>,
    on_attach: impl FnOnce(),
) -> ConnectionError {
    let mut receive_buffer = ReceiveBuffer::new();
    let LoginOutcome { send_queue, attachment, connection_id } =
        match log_in(network, port, connection, &mut receive_buffer) {
            Ok(outcome) => outcome,
            Err(error) => return error,
        };
    let own_target =
        attachment.as_ref().map(|attachment| attachment.slot.target).inspect(|_| on_attach());
    let text_exchange = TextExchange::new(network, network.portals(local, port), own_target);
    let mut session = Session {
        network,
        connection,
        send_queue,
        attachment,
        text_exchange,
        connection_id,
        close_reason: None,
        last_activity: Instant::now(),
        is_ping_outstanding: false,
    };
    loop {
        if let Err(error) = session.run_once(&mut receive_buffer) {
            return error;
        }
    }
}

impl Session<'_> {
    /// Handles the received PDUs, sends replies, and then sleeps until there is more work.
    fn run_once(&mut self, receive_buffer: &mut ReceiveBuffer) -> Result<(), ConnectionError> {
        while self.close_reason.is_none()
            && !self.send_queue.is_congested()
            && !self.connection.is_shut_down()
        {
            let Some(pdu) = receive_buffer.take()? else { break };
            self.receive(&pdu)?;
        }
        let was_congested = self.send_queue.is_congested();
        self.advance()?;
        // An abort that has just been answered may have closed a gap in the CmdSNs.
        while self.deliver_in_order()? {
            self.advance()?;
        }
        if let Some(error) = self.close_reason.take() {
            self.attachment = None;
            return flush(
                self.connection,
                &mut self.send_queue,
                Instant::now() + FINAL_FLUSH_TIMEOUT,
            )
            .and(Err(error));
        } else if was_congested && !self.send_queue.is_congested() {
            return Ok(());
        }
        let (timeout, has_unsent) = (self.check_liveness()?, !self.send_queue.is_empty());
        let ready = self.connection.wait(!self.send_queue.is_congested(), has_unsent, timeout)?;
        if ready.can_receive || ready.can_send {
            (self.last_activity, self.is_ping_outstanding) = (Instant::now(), false);
        }
        if ready.can_receive {
            receive_buffer.fill(|buffer| self.connection.receive(buffer))?;
        }
        Ok(())
    }

    /// Pings a silent initiator (RFC 7143 11.19), and returns how long the session may sleep. TCP's
    /// keepalives are not enough: behind QEMU's user networking the host machine answers them.
    fn check_liveness(&mut self) -> Result<Option<Duration>, ConnectionError> {
        if self.attachment.is_none() {
            return Ok(None);
        }
        let (timeout, idle_time) = (self.network.session_timeout, self.last_activity.elapsed());
        if !self.is_ping_outstanding && idle_time >= timeout / 4 {
            // The initiator gets its full time to answer, even if this process has been suspended.
            (self.last_activity, self.is_ping_outstanding) = (Instant::now(), true);
            self.send_queue.push(NopInHeader::unsolicited(PING_TAG), Vec::new());
            let queued = self.attachment.as_ref().map_or(0, |attachment| attachment.tasks.len());
            self.send_queue.send(self.connection, queued)?;
        }
        let limit = if self.is_ping_outstanding { timeout - timeout / 4 } else { timeout / 4 };
        match limit.checked_sub(self.last_activity.elapsed()) {
            None if self.is_ping_outstanding => {
                Err(ConnectionError::Protocol("the initiator does not answer NOP-In pings"))
            }
            time_left => Ok(Some(time_left.unwrap_or_default())),
        }
    }

    /// Submits commands, collects completions and sends replies. This repeats, because sending a response frees
    /// memory for which another command may be waiting.
    fn advance(&mut self) -> Result<(), ConnectionError> {
        let Some(TargetAttachment { tasks, slot }) = &mut self.attachment else {
            return self.send_queue.send(self.connection, 0);
        };
        tasks.dispatch(&mut self.send_queue);
        loop {
            tasks.process_events(&mut self.send_queue);
            if tasks.closing_tmf == Some(TaskManagementFunction::TargetColdReset) {
                self.network.initiators.close_sessions(slot.target, |nexus| nexus != slot.nexus);
            }
            if tasks.closing_tmf.is_some() {
                self.close_reason = Some(ConnectionError::Closed);
                return Ok(());
            }
            self.send_queue.send(self.connection, tasks.len())?;
            if !tasks.dispatch(&mut self.send_queue) {
                return Ok(());
            }
        }
    }

    /// Checks a received PDU's data digest and CmdSN, and delivers the PDU if it is next in order.
    fn receive(&mut self, pdu: &Pdu) -> Result<(), ConnectionError> {
        use opcode::*;
        let is_numbered = matches!(
            pdu.header.opcode(),
            NOP_OUT | SCSI_COMMAND | TMF_REQUEST | TEXT_REQUEST | LOGOUT_REQUEST
        ) && !pdu.header.is_immediate();
        if pdu.has_digest_error {
            self.send_queue.reject(&pdu.header, RejectReason::DataDigestError);
            if pdu.header.opcode() != DATA_OUT {
                self.close_reason =
                    Some(ConnectionError::Protocol("a request's data does not match its digest"));
                return Ok(());
            }
        }
        if !is_numbered || self.send_queue.window.admit(pdu)? {
            self.deliver(pdu)?;
        }
        self.deliver_in_order().map(drop)
    }

    /// Delivers the requests that arrived early and are now next in CmdSN order. Returns whether there were any.
    fn deliver_in_order(&mut self) -> Result<bool, ConnectionError> {
        let mut has_delivered = false;
        while let Some(pdus) =
            self.send_queue.window.take_next_in_order().filter(|_| self.close_reason.is_none())
        {
            pdus.iter().try_for_each(|owned| self.deliver(&owned.pdu()))?;
            has_delivered = true;
        }
        Ok(has_delivered)
    }

    /// Passes a PDU to the handler for its opcode.
    fn deliver(&mut self, pdu: &Pdu) -> Result<(), ConnectionError> {
        use opcode::*;
        let (header, send_queue) = (&pdu.header, &mut self.send_queue);
        match (header.opcode(), self.attachment.as_mut().map(|attachment| &mut attachment.tasks)) {
            (SCSI_COMMAND, Some(tasks)) => tasks.on_command(pdu, send_queue),
            (DATA_OUT, Some(tasks)) => tasks.on_data(pdu, send_queue)?,
            (TMF_REQUEST, Some(tasks)) => tasks.on_tmf((*header).into(), send_queue),
            (SCSI_COMMAND | DATA_OUT | TMF_REQUEST, None) => {
                send_queue.reject(header, RejectReason::ProtocolError)
            }
            (NOP_OUT, _) if header.task_tag.get() == NO_TAG => {}
            (NOP_OUT, _) => {
                let echo = NopInHeader {
                    opcode: NOP_IN,
                    flags: FINAL,
                    lun: header.lun,
                    task_tag: header.task_tag,
                    transfer_tag: NO_TAG.into(),
                    ..Default::default()
                };
                send_queue.push(
                    echo,
                    pdu.data[..pdu.data.len().min(send_queue.params.max_send_segment_len)].into(),
                );
            }
            (TEXT_REQUEST, _) => self.text_exchange.on_text(pdu, send_queue),
            (LOGOUT_REQUEST, _) => self.log_out(header),
            (LOGIN_REQUEST, _) => {
                return Err(ConnectionError::Protocol(
                    "the initiator sent a login request after it had logged in",
                ));
            }
            _ => send_queue.reject(header, RejectReason::NotSupported),
        }
        Ok(())
    }

    /// Handles a Logout Request (RFC 7143 11.14, 11.15).
    fn log_out(&mut self, header: &InitiatorHeader) {
        let request = LogoutRequestHeader::from(*header);
        let response = match request.reason_code() {
            LogoutRequestHeader::CLOSE_CONNECTION
                if request.connection_id.get() != self.connection_id =>
            {
                LogoutResponseHeader::CONNECTION_NOT_FOUND
            }
            LogoutRequestHeader::CLOSE_SESSION | LogoutRequestHeader::CLOSE_CONNECTION => {
                LogoutResponseHeader::SUCCESS
            }
            LogoutRequestHeader::REMOVE_FOR_RECOVERY => {
                LogoutResponseHeader::RECOVERY_NOT_SUPPORTED
            }
            _ => return self.send_queue.reject(header, RejectReason::InvalidField),
        };
        if response == LogoutResponseHeader::SUCCESS {
            self.attachment
                .iter_mut()
                .for_each(|attachment| attachment.tasks.process_events(&mut self.send_queue));
            (self.attachment, self.close_reason) = (None, Some(ConnectionError::Closed));
        }
        let header = LogoutResponseHeader {
            opcode: opcode::LOGOUT_RESPONSE,
            flags: FINAL,
            response,
            task_tag: request.task_tag,
            ..Default::default()
        };
        self.send_queue.push(header, Vec::new());
    }
}
