//! Finds a drive's responses in the hex output of sg3_utils, which may be mixed with the shell prompts, headings and
//! prose of a bug report.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;
use std::ops::Range;
use std::path::Path;

use super::hex_rows::{self, HexRow};
use super::response_kind::MIN_RESPONSE_LEN;
use super::response_kind::ResponseKind::{self, *};
use super::responses::{DriveResponses, mode_page_header, split_mode_pages};
use crate::error::{Result, refuse};
use crate::profile::text::{self, LineMessage};
use crate::scsi::PageCode;
use crate::scsi::field::is_zero;
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::{log, vpd};

/// The name of each tool, a word that suggests the tool in a file name, and the responses that the tool prints.
const TOOLS: [(&str, &str, &[ResponseKind]); 5] = [
    ("sg_inq", "inq", &[Inquiry, Vpd]),
    ("sg_vpd", "vpd", &[Inquiry, Vpd]),
    ("sg_logs", "logs", &[Log]),
    ("sg_modes", "mode", &[ModeSense10, ModeSense6]),
    ("sg_readcap", "cap", &[Capacity16, Capacity10]),
];
/// Words in the tools' headings, and the responses that can follow each heading. If the list is empty, the bytes after
/// the heading are skipped.
const HEADINGS: [(&str, &[ResponseKind]); 8] = [
    ("mode parameter header", &[]),
    ("block descriptor", &[]),
    ("page_control", &[ModePage]),
    ("vpd", &[Vpd]),
    ("log page", &[Log]),
    ("standard inquiry", &[Inquiry]),
    ("read capacity", &[Capacity16, Capacity10]),
    ("parameter code", &[]),
];
/// The kinds of response that can be recognised without a heading, in the order in which they are tried.
const ALL_KINDS: [ResponseKind; 7] =
    [Inquiry, Vpd, ModeSense10, Log, ModeSense6, Capacity16, Capacity10];
/// Once this many warnings have been collected, further warnings about a dump are dropped.
const MAX_NOTES: usize = 100;
const MAX_RESPONSE_LEN: usize = 0xffff;

/// Consecutive rows of hex. A block with addresses holds one response. A block without addresses may hold several.
#[derive(Default)]
struct HexBlock {
    bytes: Vec<u8>,
    /// For each row, the offset in `bytes` at which the row ends, and the row's line number.
    rows: Vec<(usize, usize)>,
    has_addresses: bool,
}

/// The state of reading one file. A "command" here is a command line that runs one of the [`TOOLS`].
struct DumpParser<'a> {
    path: &'a Path,
    responses: &'a mut DriveResponses,
    /// The rows that have been read but not yet recognised.
    block: HexBlock,
    /// The responses that the current command prints.
    command_kinds: &'static [ResponseKind],
    /// The line of the current command, until a response from that command is found.
    line_awaiting_output: Option<usize>,
    /// The responses that the latest heading announces for the next block.
    heading_kinds: Option<&'static [ResponseKind]>,
    /// The PAGE CONTROL of the mode pages that follow, which is an index into `DriveResponses::modes`.
    page_control: usize,
    /// The file has lost the gaps between its columns.
    has_collapsed_spaces: bool,
    /// The current command has the option -HHH, so its rows have no addresses.
    omits_addresses: bool,
    /// The mode pages that the current command has printed.
    command_mode_pages: BTreeSet<PageCode>,
    responses_found: usize,
}

/// Adds the responses in a file to `responses`. `bytes` are the contents of the file.
pub fn read_dump(path: &Path, bytes: &[u8], responses: &mut DriveResponses) -> Result<()> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let tool = TOOLS.iter().find(|(_, word, _)| name.contains(word));
    let text = text::decode(bytes).to_lowercase();
    let mut parser = DumpParser {
        path,
        responses,
        block: HexBlock::default(),
        command_kinds: tool.map_or(&[], |&(_, _, kinds)| kinds),
        line_awaiting_output: None,
        heading_kinds: None,
        page_control: 0,
        has_collapsed_spaces: hex_rows::has_collapsed_spaces(&text),
        omits_addresses: false,
        command_mode_pages: BTreeSet::new(),
        responses_found: 0,
    };
    for (line, text) in (1..).zip(text.lines().map(hex_rows::strip_quoting)) {
        parser.read_line(line, text).map_err(|text| LineMessage { line, text }.into_error(path))?;
    }
    parser.end_command();
    match (parser.responses_found, parser.responses.notes.last()) {
        (0, Some(note)) if note.starts_with(&format!("{path:?}")) => refuse!("{note}"),
        (0, _) => refuse!(
            "{path:?} has no hex dump; run sg_inq, sg_vpd, sg_logs, sg_modes and sg_readcap with -H"
        ),
        _ => Ok(()),
    }
}

/// The PAGE CONTROL that a command line or a heading of sg_modes names.
fn page_control(text: &str) -> Option<usize> {
    let (_, rest) =
        ["page_control", "--control", " -c"].iter().find_map(|word| text.split_once(word))?;
    let rest = rest.trim_start_matches([':', '=', ' ']);
    let names = [["0", "current"], ["1", "changeable"], ["2", "default"], ["3", "saved"]];
    names.iter().position(|names| names.iter().any(|name| rest.starts_with(name)))
}

/// Stores a page unless a page with its code is already stored. Returns whether the stored page differs.
fn store_first<K: Ord>(pages: &mut BTreeMap<K, Vec<u8>>, code: K, page: &[u8]) -> bool {
    pages.entry(code).or_insert_with(|| page.to_vec()) != page
}

/// Stores a response if there is none yet, or if the new response is longer and does not conflict with the stored one.
/// Returns whether the two conflict.
fn store_longest(
    stored: &mut Option<Vec<u8>>,
    response: &[u8],
    conflicts_with: impl Fn(&[u8]) -> bool,
) -> bool {
    let conflicts = stored.as_deref().is_some_and(conflicts_with);
    if !conflicts && stored.as_ref().is_none_or(|stored| stored.len() < response.len()) {
        *stored = Some(response.to_vec());
    }
    conflicts
}

impl DumpParser<'_> {
    fn note(&mut self, line: usize, text: String) {
        if self.responses.notes.len() < MAX_NOTES {
            self.responses.notes.push(LineMessage { line, text }.with_file(self.path));
        }
    }

    fn read_line(&mut self, line: usize, text: &str) -> Result<(), String> {
        let next_address = self.block.has_addresses.then_some(self.block.bytes.len());
        let is_collapsed = self.has_collapsed_spaces && !self.omits_addresses;
        let Some(HexRow { address, bytes }) = hex_rows::parse(text, next_address, is_collapsed)?
        else {
            self.read_text_line(line, text);
            return Ok(());
        };
        match address {
            Some(0) => self.end_block(),
            Some(address) if Some(address) != next_address => {
                return Err(format!(
                    "this row has the address {address:02x}, but {:02x} was expected",
                    next_address.unwrap_or(0)
                ));
            }
            None if next_address.is_some() => self.end_block(),
            _ => {}
        }
        self.block.bytes.extend(bytes);
        self.block.rows.push((self.block.bytes.len(), line));
        self.block.has_addresses = address.is_some();
        Ok(())
    }

    /// Looks for a command or a heading in a line that is not a row of hex.
    fn read_text_line(&mut self, line: usize, text: &str) {
        if let Some((name, _, kinds)) = TOOLS.iter().find(|(name, ..)| text.contains(name)) {
            self.end_command();
            self.command_kinds = kinds;
            self.line_awaiting_output = Some(line);
            self.heading_kinds = None;
            self.omits_addresses = text.contains("hhh");
            self.page_control = page_control(text).filter(|_| *name == "sg_modes").unwrap_or(0);
        } else if let Some((_, kinds)) = HEADINGS.iter().find(|(words, _)| text.contains(words)) {
            self.end_block();
            self.heading_kinds = Some(kinds);
            self.page_control = page_control(text).unwrap_or(self.page_control);
        }
    }

    fn end_command(&mut self) {
        self.end_block();
        // A command that printed more than one page code must have asked for all the pages.
        let codes = std::mem::take(&mut self.command_mode_pages);
        if codes.first().map(|code| code.page) != codes.last().map(|code| code.page) {
            self.responses.has_all_mode_pages = true;
            self.responses.has_all_mode_subpages |= codes.iter().any(|code| code.subpage != 0);
        }
        if let Some(line) = self.line_awaiting_output.take() {
            self.note(line, "no hex dump follows this command; run it with -H".into());
        }
    }

    /// Splits the current block into responses, and stores them.
    fn end_block(&mut self) {
        let block = std::mem::take(&mut self.block);
        let heading_kinds = if block.rows.is_empty() { None } else { self.heading_kinds.take() };
        let mut offset = 0;
        while offset < block.bytes.len() && heading_kinds != Some(&[]) {
            let (_, line) = block.rows[block.rows.partition_point(|&(end, _)| end <= offset)];
            let Some((kind, stated_len)) = self.identify(&block, offset, heading_kinds) else {
                return self.note(
                    line,
                    "these bytes are not a response that sassd recognizes, so they are ignored"
                        .into(),
                );
            };
            let rest = &block.bytes[offset..];
            let response = &rest[..rest.len().min(stated_len).min(MAX_RESPONSE_LEN)];
            if response.len() < stated_len {
                self.note(
                    line,
                    format!(
                        "this response has only {} of its {stated_len} bytes; the rest is filled with zeros",
                        response.len()
                    ),
                );
            }
            self.store(kind, response, line);
            offset += stated_len;
            if block.has_addresses {
                if !is_zero(block.bytes.get(offset..).unwrap_or_default()) {
                    self.note(
                        line,
                        format!(
                            "this response is longer than the {stated_len} bytes that its header states; the rest is ignored"
                        ),
                    );
                }
                return;
            }
        }
    }

    /// Guesses the kind of the response at `offset` in a block, and returns the kind with the response's stated length.
    fn identify(
        &self,
        block: &HexBlock,
        offset: usize,
        heading_kinds: Option<&[ResponseKind]>,
    ) -> Option<(ResponseKind, usize)> {
        let rest = &block.bytes[offset..];
        let candidates = |kinds: &[ResponseKind]| -> Vec<_> {
            kinds.iter().filter_map(|&kind| Some((kind, kind.stated_len(rest)?))).collect()
        };
        let ends_with_a_row = |&(_, len): &(ResponseKind, usize)| {
            len == rest.len()
                || !block.has_addresses
                    && block.rows.binary_search_by_key(&(offset + len), |&(end, _)| end).is_ok()
        };
        let is_unambiguous = |&(kind, len): &(ResponseKind, usize)| {
            ends_with_a_row(&(kind, len))
                && len >= MIN_RESPONSE_LEN
                && kind.is_unambiguous(&rest[..len])
        };
        let has_distinctive_header = |&(kind, _): &(ResponseKind, usize)| {
            kind == Inquiry || kind == Vpd && vpd::header(rest).page_code >= vpd::UNIT_SERIAL_NUMBER
        };
        let expected = candidates(heading_kinds.unwrap_or(self.command_kinds));
        let mut all = candidates(&ALL_KINDS);
        if self.line_awaiting_output.is_some() && block.has_addresses {
            // The tool may have decoded a page and printed a part in hex. Almost any eight bytes of such a part would
            // pass for READ CAPACITY (10) data.
            all.retain(|&(kind, _)| kind != Capacity10);
        }
        // From the strongest evidence to the weakest.
        (expected.iter().copied().find(is_unambiguous))
            .or(all.iter().copied().filter(|_| heading_kinds.is_none()).find(is_unambiguous))
            .or(expected.iter().copied().find(ends_with_a_row))
            .or(expected.first().copied())
            .or(all.first().copied().filter(has_distinctive_header))
    }

    fn store(&mut self, kind: ResponseKind, response: &[u8], line: usize) {
        /// The vendor, the product and the revision in standard INQUIRY data.
        const NAMES: Range<usize> = offset_of!(StandardInquiry, vendor)..StandardInquiry::MIN_LEN;
        self.responses_found += 1;
        self.line_awaiting_output = None;
        let DriveResponses { inquiry, capacity, vpd, logs, .. } = &mut *self.responses;
        let conflicts = match kind {
            Inquiry => {
                store_longest(inquiry, response, |stored| stored.get(NAMES) != response.get(NAMES))
            }
            Capacity16 | Capacity10 => store_longest(capacity, response, |stored| {
                stored.len() == response.len() && stored != response
            }),
            Vpd => store_first(vpd, vpd::header(response).page_code, response),
            Log => store_first(logs, log::header(response).code(), response),
            ModePage => mode_page_header(response)
                .is_some_and(|header| self.store_mode_page(header.code, response)),
            ModeSense10 | ModeSense6 => {
                let (pages, _) = split_mode_pages(response, kind == ModeSense10);
                let mut conflicts = false;
                for (code, page) in pages {
                    conflicts |= self.store_mode_page(code, page);
                }
                conflicts
            }
        };
        if conflicts {
            self.note(
                line,
                "this response differs from an earlier response to the same command; the earlier response is used"
                    .into(),
            );
        }
    }

    /// Returns whether the page differs from an earlier copy.
    fn store_mode_page(&mut self, code: PageCode, page: &[u8]) -> bool {
        self.command_mode_pages.insert(code);
        store_first(&mut self.responses.modes[self.page_control], code, page)
    }
}
