//! One-way and mutual CHAP authentication, and the secrets file (RFC 7143 9.2.1, 12.1.3; RFC 1994).

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use md5::{Digest, Md5};

use super::text::{self, TextPairs};
use crate::error::{AtPath, Result, refuse};

const MIN_SECRET_LEN: usize = 12;
const MAX_FILE_LEN: u64 = 64 << 10;
const MAX_CHALLENGE_LEN: usize = 1024;
/// The CHAP_A value for MD5.
const MD5: u32 = 5;

struct ChapAccount {
    name: String,
    secret: String,
}

impl ChapAccount {
    /// The CHAP response that proves knowledge of this account's secret (RFC 1994 4.1).
    fn response(&self, id: u8, challenge: &[u8]) -> Vec<u8> {
        Md5::new()
            .chain_update([id])
            .chain_update(&self.secret)
            .chain_update(challenge)
            .finalize()
            .to_vec()
    }
}

/// The accounts of the initiators that may log in, and the target's own account for mutual CHAP.
#[derive(Default)]
pub struct ChapSecrets {
    initiators: Vec<ChapAccount>,
    target: Option<ChapAccount>,
}

impl ChapSecrets {
    /// Reads a secrets file. Error messages never quote the file, because any word in it may be a secret.
    pub fn read(path: &Path) -> Result<Self> {
        let (file, mut bytes) = (std::fs::File::open(path).at(path)?, Vec::new());
        let metadata = file.metadata().at(path)?;
        file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes).at(path)?;
        if metadata.is_file() && metadata.permissions().mode() & 0o007 != 0 {
            refuse!(
                "{path:?} holds CHAP secrets, but other users can access it; run chmod 600 on it"
            );
        }
        let Some(text) =
            std::str::from_utf8(&bytes).ok().filter(|text| text.len() as u64 <= MAX_FILE_LEN)
        else {
            refuse!("{path:?} must be UTF-8 text of at most 64 KiB");
        };
        let mut secrets = Self::default();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim))
        {
            if let Err(error) = secrets.add(line) {
                refuse!("{path:?}, line {number}: {error}");
            }
        }
        if secrets.initiators.is_empty() {
            refuse!(
                "{path:?} lists no initiator, so nobody could log in; add a line `initiator NAME SECRET`"
            );
        } else if secrets.initiators.iter().any(|account| {
            secrets.target.as_ref().is_some_and(|target| target.secret == account.secret)
        }) {
            refuse!(
                "{path:?} gives the target an initiator's secret, which would let anyone log in; give the target a different secret"
            );
        }
        Ok(secrets)
    }

    /// Adds the account in one line of a secrets file. Ignores blank lines and comments.
    pub fn add(&mut self, line: &str) -> Result<(), &'static str> {
        let (role, account) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => return Ok(()),
            [first, ..] if first.starts_with('#') => return Ok(()),
            [_, _, secret] if secret.len() < MIN_SECRET_LEN => {
                return Err("a secret must be at least 12 bytes long");
            }
            [role, name, secret] if !name.contains('\0') => (
                role.to_ascii_lowercase(),
                ChapAccount { name: name.into(), secret: secret.into() },
            ),
            _ => return Err("expected `initiator NAME SECRET` or `target NAME SECRET`"),
        };
        match role.as_str() {
            "initiator" if self.initiators.iter().any(|other| other.name == account.name) => {
                return Err("this initiator already has a secret");
            }
            "initiator" => self.initiators.push(account),
            "target" if self.target.is_some() => return Err("the target already has a secret"),
            "target" => self.target = Some(account),
            _ => return Err("a line must start with `initiator` or `target`"),
        }
        Ok(())
    }
}

/// The progress of the security stage of a login.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AuthState {
    /// No AuthMethod has been agreed yet.
    Start,
    ChapSelected,
    /// Holds the identifier (CHAP_I), followed by the challenge (CHAP_C).
    ChallengeSent([u8; 17]),
    Done,
}

impl AuthState {
    /// Handles the keys of one login request, appends the target's keys to `reply`, and returns the next state.
    pub fn advance(
        self,
        secrets: Option<&ChapSecrets>,
        pairs: &TextPairs,
        reply: &mut Vec<u8>,
    ) -> Result<Self, &'static str> {
        let offers = |key, wanted: &dyn Fn(&str) -> bool| {
            pairs.get(key).map(|list| list.split(',').any(wanted))
        };
        let method = if secrets.is_some() { "CHAP" } else { "None" };
        match (self, secrets) {
            (Self::Start, _) => match offers("AuthMethod", &|offer| offer == method) {
                Some(true) => {
                    text::add(reply, "AuthMethod", method);
                    Ok(if secrets.is_some() { Self::ChapSelected } else { Self::Done })
                }
                None if secrets.is_none() => Ok(Self::Done),
                _ if secrets.is_some() => Err("the initiator does not offer CHAP"),
                _ => Err(
                    "the initiator requires authentication, but the server was started without --iscsi-secrets",
                ),
            },
            (Self::ChapSelected, _)
                if offers("CHAP_A", &|offer| text::parse_number(offer) == Some(MD5))
                    == Some(true) =>
            {
                let mut random = [0; 17];
                let filled =
                    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty());
                if filled != Ok(random.len()) {
                    return Err("cannot get random numbers for the CHAP challenge");
                }
                text::add(reply, "CHAP_A", MD5);
                text::add(reply, "CHAP_I", random[0]);
                text::add(reply, "CHAP_C", format_args!("0x{}", hex::encode(&random[1..])));
                Ok(Self::ChallengeSent(random))
            }
            (Self::ChapSelected, _) => Err("the initiator does not offer CHAP with MD5"),
            (Self::ChallengeSent([id, challenge @ ..]), Some(secrets)) => {
                verify_initiator(secrets, id, &challenge, pairs)?;
                if pairs.get("CHAP_C").or(pairs.get("CHAP_I")).is_some() {
                    answer_challenge(secrets, &challenge, pairs, reply)?;
                }
                Ok(Self::Done)
            }
            _ => Ok(self),
        }
    }
}

fn verify_initiator(
    secrets: &ChapSecrets,
    id: u8,
    challenge: &[u8],
    pairs: &TextPairs,
) -> Result<(), &'static str> {
    let account =
        secrets.initiators.iter().find(|account| pairs.get("CHAP_N") == Some(&account.name));
    let (expected, received) = (
        account.map(|account| account.response(id, challenge)),
        pairs.get("CHAP_R").and_then(text::parse_binary),
    );
    // The comparison need not take constant time, because each challenge allows only one attempt.
    if expected.is_some() && expected == received {
        Ok(())
    } else {
        Err("the initiator's CHAP name or secret is wrong")
    }
}

/// Authenticates the target to the initiator, for mutual CHAP.
fn answer_challenge(
    secrets: &ChapSecrets,
    own_challenge: &[u8],
    pairs: &TextPairs,
    reply: &mut Vec<u8>,
) -> Result<(), &'static str> {
    let target = secrets
        .target
        .as_ref()
        .ok_or("the initiator asks for mutual CHAP, but the secrets file has no `target` line")?;
    let id = pairs.get("CHAP_I").and_then(text::parse_number).and_then(|id| id.try_into().ok());
    let is_valid = |challenge: &Vec<u8>| {
        (1..=MAX_CHALLENGE_LEN).contains(&challenge.len()) && challenge != own_challenge
    };
    let (id, challenge) = id
        .zip(pairs.get("CHAP_C").and_then(text::parse_binary).filter(is_valid))
        .ok_or("the initiator's CHAP challenge is malformed, or repeats the target's challenge")?;
    text::add(reply, "CHAP_N", &target.name);
    text::add(reply, "CHAP_R", format_args!("0x{}", hex::encode(target.response(id, &challenge))));
    Ok(())
}
