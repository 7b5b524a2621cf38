//! The vhost-user-scsi transport. Each socket is one I_T nexus, and each front end (QEMU) that connects to the
//! socket gets a [`VhostConnection`].

mod backend;
mod batch;
mod connection_state;
mod control;
mod device;
mod events;
mod framing;
mod history;
mod inflight;
mod nexus_owner;
mod queue;
mod relay;
mod ring;
mod standby;
mod wire;
mod worker;

use std::io;
use std::sync::Arc;

use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

pub use backend::Backend;
use device::VirtioDevice;
pub use history::HistoryFile;
pub use nexus_owner::NexusOwner;
use relay::Relay;
pub use ring::REQUEST_QUEUES;
#[cfg(any(test, fuzzing))]
pub use ring::Ring;

/// The advice that follows an error in a front end's configuration.
pub const REQUIREMENTS: &str = "all of the VM's memory must be shared, and the adapters need packed=off, iommu_platform=off, num_queues of at most 62 and a virtqueue_size that is a power of two";

/// The connection to one front end, from when it is accepted until it closes.
pub struct VhostConnection {
    daemon: VhostUserDaemon<Arc<Backend>>,
    relay: Relay,
    backend: LeaveOnDrop,
}

/// Releases the socket's nexus for the next front end, even if the connection is never served.
struct LeaveOnDrop(Arc<Backend>);

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        self.0.leave();
    }
}

impl VhostConnection {
    /// Accepts the front end that waits at `listener`. A `VhostUserDaemon` cannot be reused, so each front end gets
    /// a new one.
    pub fn accept(listener: &Listener, nexus_owner: Arc<NexusOwner>) -> io::Result<Self> {
        let socket = listener.accept().map_err(io::Error::other)?;
        let socket = socket.ok_or(io::ErrorKind::ConnectionAborted)?;
        let (relay, mut relayed) = Relay::new(socket.try_clone()?)?;
        let other = |error: DaemonError| io::Error::other(error.to_string());
        let (nexus, backend) = (nexus_owner.nexus, Arc::new(Backend::new(nexus_owner)?));
        let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
        let mut daemon =
            VhostUserDaemon::new(nexus.to_string(), backend.clone(), memory).map_err(other)?;
        for handler in daemon.get_epoll_handlers() {
            handler.register_listener(
                backend.wake_fd(),
                EventSet::IN,
                backend::WAKE_EVENT.into(),
            )?;
        }
        // vhost-user-backend passes the rings only to `handle_event`, but the message handlers need them too. So
        // wake the worker once, and wait until it has stored them.
        backend.device.connection.wake();
        backend.device.rings.wait();
        backend.device.nexus_owner.join(&backend.device.connection);
        let visit = LeaveOnDrop(backend.clone());
        daemon.start(&mut relayed).map_err(other)?;
        backend.device.connection.connect(socket, daemon.shutdown_handle());
        Ok(Self { daemon, relay, backend: visit })
    }

    /// Returns a function that closes the connection from another thread. The function first completes all requests
    /// in flight, so that a front end that reconnects can continue with the same rings.
    pub fn closer(&self) -> impl Fn() + use<> {
        let backend = self.backend.0.clone();
        move || {
            backend.device.stop_serving();
            backend.device.connection.close();
        }
    }

    /// Serves the front end until it has disconnected and its last command has completed. Returns true if the VM
    /// that owns the socket has configured the device in a way that cannot work.
    pub fn serve(self) -> bool {
        let Self { mut daemon, relay, backend } = self;
        let backend = &backend.0;
        let is_misconfigured = std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().name("sassd-standby".into());
            // If the thread cannot be started, writes go to the thread pool, which is only slower.
            let _ = builder.spawn_scoped(scope, || standby::run(&backend.device, &backend.worker));
            let VirtioDevice { nexus, nexus_owner, connection, .. } = &backend.device;
            // `is_refused` means that the error came from a setting of the front end that sassd cannot support.
            let (error, is_refused) = match (relay.run(), daemon.wait()) {
                (Err(error), _) => {
                    (Some(error.to_string()), error.kind() == io::ErrorKind::InvalidInput)
                }
                (_, Ok(()) | Err(DaemonError::HandleRequest(ProtocolError::Disconnected))) => {
                    (None, false)
                }
                (_, Err(error)) => {
                    use ProtocolError::{InvalidParam, ReqHandlerError};
                    let is_refused = matches!(
                        error,
                        DaemonError::HandleRequest(InvalidParam | ReqHandlerError(_))
                    );
                    (Some(error.to_string()), is_refused)
                }
            };
            match error {
                Some(error) if is_refused => {
                    log::warn!("{nexus}: the connection has failed: {error}; {REQUIREMENTS}")
                }
                Some(error) => log::warn!("{nexus}: the connection has failed: {error}"),
                None => {}
            }
            connection.close();
            standby::stop(&backend.worker);
            is_refused && nexus_owner.is_owner_or_next(connection)
        });
        drop(daemon);
        is_misconfigured
    }
}
