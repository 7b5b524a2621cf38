//! Serving the control socket. Each client has a thread, so a slow one holds up nobody.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use serde_json::{Value, json};

use super::mailbox::Mailbox;
use super::protocol::{self, MAX_LINE_LEN, Message, Request};
use crate::drive::{IscsiReport, Report, Tracer};
use crate::error::{Result, refuse};
use crate::iscsi::target_names;
use crate::scsi::Extent;
use crate::shelf::{ENCLOSURE_TARGET, Shelf};
use crate::tasks::fault::Fault;

const MAX_CLIENTS: usize = 64;
/// How often a trace looks for new lines.
const TRACE_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

pub struct Controller {
    shelf: Arc<Shelf>,
    hosts: u8,
    /// Where iSCSI listens, if it does.
    portals: Vec<String>,
    mailbox: Arc<Mailbox>,
}

impl Controller {
    pub(super) fn new(
        shelf: Arc<Shelf>,
        hosts: u8,
        portals: Vec<String>,
        mailbox: Arc<Mailbox>,
    ) -> Self {
        Self { shelf, hosts, portals, mailbox }
    }

    pub fn serve(self: &Arc<Self>, stream: UnixStream) {
        // The server has one reference, and each client another.
        if Arc::strong_count(self) > MAX_CLIENTS {
            let refusal =
                format!("the server has reached the limit of {MAX_CLIENTS} control clients");
            let _ = protocol::answer(&stream, Err(refusal));
            return;
        }
        let controller = self.clone();
        let thread = std::thread::Builder::new().name("sassd-control".into());
        if let Err(error) = thread.spawn(move || controller.converse(&stream)) {
            log::warn!("cannot serve a control client: {error}");
        }
    }

    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        let (mut reader, mut line) = (BufReader::new(stream), Vec::new());
        loop {
            line.clear();
            match reader.by_ref().take(MAX_LINE_LEN as u64 + 1).read_until(b'\n', &mut line)? {
                0 => return Ok(()),
                len if len > MAX_LINE_LEN => {
                    return protocol::answer(
                        stream,
                        Err(format!("a request must be at most {MAX_LINE_LEN} bytes long")),
                    );
                }
                _ if line.trim_ascii().is_empty() => continue,
                _ => {}
            }
            let result = match Message::parse(&line) {
                Ok(Message { request: Request::Stop {}, drive: None }) => {
                    self.mailbox.stoppers.lock().push(stream.try_clone()?);
                    self.mailbox.wake();
                    return Ok(());
                }
                Ok(Message { request: Request::Trace {}, drive }) => {
                    match self.shelf.drive(drive.unwrap_or(0)).map(|drive| drive.trace()) {
                        Ok(tracer) => return follow(&tracer, stream),
                        Err(error) => Err(error),
                    }
                }
                message => message
                    .and_then(|message| execute(&self.shelf, self.hosts, &self.portals, message)),
            };
            protocol::answer(stream, result)?;
        }
    }
}

/// Sends trace lines until the client or the drive goes.
fn follow(tracer: &Tracer, stream: &UnixStream) -> io::Result<()> {
    protocol::answer(stream, Result::<Value>::Ok(Value::Null))?;
    let mut writer = BufWriter::new(stream);
    while let Some(lines) = tracer.drain() {
        lines.iter().try_for_each(|line| protocol::send(&mut writer, line))?;
        writer.flush()?;
        let hung_up =
            rustix::event::poll(&mut [PollFd::new(stream, PollFlags::HUP)], Some(&TRACE_INTERVAL));
        if hung_up == Ok(1) {
            break;
        }
    }
    Ok(())
}

/// Carries out any request but the two that take over the connection.
pub fn execute(
    shelf: &Arc<Shelf>,
    hosts: u8,
    portals: &[String],
    Message { drive: named, request }: Message,
) -> Result<Value> {
    if let Request::Port { host: Some(host), .. }
    | Request::Attention { host: Some(host), .. }
    | Request::FaultAdd { fault: Fault { host: Some(host), .. } } = request
        && host >= hosts
        && !shelf.has_named(host)
    {
        refuse!(
            "there is no initiator {host} (--host); this server's initiators are 0 to {}",
            hosts - 1
        );
    }
    let target = named.unwrap_or(0);
    let drive = || shelf.drive(target);
    let drives = || {
        if named.is_some() {
            drive().map(|drive| vec![(target, drive)])
        } else {
            Ok(shelf.drives())
        }
    };
    match request {
        Request::Status {} => {
            let drives = drives()?;
            let names = if portals.is_empty() { Vec::new() } else { target_names(shelf) };
            let reports = drives.iter().map(|(target, drive)| {
                let name = names.iter().find(|(number, _)| number == target);
                let iscsi = name
                    .map(|(_, name)| IscsiReport { target: name.clone(), portals: portals.into() });
                Ok(Report { iscsi, ..drive.report(*target, hosts)? })
            });
            let mut status = json!({ "drives": reports.collect::<Result<Vec<_>>>()? });
            if let Some(enclosure) = shelf.enclosure().filter(|_| named.is_none()) {
                status["enclosure"] = json!(enclosure.report(ENCLOSURE_TARGET));
            }
            return Ok(status);
        }
        Request::Activity {} => {
            let drives = drives()?;
            return Ok(
                json!({ "drives": drives.iter().map(|(target, drive)| drive.activity(*target)).collect::<Vec<_>>() }),
            );
        }
        Request::FaultAdd { fault } => return Ok(json!({ "id": drive()?.add_fault(fault)? })),
        Request::FaultList {} => return Ok(json!(drive()?.faults())),
        Request::SnapshotList {} => return Ok(json!(drive()?.snapshots())),
        Request::DriveAdd { image } => {
            let target = shelf.add(&image, named)?;
            let mut result = json!({ "drive": target });
            if let Some(warning) = shelf.duplicate_wwn_warning(target) {
                result["warning"] = warning.into();
            }
            return Ok(result);
        }
        Request::DriveRemove {} => shelf.remove(target)?,
        Request::Port { port, action, host } => drive()?.link(port, host, action)?,
        Request::Power { action } => drive()?.power(action)?,
        Request::SpinupNotify { enabled } => drive()?.spinup_notify(enabled),
        Request::ClockAdvance { microseconds } => {
            drive()?.advance_clock(Duration::from_micros(microseconds))?
        }
        Request::Set { settings, port } => drive()?.set_on(port, &settings)?,
        Request::BadBlockAdd { lba, blocks, recoverable } => {
            drive()?.add_bad_blocks(Extent::new(lba, blocks), recoverable)?
        }
        Request::BadBlockRemove { lba, blocks } => {
            drive()?.remove_bad_blocks(Extent::new(lba, blocks))?
        }
        Request::Attention { asc, ascq, host, port } => {
            drive()?.attention(asc, ascq, host, port)?
        }
        Request::FaultRemove { id } => drive()?.remove_fault(id)?,
        Request::FaultClear {} => drive()?.clear_faults(),
        Request::SnapshotCreate { name } => drive()?.create_snapshot(&name)?,
        Request::SnapshotRevert { name } => drive()?.revert_snapshot(&name)?,
        Request::SnapshotDelete { name } => drive()?.delete_snapshot(&name)?,
        Request::Alua { state: None, preferred: None, .. } => {
            refuse!("alua needs a state, a value for \"preferred\", or both")
        }
        Request::Alua { port, state, preferred } => {
            let drive = drive()?;
            preferred.map_or(Ok(()), |preferred| drive.prefer(port, preferred))?;
            state.map_or(Ok(()), |state| drive.alua(port, state))?;
        }
        Request::Enclosure { part, index, change } => match shelf.enclosure() {
            Some(enclosure) => enclosure.stage(part, index, change)?,
            None => refuse!("the server has no enclosure; restart it with --enclosure"),
        },
        Request::Stop {} => refuse!(
            "`stop` stops the whole server, so it takes no drive number; to remove one drive, use `drive remove`"
        ),
        Request::Trace {} => {
            refuse!("a trace is only available over a connection to the control socket")
        }
    }
    Ok(Value::Null)
}
