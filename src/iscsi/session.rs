//! A connection from its login to its end. At error recovery level 0 that is its session's life too.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::discovery::Discovery;
use super::headers::{
    FINAL, LogoutRequestHeader, LogoutResponseHeader, NO_TAG, NopInHeader, RequestHeader, opcode,
};
use super::login::{Admitted, Attachment, flush, log_in};
use super::network::Network;
use super::outbox::{Outbox, Reason};
use super::pdu::{Inbox, Pdu, Problem};
use super::wire::Wire;
use crate::scsi::{Function, Port};

/// How long the last replies of a session may take to go.
const FAREWELL: Duration = Duration::from_secs(5);

/// Any target transfer tag but [`NO_TAG`] asks for an answer.
const PING_TAG: u32 = 0;

struct Session<'a> {
    network: &'a Network,
    wire: &'a Wire,
    outbox: Outbox,
    attachment: Option<Attachment>,
    discovery: Discovery<'a>,
    connection_id: u16,
    /// Why it ends once its replies have gone.
    ending: Option<Problem>,
    /// When the initiator last sent something, or made room for more data.
    last_heard: Instant,
    is_pinged: bool,
}

/// Serves a connection that has reached `port` at `local`, and says why it has ended. `on_attach` hears
/// that it has become a normal session.
pub fn serve(
    network: &Network,
    port: Port,
    local: SocketAddr,
    wire: &Arc<Wire>,
    on_attach: impl FnOnce(),
) -> Problem {
    let mut inbox = Inbox::new();
    let Admitted { outbox, attachment, connection_id } =
        match log_in(network, port, wire, &mut inbox) {
            Ok(admitted) => admitted,
            Err(problem) => return problem,
        };
    let own = attachment.as_ref().map(|it| it.seat.target).inspect(|_| on_attach());
    let discovery = Discovery::new(network, network.portals(local, port), own);
    let mut session = Session {
        network,
        wire,
        outbox,
        attachment,
        discovery,
        connection_id,
        ending: None,
        last_heard: Instant::now(),
        is_pinged: false,
    };
    loop {
        if let Err(problem) = session.turn(&mut inbox) {
            return problem;
        }
    }
}

impl Session<'_> {
    /// Does what there is to do, and then sleeps until there is more.
    fn turn(&mut self, inbox: &mut Inbox) -> Result<(), Problem> {
        while self.ending.is_none() && !self.outbox.is_congested() && !self.wire.is_cut() {
            let Some(pdu) = inbox.take()? else { break };
            self.receive(&pdu)?;
        }
        let was_congested = self.outbox.is_congested();
        self.advance()?;
        // An abort that has just been answered may have closed a gap in the CmdSNs.
        while self.deliver_due()? {
            self.advance()?;
        }
        if let Some(problem) = self.ending.take() {
            self.attachment = None;
            return flush(self.wire, &mut self.outbox, Instant::now() + FAREWELL).and(Err(problem));
        } else if was_congested && !self.outbox.is_congested() {
            return Ok(());
        }
        let (patience, is_blocked) = (self.check_liveness()?, !self.outbox.is_empty());
        let ready = self.wire.wait(!self.outbox.is_congested(), is_blocked, patience)?;
        if ready.can_receive || ready.can_send {
            (self.last_heard, self.is_pinged) = (Instant::now(), false);
        }
        if ready.can_receive {
            inbox.fill(|room| self.wire.receive(room))?;
        }
        Ok(())
    }

    /// Pings a silent initiator (RFC 7143 11.19), and returns how long the session may sleep. TCP's
    /// keepalives are not enough: behind QEMU's user networking the host machine answers them.
    fn check_liveness(&mut self) -> Result<Option<Duration>, Problem> {
        if self.attachment.is_none() {
            return Ok(None);
        }
        let (timeout, silence) = (self.network.session_timeout, self.last_heard.elapsed());
        if !self.is_pinged && silence >= timeout / 4 {
            // The initiator gets its full time to answer, even if this process has been suspended.
            (self.last_heard, self.is_pinged) = (Instant::now(), true);
            self.outbox.push(NopInHeader::unsolicited(PING_TAG), Vec::new());
            let queued = self.attachment.as_ref().map_or(0, |it| it.tasks.len());
            self.outbox.send(self.wire, queued)?;
        }
        let limit = if self.is_pinged { timeout - timeout / 4 } else { timeout / 4 };
        match limit.checked_sub(self.last_heard.elapsed()) {
            None if self.is_pinged => {
                Err(Problem::Protocol("the initiator does not answer NOP-In pings"))
            }
            left => Ok(Some(left.unwrap_or_default())),
        }
    }

    /// Moves commands on, and sends replies. Each of these can make room for the other.
    fn advance(&mut self) -> Result<(), Problem> {
        let Some(Attachment { tasks, seat }) = &mut self.attachment else {
            return self.outbox.send(self.wire, 0);
        };
        tasks.dispatch(&mut self.outbox);
        loop {
            tasks.collect(&mut self.outbox);
            if tasks.last_function == Some(Function::TargetColdReset) {
                self.network.roster.cut(seat.target, |nexus| nexus != seat.nexus);
            }
            if tasks.last_function.is_some() {
                self.ending = Some(Problem::Closed);
                return Ok(());
            }
            self.outbox.send(self.wire, tasks.len())?;
            if !tasks.dispatch(&mut self.outbox) {
                tasks.before_sleep();
                return Ok(());
            }
        }
    }

    fn receive(&mut self, pdu: &Pdu) -> Result<(), Problem> {
        use opcode::*;
        let is_numbered = matches!(
            pdu.header.opcode(),
            NOP_OUT | SCSI_COMMAND | TMF_REQUEST | TEXT_REQUEST | LOGOUT_REQUEST
        ) && !pdu.header.is_immediate();
        if pdu.is_damaged {
            self.outbox.reject(&pdu.header, Reason::DataDigestError);
            if pdu.header.opcode() != DATA_OUT {
                self.ending = Some(Problem::Protocol("a request's data does not match its digest"));
                return Ok(());
            }
        }
        if !is_numbered || self.outbox.window.admit(pdu)? {
            self.deliver(pdu)?;
        }
        self.deliver_due().map(drop)
    }

    /// Delivers the requests that came early and whose turn it is now. Says whether there were any.
    fn deliver_due(&mut self) -> Result<bool, Problem> {
        let mut has_delivered = false;
        while let Some(due) = self.outbox.window.take_due().filter(|_| self.ending.is_none()) {
            due.iter().try_for_each(|kept| self.deliver(&kept.pdu()))?;
            has_delivered = true;
        }
        Ok(has_delivered)
    }

    fn deliver(&mut self, pdu: &Pdu) -> Result<(), Problem> {
        use opcode::*;
        let (header, outbox) = (&pdu.header, &mut self.outbox);
        match (header.opcode(), self.attachment.as_mut().map(|it| &mut it.tasks)) {
            (SCSI_COMMAND, Some(tasks)) => tasks.on_command(pdu, outbox),
            (DATA_OUT, Some(tasks)) => tasks.on_data(pdu, outbox)?,
            (TMF_REQUEST, Some(tasks)) => tasks.on_function((*header).into(), outbox),
            (SCSI_COMMAND | DATA_OUT | TMF_REQUEST, None) => {
                outbox.reject(header, Reason::ProtocolError)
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
                outbox.push(echo, pdu.data[..pdu.data.len().min(outbox.terms.segment_len)].into());
            }
            (TEXT_REQUEST, _) => self.discovery.on_text(pdu, outbox),
            (LOGOUT_REQUEST, _) => self.log_out(header),
            (LOGIN_REQUEST, _) => {
                return Err(Problem::Protocol(
                    "the initiator sent a login request after it had logged in",
                ));
            }
            _ => outbox.reject(header, Reason::NotSupported),
        }
        Ok(())
    }

    /// RFC 7143 11.14, 11.15.
    fn log_out(&mut self, header: &RequestHeader) {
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
            _ => return self.outbox.reject(header, Reason::InvalidField),
        };
        if response == LogoutResponseHeader::SUCCESS {
            self.attachment.iter_mut().for_each(|it| it.tasks.collect(&mut self.outbox));
            (self.attachment, self.ending) = (None, Some(Problem::Closed));
        }
        let header = LogoutResponseHeader {
            opcode: opcode::LOGOUT_RESPONSE,
            flags: FINAL,
            response,
            task_tag: request.task_tag,
            ..Default::default()
        };
        self.outbox.push(header, Vec::new());
    }
}
