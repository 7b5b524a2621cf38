//! The login phase: authenticates the initiator, negotiates parameters and attaches the session to its target (RFC
//! 7143 6.3, 11.12, 11.13).

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use super::chap::AuthState;
use super::connection::IscsiConnection;
use super::headers::{LoginRequestHeader, LoginResponseHeader, opcode};
use super::identity::SessionId;
use super::initiators::SessionSlot;
use super::network::{NetworkEntity, target_names};
use super::pdu::{ConnectionError, DEFAULT_SEGMENT_LEN, MAX_SEGMENT_LEN, Pdu, ReceiveBuffer};
use super::send_queue::SendQueue;
use super::tasks::SessionTasks;
use super::text::{self, MAX_TEXT_LEN, TextPairs};
use crate::scsi::Port;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);

// The stages of a login (11.12.3).
const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const RESERVED_STAGE: u8 = 2;
const FULL_FEATURE: u8 = 3;

// Login statuses: Status-Class in the high byte and Status-Detail in the low byte (11.13.5).
const INITIATOR_ERROR: u16 = 0x0200;
const AUTHENTICATION_FAILURE: u16 = 0x0201;
const NOT_FOUND: u16 = 0x0203;
const UNSUPPORTED_VERSION: u16 = 0x0205;
const MISSING_PARAMETER: u16 = 0x0207;
const UNSUPPORTED_SESSION_TYPE: u16 = 0x0209;
const NO_SUCH_SESSION: u16 = 0x020a;
const INVALID_DURING_LOGIN: u16 = 0x020b;
const OUT_OF_RESOURCES: u16 = 0x0302;

/// The status for the Login Response, and the reason for the log.
type LoginFailure = (u16, &'static str);

/// Connects a normal session to its target. The order of the fields matters: dropping `tasks` detaches the nexus,
/// which must happen before dropping `slot` lets another session use the nexus.
pub struct TargetAttachment {
    pub tasks: SessionTasks,
    pub slot: SessionSlot,
}

/// The state that a successful login passes to the full feature phase.
pub struct LoginOutcome {
    pub send_queue: SendQueue,
    /// `None` for a discovery session.
    pub attachment: Option<TargetAttachment>,
    pub connection_id: u16,
}

#[derive(Clone)]
enum SessionType {
    Discovery,
    Normal(SessionId),
}

/// The state of a login in progress.
struct Login<'a> {
    network: &'a NetworkEntity,
    port: Port,
    /// The stage that the next request must be in. `None` before the first request.
    stage: Option<u8>,
    /// `None` until the text of the first request has been parsed.
    session_type: Option<SessionType>,
    auth_state: AuthState,
    /// The text received so far of a request that spans several PDUs.
    text: Vec<u8>,
    /// The target has sent its MaxRecvDataSegmentLength.
    has_declared_segment_len: bool,
}

/// Sends everything in `send_queue`. Fails if that is not done by `deadline`.
pub fn flush(
    connection: &IscsiConnection,
    send_queue: &mut SendQueue,
    deadline: Instant,
) -> Result<(), ConnectionError> {
    send_queue.send(connection, 0)?;
    while !send_queue.is_empty() {
        let time_left = deadline
            .checked_duration_since(Instant::now())
            .ok_or(ConnectionError::Protocol("the initiator does not read the login responses"))?;
        connection.wait(false, true, Some(time_left))?;
        send_queue.send(connection, 0)?;
    }
    Ok(())
}

/// Runs the login phase. On success, the final Login Response is in the returned queue and has not been sent yet.
pub fn log_in(
    network: &NetworkEntity,
    port: Port,
    connection: &Arc<IscsiConnection>,
    receive_buffer: &mut ReceiveBuffer,
) -> Result<LoginOutcome, ConnectionError> {
    let (deadline, mut saved_queue) = (Instant::now() + LOGIN_TIMEOUT, None);
    let mut login = Login {
        network,
        port,
        stage: None,
        session_type: None,
        auth_state: AuthState::Start,
        text: Vec::new(),
        has_declared_segment_len: false,
    };
    loop {
        let time_left = deadline
            .checked_duration_since(Instant::now())
            .ok_or(ConnectionError::Login("it timed out after 15 seconds"))?;
        let Some(request) = receive_buffer.take()? else {
            if connection.wait(true, false, Some(time_left))?.can_receive {
                receive_buffer.fill(|buffer| connection.receive(buffer))?;
            }
            continue;
        };
        let header = LoginRequestHeader::from(request.header);
        if saved_queue.is_none() && request.header.opcode() != opcode::LOGIN_REQUEST {
            return Err(ConnectionError::Protocol("the first PDU is not a login request"));
        }
        let mut send_queue = saved_queue.take().unwrap_or_else(|| SendQueue::new(&header));
        let response = LoginResponseHeader {
            opcode: opcode::LOGIN_RESPONSE,
            isid: header.isid,
            tsih: header.tsih,
            task_tag: header.task_tag,
            ..Default::default()
        };
        let result = login.handle_request(&request, &mut send_queue).and_then(|(flags, reply)| {
            Ok((flags, reply, login.register_session(connection, deadline)?))
        });
        let (flags, reply, slot) = match result {
            Ok(success) => success,
            Err((status, reason)) => {
                send_queue
                    .push(LoginResponseHeader { status: status.into(), ..response }, Vec::new());
                return flush(connection, &mut send_queue, deadline)
                    .and(Err(ConnectionError::Login(reason)));
            }
        };
        if login.stage != Some(FULL_FEATURE) {
            send_queue.push(LoginResponseHeader { flags, ..response }, reply);
            flush(connection, &mut send_queue, deadline)?;
            saved_queue = Some(send_queue);
            continue;
        }
        let attachment = slot.map(|slot| attach(network, slot, connection)).transpose()?;
        send_queue.push(LoginResponseHeader { flags, tsih: new_tsih().into(), ..response }, reply);
        receive_buffer.digests = send_queue.params.digests;
        receive_buffer.max_segment_len = MAX_SEGMENT_LEN;
        return Ok(LoginOutcome {
            send_queue,
            attachment,
            connection_id: header.connection_id.get(),
        });
    }
}

/// Returns a new Target Session Identifying Handle, which is never zero.
fn new_tsih() -> u16 {
    static LAST: AtomicU16 = AtomicU16::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) % u16::MAX + 1
}

/// Attaches the session to its target. If the target has no power or the port has no link, the connection closes
/// without a Login Response.
fn attach(
    network: &NetworkEntity,
    slot: SessionSlot,
    connection: &Arc<IscsiConnection>,
) -> Result<TargetAttachment, ConnectionError> {
    let target = network.shelf.target(slot.target).filter(|target| target.is_reachable(slot.nexus));
    let target = target.ok_or(ConnectionError::Closed)?;
    // libiscsi's iscsi-ls accepts no other unit attention from a new session.
    if slot.has_new_isid {
        target.summarize_attentions(slot.nexus);
    }
    Ok(TargetAttachment {
        tasks: SessionTasks::attach(target, slot.nexus, connection.clone()),
        slot,
    })
}

impl Login<'_> {
    /// Returns the flags and the text of the Login Response.
    fn handle_request(
        &mut self,
        Pdu { header, data, .. }: &Pdu,
        send_queue: &mut SendQueue,
    ) -> Result<(u8, Vec<u8>), LoginFailure> {
        if header.opcode() != opcode::LOGIN_REQUEST {
            return Err((
                INVALID_DURING_LOGIN,
                "the initiator sent a PDU that is not a login request",
            ));
        }
        let header = &LoginRequestHeader::from(*header);
        self.check_header(header)?;
        let (current, next) = (header.current_stage(), header.next_stage());
        let stage_flags = current << LoginRequestHeader::CURRENT_STAGE_SHIFT;
        self.stage = Some(current);
        self.text.extend_from_slice(data);
        if self.text.len() > MAX_TEXT_LEN {
            return Err((INITIATOR_ERROR, "the login text is too long"));
        } else if header.is_continued() {
            return Ok((stage_flags, Vec::new()));
        }
        let (text, mut reply) = (std::mem::take(&mut self.text), Vec::new());
        let pairs =
            TextPairs::parse(&text).ok_or((INITIATOR_ERROR, "the login text is malformed"))?;
        if self.session_type.is_none() {
            self.session_type = Some(self.parse_session_type(header, &pairs, &mut reply)?);
        }
        let secrets = self.network.secrets.as_ref();
        if current == SECURITY {
            self.auth_state = self
                .auth_state
                .advance(secrets, &pairs, &mut reply)
                .map_err(|reason| (AUTHENTICATION_FAILURE, reason))?;
        } else if secrets.is_some() && self.auth_state != AuthState::Done {
            return Err((AUTHENTICATION_FAILURE, "the initiator does not offer CHAP"));
        }
        // MaxBurstLength limits FirstBurstLength, so negotiate MaxBurstLength first, whatever the order of the keys.
        let (first, rest): (Vec<_>, Vec<_>) =
            pairs.0.into_iter().partition(|(key, _)| *key == "MaxBurstLength");
        for (key, value) in first
            .into_iter()
            .chain(rest)
            .filter(|(key, _)| *key != "AuthMethod" && !key.starts_with("CHAP_"))
        {
            send_queue
                .params
                .negotiate(key, value)
                .into_iter()
                .for_each(|answer| text::add(&mut reply, key, answer));
        }
        if current == OPERATIONAL && !std::mem::replace(&mut self.has_declared_segment_len, true) {
            text::add(&mut reply, "MaxRecvDataSegmentLength", MAX_SEGMENT_LEN);
        }
        if reply.len() > DEFAULT_SEGMENT_LEN {
            return Err((INITIATOR_ERROR, "the initiator offers too many keys"));
        } else if !header.wants_transit()
            || (current == SECURITY && self.auth_state != AuthState::Done)
        {
            return Ok((stage_flags, reply));
        }
        self.stage = Some(next);
        Ok((LoginRequestHeader::TRANSIT | stage_flags | next, reply))
    }

    fn check_header(&self, header: &LoginRequestHeader) -> Result<(), LoginFailure> {
        let (current, next) = (header.current_stage(), header.next_stage());
        let may_transit = next > current && next != RESERVED_STAGE && !header.is_continued();
        if header.version_min != 0 {
            Err((UNSUPPORTED_VERSION, "the initiator needs a later version of iSCSI"))
        } else if header.tsih.get() != 0 {
            Err((
                NO_SUCH_SESSION,
                "the initiator tried to join an existing session, but each session has only one connection",
            ))
        } else if current > OPERATIONAL
            || self.stage.is_some_and(|stage| stage != current)
            || (header.wants_transit() && !may_transit)
        {
            Err((INITIATOR_ERROR, "the login stages are out of order"))
        } else {
            Ok(())
        }
    }

    /// Reads the keys of the first request, which name the initiator and, for a normal session, the target.
    fn parse_session_type(
        &self,
        header: &LoginRequestHeader,
        pairs: &TextPairs,
        reply: &mut Vec<u8>,
    ) -> Result<SessionType, LoginFailure> {
        let initiator = pairs
            .get("InitiatorName")
            .ok_or((MISSING_PARAMETER, "the initiator sent no InitiatorName"))?;
        let initiator = text::parse_name(initiator)
            .ok_or((INITIATOR_ERROR, "the InitiatorName is not a valid iSCSI name"))?;
        match pairs.get("SessionType") {
            Some("Discovery") => return Ok(SessionType::Discovery),
            Some("Normal") | None => {}
            Some(_) => return Err((UNSUPPORTED_SESSION_TYPE, "the SessionType is unknown")),
        }
        let target_name = pairs
            .get("TargetName")
            .ok_or((MISSING_PARAMETER, "the initiator sent no TargetName"))?;
        let found = target_names(&self.network.shelf)
            .into_iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(target_name));
        let (target, _) = found.ok_or((NOT_FOUND, "no drive has the requested TargetName"))?;
        text::add(reply, "TargetPortalGroupTag", self.port.relative_id());
        Ok(SessionType::Normal(SessionId {
            initiator,
            isid: header.isid(),
            target,
            port: self.port,
        }))
    }

    /// Adds the session to the initiator table, if it is a normal session and has reached the full feature phase.
    fn register_session(
        &self,
        connection: &Arc<IscsiConnection>,
        deadline: Instant,
    ) -> Result<Option<SessionSlot>, LoginFailure> {
        let (Some(FULL_FEATURE), Some(SessionType::Normal(id))) = (self.stage, &self.session_type)
        else {
            return Ok(None);
        };
        let slot = self.network.initiators.add_session(
            id.clone(),
            connection.clone(),
            &self.network.shelf,
            deadline,
        );
        slot.map(Some).map_err(|reason| (OUT_OF_RESOURCES, reason))
    }
}
