//! The `--iscsi*` options, which configure the iSCSI portals.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::error::{Result, refuse};
use crate::iscsi::{AdvertisedAddress, ChapSecrets, PortalOptions, SessionOptions};

const DEFAULT_PORT: u16 = 3260;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "iSCSI")]
pub struct IscsiOptions {
    /// Also serve the drives over iSCSI: port A on this address, and port B on the next TCP port
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_address)]
    iscsi: Option<SocketAddr>,
    /// The address that discovery reports for port A, for initiators that connect through NAT
    #[arg(long, value_name = "HOST[:PORT]", requires = "iscsi", value_parser = parse_advertised)]
    iscsi_advertise: Option<AdvertisedAddress>,
    /// Require CHAP. The file has lines `initiator NAME SECRET` and, for mutual CHAP, a line `target NAME SECRET`
    #[arg(long, value_name = "FILE", requires = "iscsi")]
    iscsi_secrets: Option<PathBuf>,
    /// Allow a non-loopback address without CHAP; anyone who can reach the address can then read and write the drives
    #[arg(long, requires = "iscsi", conflicts_with = "iscsi_secrets")]
    iscsi_allow_unauthenticated: bool,
    /// Treat each ISID as a separate initiator port, as real targets do; a login with a new ISID
    /// then does not inherit the old session's persistent reservation registrations
    #[arg(long, requires = "iscsi")]
    iscsi_strict_isid: bool,
    /// Close a session that has not answered NOP-In pings for this long [default: 60s]
    #[arg(long, value_name = "DURATION", requires = "iscsi", value_parser = parse_timeout)]
    iscsi_timeout: Option<Duration>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let without_port =
        text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    let resolve = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    without_port
        .ok()
        .or_else(resolve)
        .ok_or("expected an address such as 127.0.0.1:3260 or [::1]:3260")
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(24 * 3600);
    let duration =
        humantime::parse_duration(text).ok().filter(|duration| allowed.contains(duration));
    duration.ok_or("expected a duration from 100ms to 24h, such as 30s")
}

fn parse_advertised(text: &str) -> Result<AdvertisedAddress, &'static str> {
    const EXPECTED: &str = "expected a host name or an IP address such as 10.0.2.2, optionally with a port below 65535";
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        return Ok(AdvertisedAddress { host: format!("[{ip}]"), port: None });
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) => (
            host,
            Some(port.parse().ok().filter(|port| (1..u16::MAX).contains(port)).ok_or(EXPECTED)?),
        ),
        None => (text, None),
    };
    let is_host_name = (1..=253).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    if is_host_name || text.parse::<SocketAddr>().is_ok() {
        Ok(AdvertisedAddress { host: host.into(), port })
    } else {
        Err(EXPECTED)
    }
}

impl IscsiOptions {
    /// Returns `None` without `--iscsi`. Fails if other machines could log in without CHAP and the user has not
    /// allowed that.
    pub fn portal_options(&self) -> Result<Option<PortalOptions>> {
        let Some(address) = self.iscsi else { return Ok(None) };
        let secrets = self.iscsi_secrets.as_deref().map(ChapSecrets::read).transpose()?;
        if secrets.is_none()
            && !self.iscsi_allow_unauthenticated
            && !address.ip().to_canonical().is_loopback()
        {
            refuse!(
                "other machines can reach {address}; require CHAP with --iscsi-secrets FILE, or allow anyone to log in with --iscsi-allow-unauthenticated"
            );
        }
        let timeout = self.iscsi_timeout.unwrap_or(DEFAULT_TIMEOUT);
        let sessions = SessionOptions { strict_isid: self.iscsi_strict_isid, timeout };
        Ok(Some(PortalOptions {
            address,
            advertised: self.iscsi_advertise.clone(),
            secrets,
            sessions,
        }))
    }
}
