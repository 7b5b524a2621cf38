//! Workloads, and how to run them through a vhost-user socket or as plain system calls on a file.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::cdb::block10;
use crate::support::initiator::{Initiator, REQUEST_QUEUE, SCRATCH_START, TIMEOUT};
use crate::support::request::{RESPONSE_LEN, Request};
use crate::support::virtqueue::{Descriptor, INDIRECT, WRITE};

/// Each command in flight has a slot: one page for its headers and its indirect table, and then its data.
const SLOT_LEN: usize = 4096 + (68 << 10);
// The offsets of the response, the indirect table and the CDB in a slot, in bytes.
const RESPONSE_AT: usize = 128;
const TABLE_AT: usize = 256;
const CDB_AT: usize = 19;

/// A pattern of reads and writes.
#[derive(Clone, Copy)]
pub struct Workload {
    /// The transfer length in bytes.
    pub len: usize,
    /// The queue depth.
    pub depth: u16,
    /// The share of the commands that write, in percent.
    pub write_percent: u8,
    /// The commands address `span` bytes, from byte offset `start`.
    pub span: u64,
    pub start: u64,
    /// Random offsets from `start` are multiples of this many bytes.
    pub alignment: u64,
    pub sequential: bool,
    /// Whether the commands transfer protection information, which the drive checks.
    pub protected: bool,
}

impl Workload {
    pub const fn reads(kibibytes: usize, depth: u16) -> Self {
        Self {
            len: kibibytes << 10,
            depth,
            write_percent: 0,
            span: 256 << 20,
            start: 0,
            alignment: (kibibytes as u64) << 10,
            sequential: false,
            protected: false,
        }
    }

    pub const fn writes(kibibytes: usize, depth: u16) -> Self {
        Self { write_percent: 100, ..Self::reads(kibibytes, depth) }
    }

    pub fn name(self) -> String {
        let kind = if self.write_percent > 0 { "write" } else { "read" };
        format!("{} KiB {kind}, depth {}", self.len >> 10, self.depth)
    }

    /// Returns a generator that gives, for each command, whether it is a write and its byte offset.
    pub fn commands(self) -> impl FnMut() -> (bool, u64) {
        let (mut random, mut next, len) = (Rng::new(), 0.., self.len as u64);
        move || {
            let offset = match self.sequential {
                true => next.next().unwrap() % (self.span / len) * len,
                false => random.u64(..=(self.span - len) / self.alignment) * self.alignment,
            };
            (random.u8(..100) < self.write_percent, self.start + offset)
        }
    }

    /// Runs the workload with one `pread` or `pwrite` for each command. Returns the commands per second.
    pub fn run_on_file(self, file: &File, time: Duration) -> f64 {
        let (mut commands, mut buffer) = (self.commands(), vec![0x5a; self.len]);
        let (start, mut done) = (Instant::now(), 0);
        while done % 16 != 0 || start.elapsed() < time {
            match commands() {
                (true, offset) => file.write_all_at(&buffer, offset).unwrap(),
                (false, offset) => file.read_exact_at(&mut buffer, offset).unwrap(),
            }
            done += 1;
        }
        f64::from(done) / start.elapsed().as_secs_f64()
    }

    /// Runs the workload through a vhost-user socket, and returns the commands per second. Like a guest's
    /// driver, it sleeps until an interrupt arrives.
    pub fn run_on_socket(self, initiator: &mut Initiator, time: Duration) -> f64 {
        let Initiator { memory, queues, socket, .. } = initiator;
        let (queue, mut commands) = (&mut queues[REQUEST_QUEUE], self.commands());
        let len = if self.protected { self.len / 512 * 520 } else { self.len };
        let cdb =
            block10(0, u8::from(self.protected) << 5, 0, (self.len / 512).try_into().unwrap());
        let slot = |head: u16| SCRATCH_START + usize::from(head) * SLOT_LEN;
        for head in 0..self.depth {
            let at = slot(head);
            let header = Descriptor::new(at, 51, 0);
            let response = Descriptor::new(at + RESPONSE_AT, RESPONSE_LEN, WRITE);
            let data = |flags| Descriptor::new(at + 4096, len, flags);
            let read = [header.with_next(1), response.with_next(2), data(WRITE)];
            let write = [header.with_next(1), data(0).with_next(2), response];
            (0..)
                .zip(read.iter().chain(&write))
                .for_each(|(n, descriptor)| descriptor.store(memory, at + TABLE_AT, n));
            memory.write(at, &Request::new(&cdb).header(false, head.into()));
            memory.write(at + 4096, &vec![0x5a; len]);
        }
        let mut prepare = |head: u16, table: usize| {
            let (at, (writes, offset)) = (slot(head), commands());
            memory.write(at + CDB_AT, &[if writes { 0x2a } else { 0x28 }]);
            memory.write(at + CDB_AT + 2, &(offset / 512).to_be_bytes()[4..]);
            Descriptor::new(at + TABLE_AT + usize::from(writes) * 48, 48, INDIRECT)
                .store(memory, table, head);
        };

        let (start, mut done, mut in_flight) = (Instant::now(), 0, self.depth);
        for head in 0..self.depth {
            prepare(head, queue.table);
            queue.push_available(memory, head);
        }
        while in_flight > 0 {
            queue.publish(memory);
            assert!(queue.wait(memory, socket.as_fd(), TIMEOUT), "the back end has stopped");
            let keep_going = start.elapsed() < time;
            while let Some((head, _)) = queue.take_used(memory) {
                let mut status_and_code = [0; 2];
                memory.read_into(slot(head) + RESPONSE_AT + 10, &mut status_and_code);
                assert_eq!(status_and_code, [0, 0], "a command has failed");
                done += 1;
                if keep_going {
                    prepare(head, queue.table);
                    queue.push_available(memory, head);
                } else {
                    in_flight -= 1;
                }
            }
        }
        f64::from(done) / start.elapsed().as_secs_f64()
    }
}

/// The size of the writes that fill a drive, as a guest would issue them.
const FILL_WRITE_LEN: usize = 64 << 10;

pub fn fill(initiator: &mut Initiator, span: u64) {
    fill_from(initiator, 0, span);
}

pub fn fill_from(initiator: &mut Initiator, start: u64, span: u64) {
    for lba in (start / 512..(start + span) / 512).step_by(FILL_WRITE_LEN / 512) {
        initiator.write(lba.try_into().unwrap(), &[0x5a; FILL_WRITE_LEN]).expect_good();
    }
}

pub fn fill_file(file: &File, span: u64) {
    fill_file_in_steps(FILL_WRITE_LEN, file, span);
}

/// The size of the writes decides the size of the file's folios in the page cache, and so the cost of later I/O.
pub fn fill_file_in_steps(step: usize, file: &File, span: u64) {
    let data = vec![0x5a; step];
    (0..span).step_by(step).for_each(|offset| file.write_all_at(&data, offset).unwrap());
    file.sync_all().unwrap();
}
