//! Processing the segments of an EXTENDED COPY (SPC-4 5.17.7).

use std::mem::offset_of;
use std::ops::Range;
use std::rc::Rc;

use super::copy_list::{CopyEndpoint, CopySegment, Cscd};
use super::job_context::{CopyPeer, JobContext, PeerResponse};
use crate::scsi::field::to_usize;
use crate::scsi::sense::{self, Sense, SenseData};
use crate::scsi::wire::copy::{BlockSegmentDescriptor, IdentificationCscd};
use crate::scsi::{Extent, TaskId};
use crate::state::copy::CopyProgress;

/// About this many bytes are read and then written at a time.
const CHUNK_LEN: u64 = 1 << 20;

/// The codes of the SENSE DATA SOURCE field (SPC-6 table 43).
#[derive(Clone, Copy)]
enum CopyRole {
    Source = 1,
    Destination = 2,
}

/// Why a copy ends with COPY ABORTED.
pub struct CopyFailure {
    pub sense: Sense,
    /// The response of the source or the destination to the command that failed.
    forwarded: Option<(CopyRole, PeerResponse)>,
}

impl From<Sense> for CopyFailure {
    fn from(sense: Sense) -> Self {
        Self { sense, forwarded: None }
    }
}

impl CopyFailure {
    /// Puts the segment's number, counted from zero, in the COMMAND-SPECIFIC INFORMATION field.
    fn in_segment(self, number: u16) -> Self {
        Self { sense: self.sense.command_specific(number.into()), ..self }
    }

    /// Adds to `data` the status and sense data of the source or the destination, if its response caused the failure.
    pub fn with_forwarded(&self, data: SenseData) -> SenseData {
        match &self.forwarded {
            Some((role, peer)) => data.with_forwarded(*role as u8, peer.status as u8, &peer.sense),
            None => data,
        }
    }
}

/// The source or the destination of a segment, once its drive has been found.
#[derive(Clone)]
struct OpenEndpoint {
    role: CopyRole,
    end: CopyEndpoint,
    peer: Rc<dyn CopyPeer>,
}

impl OpenEndpoint {
    fn failed(&self, response: Option<PeerResponse>) -> CopyFailure {
        CopyFailure {
            sense: sense::THIRD_PARTY_DEVICE_FAILURE.in_parameter_list(self.end.pointer),
            forwarded: response.map(|response| (self.role, response)),
        }
    }
}

/// A segment that has written some or all of its `blocks`.
struct WrittenSegment {
    number: u16,
    destination: OpenEndpoint,
    blocks: u64,
}

/// The bytes that a segment processes: what earlier segments left over, and then the source's blocks.
struct SegmentInput<'a> {
    job: &'a JobContext<'a>,
    left_over: Vec<u8>,
    source: &'a OpenEndpoint,
}

impl SegmentInput<'_> {
    fn read(&self, bytes: Range<u64>) -> Result<Vec<u8>, CopyFailure> {
        let (before, length) = (self.left_over.len() as u64, self.source.peer.block_length());
        let left_over =
            &self.left_over[to_usize(bytes.start.min(before))..to_usize(bytes.end.min(before))];
        let (start, end) = (bytes.start.saturating_sub(before), bytes.end.saturating_sub(before));
        if start == end {
            return Ok(left_over.into());
        }
        let first = self.source.end.lba;
        let blocks = Extent::between(first + start / length, first + end.div_ceil(length));
        let read = self.source.peer.read(self.job.task.nexus, blocks);
        let mut data = read.map_err(|response| self.source.failed(response))?;
        data.splice(..to_usize(start % length), left_over.iter().copied());
        data.truncate(to_usize(bytes.end - bytes.start));
        Ok(data)
    }
}

/// Copies the segments of one EXTENDED COPY, and tracks the progress.
pub struct CopyManager<'a> {
    job: &'a JobContext<'a>,
    task: TaskId,
    pub progress: CopyProgress,
    /// The first segment has passed its checks.
    pub has_started: bool,
    /// The drives that the copy has used. Each is looked up only once, so that its handle can detect a later loss of
    /// data.
    opened: Vec<OpenEndpoint>,
    written: Vec<WrittenSegment>,
    /// The partial blocks that earlier segments left, with CAT or PAD (5.17.7.2).
    residual_source: Vec<u8>,
    residual_destination: Vec<u8>,
}

impl<'a> CopyManager<'a> {
    pub fn new(job: &'a JobContext<'a>, task: TaskId) -> Self {
        Self {
            job,
            task,
            progress: CopyProgress::default(),
            has_started: false,
            opened: Vec::new(),
            written: Vec::new(),
            residual_source: Vec::new(),
            residual_destination: Vec::new(),
        }
    }

    /// Copies the segments in order. After a failure, all segments before the one in the sense data have been
    /// copied.
    pub fn copy_all(&mut self, segments: &[CopySegment]) -> Result<(), CopyFailure> {
        let copied = (0..).zip(segments).try_for_each(|(number, segment)| {
            self.progress.segments += 1;
            self.copy_segment(segment).map_err(|failure| failure.in_segment(number))
        });
        // If a destination has lost its data, the copy has failed from its first write there.
        match self.written.iter().find(|written| !written.destination.peer.is_data_intact()) {
            Some(WrittenSegment { destination, number, blocks }) => {
                let sense = destination.failed(None).sense.information(*blocks);
                Err(CopyFailure::from(sense).in_segment(*number))
            }
            None => copied,
        }
    }

    fn find(&mut self, role: CopyRole, end: CopyEndpoint) -> Result<OpenEndpoint, Sense> {
        let is_same = |side: &&OpenEndpoint| side.end.cscd == end.cscd;
        let peer = match (self.opened.iter().find(is_same), &end.cscd) {
            (Some(known), _) => Some(known.peer.clone()),
            (_, Cscd::Own) => self.job.drive.find_peer(None),
            (_, Cscd::Named(designator)) => self.job.drive.find_peer(Some(designator)),
            (_, Cscd::Missing) => {
                return Err(sense::UNREACHABLE_COPY_TARGET.in_parameter_list(end.pointer));
            }
        };
        let peer =
            peer.ok_or(sense::COPY_TARGET_DEVICE_NOT_REACHABLE.in_parameter_list(end.pointer))?;
        if !end.is_disk {
            return Err(sense::INCORRECT_COPY_TARGET_DEVICE_TYPE.in_parameter_list(end.pointer));
        } else if end.block_length != 0 && end.block_length != peer.block_length() {
            return Err(sense::INVALID_FIELD_IN_COPY_LIST
                .in_parameter_list(end.pointer + offset_of!(IdentificationCscd, block_length)));
        }
        let side = OpenEndpoint { role, end, peer };
        self.opened.push(side.clone());
        Ok(side)
    }

    fn copy_segment(&mut self, segment: &CopySegment) -> Result<(), CopyFailure> {
        let source = self.find(CopyRole::Source, segment.source)?;
        let destination = self.find(CopyRole::Destination, segment.destination)?;
        let (source_length, length) = (source.peer.block_length(), destination.peer.block_length());
        let left_over = [&self.residual_destination[..], &self.residual_source].concat();

        // The ends below are offsets in the segment's input. The new residual destination data lies between
        // `whole_blocks_end` and `processed_end`, and the new residual source data between `processed_end` and
        // `total`.
        let residual_len = self.residual_destination.len() as u64;
        let (whole_blocks_end, processed_end) = if segment.counts_destination {
            (segment.blocks * length, residual_len.max(segment.blocks * length))
        } else {
            let processed_end = residual_len + segment.blocks * source_length;
            (processed_end - processed_end % length, processed_end)
        };
        let source_blocks =
            processed_end.saturating_sub(left_over.len() as u64).div_ceil(source_length);
        let total = left_over.len() as u64 + source_blocks * source_length;

        // The CAT and PAD bits decide what happens to partial blocks (table 116).
        let pads = !segment.concatenates && destination.end.pads;
        let is_inexact = match (segment.concatenates, source.end.pads, destination.end.pads) {
            (false, false, false) => whole_blocks_end < total,
            _ => pads && segment.counts_destination && whole_blocks_end < processed_end,
        };
        let blocks = if pads { processed_end.div_ceil(length) } else { whole_blocks_end / length };
        if is_inexact {
            return Err(sense::UNEXPECTED_INEXACT_SEGMENT
                .in_parameter_list(segment.at + offset_of!(BlockSegmentDescriptor, blocks))
                .into());
        }
        for (side, blocks, lba_at) in [
            (&source, source_blocks, offset_of!(BlockSegmentDescriptor, source_lba)),
            (&destination, blocks, offset_of!(BlockSegmentDescriptor, destination_lba)),
        ] {
            if side.end.lba.saturating_add(blocks) > side.peer.blocks() {
                return Err(sense::COPY_ABORTED.in_parameter_list(segment.at + lba_at).into());
            }
        }
        self.has_started = true;

        // Read the residual data first, because the segment may overwrite its source blocks.
        let input = SegmentInput { job: self.job, left_over, source: &source };
        let keep = |is_kept, bytes| if is_kept { input.read(bytes) } else { Ok(Vec::new()) };
        self.residual_destination = keep(segment.concatenates, whole_blocks_end..processed_end)?;
        self.residual_source =
            keep(segment.concatenates || (pads && !source.end.pads), processed_end..total)?;
        self.write(&input, processed_end, &destination, blocks)
    }

    /// Writes `blocks` blocks with the first `len` bytes of the input, and zeros after those.
    fn write(
        &mut self,
        input: &SegmentInput,
        len: u64,
        destination: &OpenEndpoint,
        blocks: u64,
    ) -> Result<(), CopyFailure> {
        let (source, first, length) =
            (input.source, destination.end.lba, destination.peer.block_length());
        // If the source and the destination overlap, each block must be read before it is overwritten.
        let shift = (first * length + input.left_over.len() as u64)
            .saturating_sub(source.end.lba * source.peer.block_length());
        // That means copying backward if the destination starts inside the input. `shift` is the distance in bytes.
        let is_backward = source.peer.id() == destination.peer.id() && (1..len).contains(&shift);
        let mut steps: Vec<Extent> = Extent::new(0, blocks).split(CHUNK_LEN / length).collect();
        if is_backward {
            steps.reverse();
        }
        let (bytes_before, mut written) = (self.progress.bytes, 0);
        for step in steps {
            // Only what has been written in order counts as done (5.17.7.4 c, 6.24).
            let done = if is_backward { 0 } else { written };
            self.progress.bytes = bytes_before + done * length;
            self.job.drive.unit().update_copy(self.task, self.progress);
            let read = input.read(step.lba * length..len.min(step.end() * length));
            let copied = read.and_then(|mut data| {
                if self.job.is_aborted() {
                    return Err(sense::COPY_ABORTED.into());
                }
                data.resize(to_usize(step.blocks * length), 0);
                let extent = Extent::new(first + step.lba, step.blocks);
                let result = destination.peer.write(self.job.task.nexus, extent, data);
                result.map_err(|response| destination.failed(response))
            });
            if let Err(mut failure) = copied {
                if written > 0 {
                    failure.sense = failure.sense.information(blocks - done);
                }
                return Err(failure);
            } else if written == 0 {
                let number = self.progress.segments - 1;
                self.written.push(WrittenSegment {
                    number,
                    destination: destination.clone(),
                    blocks,
                });
            }
            written += step.blocks;
        }
        self.progress.bytes = bytes_before + blocks * length;
        Ok(())
    }
}
