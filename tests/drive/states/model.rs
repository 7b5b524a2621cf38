//! A reference model of reservations and resets, which shares no code with the drive.
//!
//! The model has three initiators with two paths (I_T nexuses) each. Path `n` is initiator `n / 2` on port `n % 2`.

use std::collections::BTreeSet;

use super::helpers::{
    CLEAR, PREEMPT, PREEMPT_AND_ABORT, REGISTER, REGISTER_AND_IGNORE, RELEASE, RESERVE,
};

pub const PATHS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expected {
    Good,
    Conflict,
    /// ILLEGAL REQUEST, with this code and qualifier.
    Illegal(u8, u8),
}
use Expected::{Conflict, Good, Illegal};

/// The fields of PERSISTENT RESERVE OUT.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The service action. 7 is REGISTER AND MOVE.
    pub action: u8,
    /// The reservation type: 1, 5 and 7 are Write Exclusive, and 3, 6 and 8 are Exclusive Access. 5 and 6 are
    /// Registrants Only, and 7 and 8 are All Registrants.
    pub kind: u8,
    pub key: u64,
    pub action_key: u64,
    /// The ALL_TG_PT bit.
    pub all_ports: bool,
    pub aptpl: bool,
    /// The path that REGISTER AND MOVE names. With SPEC_I_PT, the path whose initiator is registered too.
    pub other: usize,
    pub spec_i_pt: bool,
    /// The UNREG bit of REGISTER AND MOVE: the sender loses its registration.
    pub unregisters: bool,
}

#[derive(Default)]
pub struct Model {
    /// The drive has the `standard` personality, and not `ssd400s`.
    pub standard: bool,
    /// The registered key of each path, or zero if the path is not registered.
    pub keys: [u64; PATHS],
    /// The type of the persistent reservation, and the path that took it.
    reservation: Option<(u8, usize)>,
    /// The path that holds a reservation from RESERVE (6).
    pub reserved_by: Option<usize>,
    pub generation: u64,
    pub aptpl: bool,
    /// The ASC and ASCQ of each path's pending unit attentions.
    pub attentions: [BTreeSet<(u8, u8)>; PATHS],
}

impl Model {
    pub fn new(standard: bool) -> Self {
        Self { standard, ..Self::default() }
    }

    pub fn kind(&self) -> Option<u8> {
        self.reservation.map(|(kind, _)| kind)
    }

    pub fn holds(&self, path: usize) -> bool {
        match self.reservation {
            Some((7 | 8, _)) => self.keys[path] != 0,
            Some((_, holder)) => holder == path,
            None => false,
        }
    }

    /// The key and the type that READ RESERVATION shows.
    pub fn reported(&self) -> Option<(u64, u8)> {
        self.reservation.map(|(kind, holder)| (if kind >= 7 { 0 } else { self.keys[holder] }, kind))
    }

    pub fn may_write(&self, path: usize) -> bool {
        match self.kind() {
            None => self.reserved_by.is_none_or(|holder| holder == path),
            Some(1 | 3) => self.holds(path),
            Some(_) => self.keys[path] != 0,
        }
    }

    pub fn may_read(&self, path: usize) -> bool {
        self.may_write(path) || matches!(self.kind(), Some(1 | 5 | 7))
    }

    fn raise_attention(&mut self, code: (u8, u8), is_affected: impl Fn(usize) -> bool) {
        for path in (0..PATHS).filter(|&path| is_affected(path)) {
            self.attentions[path].insert(code);
        }
    }

    fn notify_registrants(&mut self, code: (u8, u8), except: usize) {
        let keys = self.keys;
        self.raise_attention(code, |path| path != except && keys[path] != 0);
    }

    fn end_reservation(&mut self, from: usize) {
        if self.reservation.take().is_some_and(|(kind, _)| kind >= 5) {
            self.notify_registrants((0x2a, 0x04), from);
        }
    }

    /// RESERVE (6), or with `reserves` false RELEASE (6).
    pub fn reserve_or_release(&mut self, from: usize, reserves: bool) -> Expected {
        if self.keys != [0; PATHS] {
            let succeeds_without_effect =
                self.standard && self.reservation.is_some() && self.may_write(from);
            return if succeeds_without_effect { Good } else { Conflict };
        }
        match self.reserved_by {
            Some(holder) if holder != from && reserves => return Conflict,
            Some(holder) if holder != from => {}
            _ => self.reserved_by = reserves.then_some(from),
        }
        Good
    }

    /// Applies a PERSISTENT RESERVE OUT that arrives on path `from`.
    pub fn reserve_out(&mut self, from: usize, request: Request) -> Expected {
        let has_right_key = self.keys[from] != 0 && self.keys[from] == request.key;
        let result = match request.action {
            // The SSD400S.B lacks REGISTER AND MOVE.
            7 if !self.standard && self.reserved_by.is_none_or(|holder| holder == from) => {
                Illegal(0x24, 0x00)
            }
            _ if self.reserved_by.is_some() => Conflict,
            REGISTER | REGISTER_AND_IGNORE => self.register(from, request),
            _ if !has_right_key => Conflict,
            RESERVE => return self.reserve(from, request.kind),
            RELEASE => return self.release(from, request.kind),
            CLEAR => {
                self.notify_registrants((0x2a, 0x03), from);
                (self.keys, self.reservation) = ([0; PATHS], None);
                Good
            }
            PREEMPT | PREEMPT_AND_ABORT => self.preempt(from, request),
            _ => self.register_and_move(from, request),
        };
        self.generation += u64::from(result == Good);
        result
    }

    fn register(&mut self, from: usize, request: Request) -> Expected {
        let paths_of = |host_number: usize| {
            let ports = if request.all_ports { 0..=1 } else { from % 2..=from % 2 };
            ports.map(move |port| 2 * host_number + port)
        };
        let mut paths: Vec<usize> = paths_of(from / 2).collect();
        let registered = paths.iter().any(|&path| self.keys[path] != 0);
        if request.action == REGISTER && paths.iter().any(|&path| self.keys[path] != request.key) {
            return Conflict;
        } else if !registered && request.action_key == 0 {
            return Good;
        }
        if request.spec_i_pt {
            paths.extend(paths_of(request.other / 2));
            if paths.iter().any(|&path| self.keys[path] != 0) {
                return Illegal(0x26, 0x00);
            }
        }
        paths.into_iter().for_each(|path| self.keys[path] = request.action_key);
        self.aptpl = request.aptpl;
        if !(0..PATHS).any(|path| self.holds(path) && self.keys[path] != 0) {
            self.end_reservation(from);
        }
        Good
    }

    fn reserve(&mut self, from: usize, kind: u8) -> Expected {
        let (held, _) = *self.reservation.get_or_insert((kind, from));
        if held == kind && self.holds(from) { Good } else { Conflict }
    }

    fn release(&mut self, from: usize, kind: u8) -> Expected {
        if self.holds(from) {
            if self.kind() != Some(kind) {
                return Illegal(0x26, 0x04);
            }
            self.end_reservation(from);
        }
        Good
    }

    fn preempt(&mut self, from: usize, Request { kind, action_key, .. }: Request) -> Expected {
        let takes_over = self.reported().is_some_and(|(key, _)| key == action_key);
        if action_key == 0 && !takes_over {
            return Illegal(0x26, 0x00);
        } else if action_key != 0 && !self.keys.contains(&action_key) {
            return Conflict;
        }
        for path in 0..PATHS {
            let named = self.keys[path] != 0 && (action_key == 0 || self.keys[path] == action_key);
            if named && !(takes_over && path == from) {
                self.keys[path] = 0;
                self.raise_attention((0x2a, 0x05), |candidate| {
                    candidate == path && candidate != from
                });
            }
        }
        if takes_over {
            if self.kind() != Some(kind) {
                self.notify_registrants((0x2a, 0x04), from);
            }
            self.reservation = Some((kind, from));
        } else if self.keys == [0; PATHS] {
            self.reservation = None;
        }
        Good
    }

    fn register_and_move(&mut self, from: usize, request: Request) -> Expected {
        let Some((kind, holder)) = self.reservation else { return Illegal(0x24, 0x00) };
        if kind >= 7 || holder != from {
            return Conflict;
        } else if request.action_key == 0 || request.other / 2 == from / 2 {
            return Illegal(0x26, 0x00);
        }
        self.keys[request.other] = request.action_key;
        (self.reservation, self.aptpl) = (Some((kind, request.other)), request.aptpl);
        if request.unregisters {
            self.keys[from] = 0;
        }
        Good
    }

    pub fn lose_nexus(&mut self, lost: usize) {
        self.reserved_by.take_if(|holder| self.standard && *holder == lost);
        self.raise_attention((0x29, 0x07), |path| path == lost);
    }

    /// A logical unit reset, or with `port` a hard reset.
    pub fn reset(&mut self, port: Option<usize>) {
        if port.is_some() && !self.standard {
            self.generation = 0;
        }
        self.reserved_by = None;
        self.raise_attention((0x29, 0x02), |path| Some(path % 2) == port);
        self.raise_attention((0x29, 0x03), |path| Some(path % 2) != port);
    }

    pub fn on_power_loss_expected(&mut self) {
        self.raise_attention((0x2f, 0x01), |_| true);
    }

    pub fn cycle_power(&mut self) {
        (self.reserved_by, self.generation) = (None, 0);
        if !self.aptpl {
            (self.keys, self.reservation) = ([0; PATHS], None);
        }
        self.raise_attention((0x29, 0x01), |_| true);
    }
}
