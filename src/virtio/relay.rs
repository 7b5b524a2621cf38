//! Passes vhost-user messages between a front end and vhost-user-backend, and adjusts the few that the crate handles
//! wrongly, because the crate has no hook for them. No guest data passes through here.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use vhost::vhost_user::Listener;
use vhost::vhost_user::message::{FrontendReq, MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ring::RINGS;

/// The header of a vhost-user message. The vhost crate does not export its own.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct VhostHeader {
    request: u32,
    flags: u32,
    payload_len: u32,
}

/// The start of the payload of the SET_VRING_* messages.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RingValue {
    index: u32,
    value: u32,
}

/// The start of the payload of ADD_MEM_REG and REM_MEM_REG.
#[derive(Default, FromBytes)]
#[repr(C)]
struct RegionStart {
    _padding: u64,
    guest_address: u64,
}

// The flags in a header.
const VERSION: u32 = 0x1;
const REPLY: u32 = 0x4;
const NEED_REPLY: u32 = 0x8;
/// In SET_VRING_KICK: there is no descriptor, and the back end should poll.
const NO_DESCRIPTOR: u32 = 0x100;
/// The size in bytes of the ancillary data that carries the file descriptors of one message.
const CONTROL_LEN: usize = rustix::cmsg_space!(ScmRights(MAX_ATTACHED_FD_ENTRIES));

struct VhostMessage {
    request: u32,
    flags: u32,
    payload: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

/// Parses the start of a message. A message that is too short gives zeros, and vhost-user-backend rejects it.
fn parse<T: FromBytes + Default>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).map(|(value, _)| value).unwrap_or_default()
}

impl VhostMessage {
    fn new(request: FrontendReq, payload: Vec<u8>) -> Self {
        Self { request: request.into(), flags: VERSION, payload, descriptors: Vec::new() }
    }

    fn set_vring_enable(ring: u32, is_enabled: bool) -> Self {
        let payload = RingValue { index: ring, value: is_enabled.into() };
        Self::new(FrontendReq::SET_VRING_ENABLE, payload.as_bytes().into())
    }

    fn to_bytes(&self) -> Vec<u8> {
        let payload_len = self.payload.len().try_into().unwrap_or(u32::MAX);
        let header = VhostHeader { request: self.request, flags: self.flags, payload_len };
        [header.as_bytes(), &self.payload].concat()
    }
}

fn invalid_input(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, what)
}

/// Sits between the front end's socket and a private socket to vhost-user-backend (`back_end`).
pub struct Relay {
    front_end: UnixStream,
    back_end: UnixStream,
    /// The front end has sent SET_OWNER, and no RESET_OWNER since. This is unrelated to the owner of the nexus.
    has_owner: bool,
    /// The payloads of the ADD_MEM_REG messages whose regions have not been removed.
    regions: Vec<Vec<u8>>,
    enabled_rings: [bool; RINGS as usize],
}

impl Relay {
    /// Also returns a listener from which the crate accepts the relay's connection.
    pub fn new(front_end: UnixStream) -> io::Result<(Self, Listener)> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = || net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
        let (listener, back_end) = (socket()?, socket()?);
        net::bind(&listener, &SocketAddrUnix::new_unnamed())?;
        // This backlog holds one connection. So if the relay's connection succeeds, no other process has connected.
        net::listen(&listener, 0)?;
        net::connect(&back_end, &net::getsockname(&listener)?)?;
        let (back_end, regions) = (back_end.into(), Vec::new());
        let relay =
            Self { front_end, back_end, has_owner: false, regions, enabled_rings: [false; _] };
        relay.back_end.set_nonblocking(false)?;
        Ok((relay, UnixListener::from(listener).into()))
    }

    /// Relays until either side closes its connection. Fails with `InvalidInput` if the front end asks
    /// for something that cannot work.
    pub fn run(mut self) -> io::Result<()> {
        let error = loop {
            if let Err(error) = self.receive().and_then(|message| self.handle(message)) {
                break error;
            }
        };
        let _ = [&self.front_end, &self.back_end].map(|socket| socket.shutdown(Shutdown::Both));
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
            _ => Err(error),
        }
    }

    fn handle(&mut self, message: VhostMessage) -> io::Result<()> {
        let RingValue { index, value } = parse(&message.payload);
        match FrontendReq::try_from(message.request) {
            Ok(FrontendReq::SET_OWNER) if self.has_owner => return self.restart_session(&message),
            Ok(FrontendReq::SET_OWNER) => self.has_owner = true,
            Ok(FrontendReq::RESET_OWNER) => {
                (self.has_owner, self.enabled_rings) = (false, [false; _])
            }
            Ok(FrontendReq::RESET_DEVICE) => self.enabled_rings.fill(false),
            Ok(FrontendReq::SET_MEM_TABLE) => self.regions.clear(),
            Ok(FrontendReq::ADD_MEM_REG) => self.regions.push(message.payload.clone()),
            Ok(FrontendReq::REM_MEM_REG) => {
                let address = |payload: &[u8]| parse::<RegionStart>(payload).guest_address;
                self.regions.retain(|region| address(region) != address(&message.payload));
            }
            // The crate would keep the old size, and write past the end of the ring.
            Ok(FrontendReq::SET_VRING_NUM) if !value.is_power_of_two() => {
                return Err(invalid_input("a virtqueue's size is not a power of two"));
            }
            Ok(FrontendReq::SET_VRING_ENABLE) => {
                self.enabled_rings
                    .get_mut(index as usize)
                    .into_iter()
                    .for_each(|enabled| *enabled = value != 0);
            }
            Ok(FrontendReq::SET_VRING_KICK) if index & NO_DESCRIPTOR != 0 => {
                return Err(invalid_input("a virtqueue has no kick file descriptor"));
            }
            // The crate starts to watch a new descriptor only when the ring is enabled.
            Ok(FrontendReq::SET_VRING_KICK)
                if self.enabled_rings.get(index as usize) == Some(&true) =>
            {
                let [disable, enable] =
                    [false, true].map(|enabled| VhostMessage::set_vring_enable(index, enabled));
                return [disable, message, enable]
                    .iter()
                    .try_for_each(|message| self.forward(message));
            }
            _ => {}
        }
        self.forward(&message)
    }

    /// After `device_del` and `device_add` QEMU starts over on the same connection. The crate would
    /// refuse the second SET_OWNER, and then the memory regions that it has already.
    fn restart_session(&mut self, set_owner: &VhostMessage) -> io::Result<()> {
        for region in std::mem::take(&mut self.regions) {
            self.forward(&VhostMessage::new(FrontendReq::REM_MEM_REG, region))?;
        }
        if set_owner.flags & NEED_REPLY == 0 {
            return Ok(());
        }
        let success = VhostMessage::new(FrontendReq::SET_OWNER, 0u64.to_ne_bytes().into());
        self.front_end.write_all(&VhostMessage { flags: VERSION | REPLY, ..success }.to_bytes())
    }

    /// Waits until `socket` is ready for `wanted`, and passes the crate's replies on meanwhile.
    fn wait(&self, socket: &UnixStream, wanted: PollFlags) -> io::Result<()> {
        loop {
            let mut polled =
                [PollFd::new(&self.back_end, PollFlags::IN), PollFd::new(socket, wanted)];
            retry_on_intr(|| poll(&mut polled, None))?;
            if polled[0].revents().is_empty() {
                return Ok(());
            }
            let mut replies = [0; 256];
            match (&self.back_end).read(&mut replies)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => (&self.front_end).write_all(&replies[..len])?,
            }
        }
    }

    fn receive(&self) -> io::Result<VhostMessage> {
        let mut descriptors = Vec::new();
        let header = self.receive_bytes(size_of::<VhostHeader>(), &mut descriptors)?;
        let VhostHeader { request, flags, payload_len } = parse(&header);
        let len = payload_len as usize;
        if len > MAX_MSG_SIZE {
            return Err(io::Error::other("a vhost-user message is too long"));
        }
        let payload = self.receive_bytes(len, &mut descriptors)?;
        Ok(VhostMessage { request, flags, payload, descriptors })
    }

    fn receive_bytes(&self, len: usize, descriptors: &mut Vec<OwnedFd>) -> io::Result<Vec<u8>> {
        let (mut bytes, mut done) = (vec![0; len], 0);
        while done < len {
            self.wait(&self.front_end, PollFlags::IN)?;
            let mut space = [MaybeUninit::uninit(); CONTROL_LEN];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let room = &mut [IoSliceMut::new(&mut bytes[done..])];
            match net::recvmsg(&self.front_end, room, &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes
            {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => done += count,
            }
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(received) = message {
                    descriptors.extend(received);
                }
            }
            if descriptors.len() > MAX_ATTACHED_FD_ENTRIES {
                return Err(io::Error::other("a vhost-user message has too many file descriptors"));
            }
        }
        Ok(bytes)
    }

    /// Sends a message to vhost-user-backend. Any message fits in one call once the socket is writable.
    fn forward(&self, message: &VhostMessage) -> io::Result<()> {
        self.wait(&self.back_end, PollFlags::OUT)?;
        let descriptors: Vec<BorrowedFd> = message.descriptors.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); CONTROL_LEN];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
        }
        let bytes = message.to_bytes();
        net::sendmsg(&self.back_end, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL)?;
        Ok(())
    }
}
