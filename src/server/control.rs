//! Serves the control socket. Each client has its own thread, so a slow client does not block the others.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use serde_json::{Value, json};

use super::notifier::LoopNotifier;
use super::protocol::{self, ControlMessage, ControlRequest, MAX_LINE_LEN};
use crate::drive::{DriveReport, IscsiReport, TraceReceiver};
use crate::error::{Result, refuse};
use crate::iscsi::target_names;
use crate::scsi::Extent;
use crate::shelf::{ENCLOSURE_TARGET, Enclosure, Shelf};
use crate::tasks::fault::Fault;

const MAX_CLIENTS: usize = 64;
/// How often a `trace` client's thread checks for new trace lines.
const TRACE_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

/// The state that the threads of all control clients share.
pub struct ControlServer {
    shelf: Arc<Shelf>,
    /// The number of initiators that have vhost-user sockets (`--hosts`).
    hosts: u8,
    /// The addresses of the iSCSI portals. Empty if iSCSI is off.
    portals: Vec<String>,
    notifier: Arc<LoopNotifier>,
}

impl ControlServer {
    pub(super) fn new(
        shelf: Arc<Shelf>,
        hosts: u8,
        portals: Vec<String>,
        notifier: Arc<LoopNotifier>,
    ) -> Self {
        Self { shelf, hosts, portals, notifier }
    }

    /// Starts a thread for a newly accepted client, or rejects the client if there are too many.
    pub fn serve(self: &Arc<Self>, stream: UnixStream) {
        // The `Server` holds one reference, and each client's thread holds one more.
        if Arc::strong_count(self) > MAX_CLIENTS {
            let refusal =
                format!("the server has reached the limit of {MAX_CLIENTS} control clients");
            let _ = protocol::respond(&stream, Err(refusal));
            return;
        }
        let control_server = self.clone();
        let thread = std::thread::Builder::new().name("sassd-control".into());
        if let Err(error) = thread.spawn(move || control_server.serve_client(&stream)) {
            log::warn!("cannot serve a control client: {error}");
        }
    }

    /// Responds to one client's requests until the client disconnects, or sends `stop` or `trace`.
    fn serve_client(&self, stream: &UnixStream) -> io::Result<()> {
        let (mut reader, mut line) = (BufReader::new(stream), Vec::new());
        loop {
            line.clear();
            match reader.by_ref().take(MAX_LINE_LEN as u64 + 1).read_until(b'\n', &mut line)? {
                0 => return Ok(()),
                len if len > MAX_LINE_LEN => {
                    return protocol::respond(
                        stream,
                        Err(format!("a request must be at most {MAX_LINE_LEN} bytes long")),
                    );
                }
                _ if line.trim_ascii().is_empty() => continue,
                _ => {}
            }
            let result = match ControlMessage::parse(&line) {
                Ok(ControlMessage { request: ControlRequest::Stop {}, drive: None }) => {
                    self.notifier.stop_clients.lock().push(stream.try_clone()?);
                    self.notifier.wake();
                    return Ok(());
                }
                Ok(ControlMessage { request: ControlRequest::Trace {}, drive }) => {
                    let tracer = match selected_enclosure(&self.shelf, drive) {
                        Some(enclosure) => Ok(enclosure.trace()),
                        None => self.shelf.drive(drive.unwrap_or(0)).map(|drive| drive.trace()),
                    };
                    match tracer {
                        Ok(tracer) => return send_trace(&tracer, stream),
                        Err(error) => Err(error),
                    }
                }
                message => message
                    .and_then(|message| execute(&self.shelf, self.hosts, &self.portals, message)),
            };
            protocol::respond(stream, result)?;
        }
    }
}

/// Returns the enclosure if a message's `drive` field selects it. In a server without an enclosure, the same number can
/// select a drive.
fn selected_enclosure(shelf: &Shelf, target: Option<u8>) -> Option<Arc<Enclosure>> {
    shelf.enclosure().filter(|_| target == Some(ENCLOSURE_TARGET))
}

/// Sends trace lines until the client disconnects or the drive is removed.
fn send_trace(tracer: &TraceReceiver, stream: &UnixStream) -> io::Result<()> {
    protocol::respond(stream, Result::<Value>::Ok(Value::Null))?;
    let mut writer = BufWriter::new(stream);
    while let Some(lines) = tracer.take_lines() {
        lines.iter().try_for_each(|line| protocol::send(&mut writer, line))?;
        writer.flush()?;
        let ready_count =
            rustix::event::poll(&mut [PollFd::new(stream, PollFlags::HUP)], Some(&TRACE_INTERVAL));
        if ready_count == Ok(1) {
            break;
        }
    }
    Ok(())
}

/// Executes a request and returns its result. `stop` and `trace` take over the connection, so the caller handles
/// them, and this function rejects them.
pub fn execute(
    shelf: &Arc<Shelf>,
    hosts: u8,
    portals: &[String],
    ControlMessage { drive: selected_drive, request }: ControlMessage,
) -> Result<Value> {
    if let ControlRequest::Port { host: Some(host), .. }
    | ControlRequest::Attention { host: Some(host), .. }
    | ControlRequest::FaultAdd { fault: Fault { host: Some(host), .. } } = request
        && host >= hosts
        && !shelf.has_initiator_name(host)
    {
        refuse!(
            "there is no initiator {host} (--host); this server's initiators are 0 to {}",
            hosts - 1
        );
    }
    let target = selected_drive.unwrap_or(0);
    let drive = || shelf.drive(target);
    let drives = || {
        if selected_drive.is_some() {
            drive().map(|drive| vec![(target, drive)])
        } else {
            Ok(shelf.drives())
        }
    };
    let enclosure = selected_enclosure(shelf, selected_drive);
    match request {
        ControlRequest::Status {} => {
            let drives = drives()?;
            let names = if portals.is_empty() { Vec::new() } else { target_names(shelf) };
            let reports = drives.iter().map(|(target, drive)| {
                let name = names.iter().find(|(number, _)| number == target);
                let iscsi = name
                    .map(|(_, name)| IscsiReport { target: name.clone(), portals: portals.into() });
                Ok(DriveReport { iscsi, ..drive.report(*target, hosts)? })
            });
            let mut status = json!({ "drives": reports.collect::<Result<Vec<_>>>()? });
            if let Some(enclosure) = shelf.enclosure().filter(|_| selected_drive.is_none()) {
                status["enclosure"] = json!(enclosure.report(ENCLOSURE_TARGET));
            }
            return Ok(status);
        }
        ControlRequest::Activity {} => {
            let drives = drives()?;
            return Ok(
                json!({ "drives": drives.iter().map(|(target, drive)| drive.activity(*target)).collect::<Vec<_>>() }),
            );
        }
        ControlRequest::FaultAdd { fault } => {
            let id = match enclosure {
                Some(enclosure) => enclosure.add_fault(fault)?,
                None => drive()?.add_fault(fault)?,
            };
            return Ok(json!({ "id": id }));
        }
        ControlRequest::FaultList {} => {
            let rules = match enclosure {
                Some(enclosure) => enclosure.faults(),
                None => drive()?.faults(),
            };
            return Ok(json!(rules));
        }
        ControlRequest::SnapshotList {} => return Ok(json!(drive()?.snapshots())),
        ControlRequest::DriveAdd { image } => {
            let target = shelf.add(&image, selected_drive)?;
            let mut result = json!({ "drive": target });
            if let Some(warning) = shelf.duplicate_wwn_warning(target) {
                result["warning"] = warning.into();
            }
            return Ok(result);
        }
        ControlRequest::DriveRemove {} => shelf.remove(target)?,
        ControlRequest::Port { port, action, host } => drive()?.link(port, host, action)?,
        ControlRequest::Power { action } => drive()?.power(action)?,
        ControlRequest::SpinupNotify { enabled } => drive()?.set_spinup_notify(enabled),
        ControlRequest::ClockAdvance { microseconds } => {
            drive()?.advance_clock(Duration::from_micros(microseconds))?
        }
        ControlRequest::Set { settings, port } => drive()?.set_for_port(port, &settings)?,
        ControlRequest::BadBlockAdd { lba, blocks, recoverable } => {
            drive()?.add_bad_blocks(Extent::new(lba, blocks), recoverable)?
        }
        ControlRequest::BadBlockRemove { lba, blocks } => {
            drive()?.remove_bad_blocks(Extent::new(lba, blocks))?
        }
        ControlRequest::Attention { asc, ascq, host, port } => {
            drive()?.raise_unit_attention(asc, ascq, host, port)?
        }
        ControlRequest::FaultRemove { id } => match enclosure {
            Some(enclosure) => enclosure.remove_fault(id)?,
            None => drive()?.remove_fault(id)?,
        },
        ControlRequest::FaultClear {} => match enclosure {
            Some(enclosure) => enclosure.clear_faults(),
            None => drive()?.clear_faults(),
        },
        ControlRequest::SnapshotCreate { name } => drive()?.create_snapshot(&name)?,
        ControlRequest::SnapshotRevert { name } => drive()?.revert_snapshot(&name)?,
        ControlRequest::SnapshotDelete { name } => drive()?.delete_snapshot(&name)?,
        ControlRequest::Alua { state: None, preferred: None, .. } => {
            refuse!("alua needs a state, a value for \"preferred\", or both")
        }
        ControlRequest::Alua { port, state, preferred } => {
            let drive = drive()?;
            preferred.map_or(Ok(()), |preferred| drive.set_alua_preferred(port, preferred))?;
            state.map_or(Ok(()), |state| drive.set_alua_state(port, state))?;
        }
        ControlRequest::Enclosure { part, index, change } => match shelf.enclosure() {
            Some(enclosure) => enclosure.set_part(part, index, change)?,
            None => refuse!("the server has no enclosure; restart it with --enclosure"),
        },
        ControlRequest::Stop {} => refuse!(
            "`stop` stops the whole server, so it takes no drive number; to remove one drive, use `drive remove`"
        ),
        ControlRequest::Trace {} => {
            refuse!("a trace is only available over a connection to the control socket")
        }
    }
    Ok(Value::Null)
}
