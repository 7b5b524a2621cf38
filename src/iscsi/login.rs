//! The login phase (RFC 7143 6.3, 11.12, 11.13).

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use super::chap::Authentication;
use super::headers::{LoginRequestHeader, LoginResponseHeader, opcode};
use super::identity::Claim;
use super::network::{Network, target_names};
use super::outbox::Outbox;
use super::pdu::{DEFAULT_SEGMENT_LEN, Inbox, MAX_SEGMENT_LEN, Pdu, Problem};
use super::roster::Seat;
use super::tasks::Tasks;
use super::text::{self, MAX_TEXT_LEN, Pairs};
use super::wire::Wire;
use crate::scsi::Port;

const LOGIN_TIME: Duration = Duration::from_secs(15);

// The stages of a login (11.12.3).
const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const RESERVED_STAGE: u8 = 2;
const FULL_FEATURE: u8 = 3;

// The class and the detail of a status (11.13.5).
const INITIATOR_ERROR: u16 = 0x0200;
const AUTHENTICATION_FAILURE: u16 = 0x0201;
const NOT_FOUND: u16 = 0x0203;
const UNSUPPORTED_VERSION: u16 = 0x0205;
const MISSING_PARAMETER: u16 = 0x0207;
const UNSUPPORTED_SESSION_TYPE: u16 = 0x0209;
const NO_SUCH_SESSION: u16 = 0x020a;
const INVALID_DURING_LOGIN: u16 = 0x020b;
const OUT_OF_RESOURCES: u16 = 0x0302;

type Refusal = (u16, &'static str);

/// A normal session's hold on its target. The nexus is lost before its place is free.
pub struct Attachment {
    pub tasks: Tasks,
    pub seat: Seat,
}

/// What a login leaves for the full feature phase.
pub struct Admitted {
    pub outbox: Outbox,
    /// A discovery session has none.
    pub attachment: Option<Attachment>,
    pub connection_id: u16,
}

#[derive(Clone)]
enum Purpose {
    Discovery,
    Normal(Claim),
}

struct Login<'a> {
    network: &'a Network,
    port: Port,
    stage: Option<u8>,
    purpose: Option<Purpose>,
    authentication: Authentication,
    /// The parts of a request that is being continued.
    text: Vec<u8>,
    /// MaxRecvDataSegmentLength has been declared.
    has_declared: bool,
}

/// Sends what `outbox` has, or gives up at the deadline.
pub fn flush(wire: &Wire, outbox: &mut Outbox, deadline: Instant) -> Result<(), Problem> {
    outbox.send(wire, 0)?;
    while !outbox.is_empty() {
        let left = deadline
            .checked_duration_since(Instant::now())
            .ok_or(Problem::Protocol("the initiator does not read the login responses"))?;
        wire.wait(false, true, Some(left))?;
        outbox.send(wire, 0)?;
    }
    Ok(())
}

pub fn log_in(
    network: &Network,
    port: Port,
    wire: &Arc<Wire>,
    inbox: &mut Inbox,
) -> Result<Admitted, Problem> {
    let (deadline, mut numbered) = (Instant::now() + LOGIN_TIME, None);
    let mut login = Login {
        network,
        port,
        stage: None,
        purpose: None,
        authentication: Authentication::Unchosen,
        text: Vec::new(),
        has_declared: false,
    };
    loop {
        let left = deadline
            .checked_duration_since(Instant::now())
            .ok_or(Problem::Login("it timed out after 15 seconds"))?;
        let Some(request) = inbox.take()? else {
            if wire.wait(true, false, Some(left))?.can_receive {
                inbox.fill(|room| wire.receive(room))?;
            }
            continue;
        };
        let header = LoginRequestHeader::from(request.header);
        if numbered.is_none() && request.header.opcode() != opcode::LOGIN_REQUEST {
            return Err(Problem::Protocol("the first PDU is not a login request"));
        }
        let mut outbox = numbered.take().unwrap_or_else(|| Outbox::new(&header));
        let response = LoginResponseHeader {
            opcode: opcode::LOGIN_RESPONSE,
            isid: header.isid,
            tsih: header.tsih,
            task_tag: header.task_tag,
            ..Default::default()
        };
        let step = login
            .step(&request, &mut outbox)
            .and_then(|(flags, reply)| Ok((flags, reply, login.seat(wire, deadline)?)));
        let (flags, reply, seat) = match step {
            Ok(step) => step,
            Err((status, why)) => {
                outbox.push(LoginResponseHeader { status: status.into(), ..response }, Vec::new());
                return flush(wire, &mut outbox, deadline).and(Err(Problem::Login(why)));
            }
        };
        if login.stage != Some(FULL_FEATURE) {
            outbox.push(LoginResponseHeader { flags, ..response }, reply);
            flush(wire, &mut outbox, deadline)?;
            numbered = Some(outbox);
            continue;
        }
        let attachment = seat.map(|seat| attach(network, seat, wire)).transpose()?;
        outbox.push(LoginResponseHeader { flags, tsih: new_handle().into(), ..response }, reply);
        inbox.digests = outbox.terms.digests;
        inbox.max_segment_len = MAX_SEGMENT_LEN;
        return Ok(Admitted { outbox, attachment, connection_id: header.connection_id.get() });
    }
}

/// A TSIH, which is never zero.
fn new_handle() -> u16 {
    static LAST: AtomicU16 = AtomicU16::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) % u16::MAX + 1
}

/// A target without power, or without a link, gives no answer at all.
fn attach(network: &Network, seat: Seat, wire: &Arc<Wire>) -> Result<Attachment, Problem> {
    let target = network.shelf.target(seat.target).filter(|target| target.is_reachable(seat.nexus));
    let target = target.ok_or(Problem::Closed)?;
    // libiscsi's iscsi-ls accepts no other unit attention from a new session.
    if seat.has_new_isid {
        target.summarize_attentions(seat.nexus);
    }
    Ok(Attachment { tasks: Tasks::attach(target, seat.nexus, wire.clone()), seat })
}

impl Login<'_> {
    /// The flags and the text of the response to a request.
    fn step(
        &mut self,
        Pdu { header, data, .. }: &Pdu,
        outbox: &mut Outbox,
    ) -> Result<(u8, Vec<u8>), Refusal> {
        if header.opcode() != opcode::LOGIN_REQUEST {
            return Err((
                INVALID_DURING_LOGIN,
                "the initiator sent a PDU that is not a login request",
            ));
        }
        let header = &LoginRequestHeader::from(*header);
        self.check(header)?;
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
        let pairs = Pairs::parse(&text).ok_or((INITIATOR_ERROR, "the login text is malformed"))?;
        if self.purpose.is_none() {
            self.purpose = Some(self.read_purpose(header, &pairs, &mut reply)?);
        }
        let secrets = self.network.secrets.as_ref();
        if current == SECURITY {
            self.authentication = self
                .authentication
                .advance(secrets, &pairs, &mut reply)
                .map_err(|why| (AUTHENTICATION_FAILURE, why))?;
        } else if secrets.is_some() && self.authentication != Authentication::Done {
            return Err((AUTHENTICATION_FAILURE, "the initiator does not offer CHAP"));
        }
        // FirstBurstLength is held to MaxBurstLength, wherever that stands.
        let (first, rest): (Vec<_>, Vec<_>) =
            pairs.0.into_iter().partition(|(key, _)| *key == "MaxBurstLength");
        for (key, value) in first
            .into_iter()
            .chain(rest)
            .filter(|(key, _)| *key != "AuthMethod" && !key.starts_with("CHAP_"))
        {
            outbox
                .terms
                .negotiate(key, value)
                .into_iter()
                .for_each(|answer| text::add(&mut reply, key, answer));
        }
        if current == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            text::add(&mut reply, "MaxRecvDataSegmentLength", MAX_SEGMENT_LEN);
        }
        if reply.len() > DEFAULT_SEGMENT_LEN {
            return Err((INITIATOR_ERROR, "the initiator offers too many keys"));
        } else if !header.wants_transit()
            || (current == SECURITY && self.authentication != Authentication::Done)
        {
            return Ok((stage_flags, reply));
        }
        self.stage = Some(next);
        Ok((LoginRequestHeader::TRANSIT | stage_flags | next, reply))
    }

    fn check(&self, header: &LoginRequestHeader) -> Result<(), Refusal> {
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

    fn read_purpose(
        &self,
        header: &LoginRequestHeader,
        pairs: &Pairs,
        reply: &mut Vec<u8>,
    ) -> Result<Purpose, Refusal> {
        let initiator = pairs
            .get("InitiatorName")
            .ok_or((MISSING_PARAMETER, "the initiator sent no InitiatorName"))?;
        let initiator = text::name(initiator)
            .ok_or((INITIATOR_ERROR, "the InitiatorName is not a valid iSCSI name"))?;
        match pairs.get("SessionType") {
            Some("Discovery") => return Ok(Purpose::Discovery),
            Some("Normal") | None => {}
            Some(_) => return Err((UNSUPPORTED_SESSION_TYPE, "the SessionType is unknown")),
        }
        let wanted = pairs
            .get("TargetName")
            .ok_or((MISSING_PARAMETER, "the initiator sent no TargetName"))?;
        let found = target_names(&self.network.shelf)
            .into_iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(wanted));
        let (target, _) = found.ok_or((NOT_FOUND, "no drive has the requested TargetName"))?;
        text::add(reply, "TargetPortalGroupTag", self.port.relative_id());
        Ok(Purpose::Normal(Claim { initiator, isid: header.isid(), target, port: self.port }))
    }

    /// Its place, once it is a normal session that has come through.
    fn seat(&self, wire: &Arc<Wire>, deadline: Instant) -> Result<Option<Seat>, Refusal> {
        let (Some(FULL_FEATURE), Some(Purpose::Normal(claim))) = (self.stage, &self.purpose) else {
            return Ok(None);
        };
        let seat =
            self.network.roster.seat(claim.clone(), wire.clone(), &self.network.shelf, deadline);
        seat.map(Some).map_err(|why| (OUT_OF_RESOURCES, why))
    }
}
