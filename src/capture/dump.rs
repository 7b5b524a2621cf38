//! Reading the hex output of sg3_utils, among the prompts, headings and prose of a bug report.

use std::collections::BTreeSet;
use std::path::Path;

use super::answers::{Answers, mode_header, mode_pages};
use super::rows::{self, Row};
use super::shapes::Shape::{self, *};
use crate::error::{Result, refuse};
use crate::profile::text::{self, Remark};
use crate::scsi::PageCode;
use crate::scsi::field::is_zero;

/// Each tool, a word for it in a file's name, and what it prints.
const TOOLS: [(&str, &str, &[Shape]); 5] = [
    ("sg_inq", "inq", &[Inquiry, Vpd]),
    ("sg_vpd", "vpd", &[Inquiry, Vpd]),
    ("sg_logs", "logs", &[Log]),
    ("sg_modes", "mode", &[Modes10, Modes6]),
    ("sg_readcap", "cap", &[Capacity16, Capacity10]),
];
const ANY: [Shape; 7] = [Inquiry, Vpd, Modes10, Log, Modes6, Capacity16, Capacity10];
const MAX_NOTES: usize = 100;

/// Rows that belong together.
#[derive(Default)]
struct Run {
    bytes: Vec<u8>,
    /// Where each row ends, and its line.
    rows: Vec<(usize, usize)>,
    has_addresses: bool,
}

struct Reader<'a> {
    path: &'a Path,
    answers: &'a mut Answers,
    run: Run,
    /// What the last command prints, and its line until it has printed any.
    tool: &'static [Shape],
    silent_since: Option<usize>,
    /// What the last heading announces. With no shape, that is nothing to keep.
    announced: Option<&'static [Shape]>,
    page_control: usize,
    /// The text has lost its columns, and the last command has printed no addresses.
    closed_up: bool,
    is_bare: bool,
    /// The mode pages of the last command.
    modes: BTreeSet<PageCode>,
    taken: usize,
}

/// Adds what a file has to `answers`.
pub fn read_dump(path: &Path, bytes: &[u8], answers: &mut Answers) -> Result<()> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let tool = TOOLS.iter().find(|(_, word, _)| name.contains(word)).map_or(&[][..], |tool| tool.2);
    let (run, silent_since, announced, modes) = Default::default();
    let text = text::decode(bytes).to_lowercase();
    let closed_up = rows::are_closed_up(&text);
    let mut reader = Reader {
        closed_up,
        is_bare: false,
        path,
        answers,
        run,
        tool,
        silent_since,
        announced,
        page_control: 0,
        modes,
        taken: 0,
    };
    for (line, text) in (1..).zip(text.lines().map(rows::unquoted)) {
        reader.line(line, text).map_err(|text| Remark { line, text }.into_error(path))?;
    }
    reader.end_command();
    match (reader.taken, reader.answers.notes.last()) {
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

impl Reader<'_> {
    fn note(&mut self, line: usize, text: String) {
        if self.answers.notes.len() < MAX_NOTES {
            self.answers.notes.push(Remark { line, text }.about(self.path));
        }
    }

    fn line(&mut self, line: usize, text: &str) -> Result<(), String> {
        let next = self.run.has_addresses.then_some(self.run.bytes.len());
        let Some(Row { address, bytes }) =
            rows::parse(text, next, self.closed_up && !self.is_bare)?
        else {
            self.heed(line, text);
            return Ok(());
        };
        match address {
            Some(0) => self.end_run(),
            Some(address) if Some(address) != next => {
                return Err(format!(
                    "this row has the address {address:02x}, but {:02x} was expected",
                    next.unwrap_or(0)
                ));
            }
            None if next.is_some() => self.end_run(),
            _ => {}
        }
        self.run.bytes.extend(bytes);
        self.run.rows.push((self.run.bytes.len(), line));
        self.run.has_addresses = address.is_some();
        Ok(())
    }

    /// Takes in a line that is no row.
    fn heed(&mut self, line: usize, text: &str) {
        let headings: [(&str, &[Shape]); 8] = [
            ("mode parameter header", &[]),
            ("block descriptor", &[]),
            ("page_control", &[ModePage]),
            ("vpd", &[Vpd]),
            ("log page", &[Log]),
            ("standard inquiry", &[Inquiry]),
            ("read capacity", &[Capacity16, Capacity10]),
            ("parameter code", &[]),
        ];
        if let Some((name, _, shapes)) = TOOLS.iter().find(|(name, ..)| text.contains(name)) {
            self.end_command();
            (self.tool, self.silent_since, self.announced) = (shapes, Some(line), None);
            self.is_bare = text.contains("hhh");
            self.page_control = page_control(text).filter(|_| *name == "sg_modes").unwrap_or(0);
        } else if let Some((_, shapes)) = headings.iter().find(|(words, _)| text.contains(words)) {
            self.end_run();
            self.announced = Some(shapes);
            self.page_control = page_control(text).unwrap_or(self.page_control);
        }
    }

    fn end_command(&mut self) {
        self.end_run();
        let modes = std::mem::take(&mut self.modes);
        if modes.first().map(|code| code.page) != modes.last().map(|code| code.page) {
            self.answers.has_all_modes[0] = true;
            self.answers.has_all_modes[1] |= modes.iter().any(|code| code.subpage != 0);
        }
        if let Some(line) = self.silent_since.take() {
            self.note(line, "no hex dump follows this command; run it with -H".into());
        }
    }

    fn end_run(&mut self) {
        let (run, mut at) = (std::mem::take(&mut self.run), 0);
        let announced = if run.rows.is_empty() { None } else { self.announced.take() };
        while at < run.bytes.len() && announced != Some(&[]) {
            let row = run.rows.partition_point(|&(end, _)| end <= at);
            let line = run.rows[row].1;
            let Some((shape, stated)) = self.identify(&run, at, announced) else {
                return self.note(
                    line,
                    "these bytes are not a response that sassd recognizes, so they are ignored"
                        .into(),
                );
            };
            let answer = run.bytes[at..run.bytes.len().min(at + stated.min(0xffff))].to_vec();
            if answer.len() < stated {
                self.note(
                    line,
                    format!(
                        "this response has only {} of its {stated} bytes; the rest is filled with zeros",
                        answer.len()
                    ),
                );
            }
            self.take(shape, answer, line);
            at += stated;
            if run.has_addresses {
                if !is_zero(run.bytes.get(at..).unwrap_or_default()) {
                    self.note(
                        line,
                        format!(
                            "this response is longer than the {stated} bytes that its header states; the rest is ignored"
                        ),
                    );
                }
                return;
            }
        }
    }

    /// What the answer at `at` is, and its length. One that ends with a row is the likeliest.
    fn identify(
        &self,
        run: &Run,
        at: usize,
        announced: Option<&[Shape]>,
    ) -> Option<(Shape, usize)> {
        let rest = &run.bytes[at..];
        let starting = |shapes: &[Shape]| {
            shapes
                .iter()
                .filter_map(|&shape| Some((shape, shape.stated_len(rest)?)))
                .collect::<Vec<_>>()
        };
        let ends_well = |&(_, len): &(Shape, usize)| {
            len == rest.len()
                || !run.has_addresses
                    && run.rows.binary_search_by_key(&(at + len), |row| row.0).is_ok()
        };
        let is_evident =
            |it: &(Shape, usize)| ends_well(it) && it.1 >= 4 && it.0.is_evident(&rest[..it.1]);
        let expected = starting(announced.unwrap_or(self.tool));
        // Any eight bytes in a decoded page might pass for a capacity.
        let any = starting(
            &ANY[..ANY.len() - usize::from(self.silent_since.is_some() && run.has_addresses)],
        );
        (expected.iter().copied().find(is_evident))
            .or(any.iter().copied().filter(|_| announced.is_none()).find(is_evident))
            .or(expected.iter().copied().find(ends_well))
            .or(expected.first().copied())
            .or(any
                .first()
                .copied()
                .filter(|&(shape, _)| shape == Inquiry || shape == Vpd && rest[1] >= 0x80))
    }

    fn take(&mut self, shape: Shape, answer: Vec<u8>, line: usize) {
        let answers = &mut *self.answers;
        (self.taken, self.silent_since) = (self.taken + 1, None);
        let longer = |known: &mut Option<Vec<u8>>, differs: bool| {
            known.take_if(|known| known.len() < answer.len() && !differs);
            known.get_or_insert_with(|| answer.clone());
            differs
        };
        let differs = match shape {
            Inquiry => {
                let differs = answers
                    .inquiry
                    .as_ref()
                    .is_some_and(|known| known.get(8..36) != answer.get(8..36));
                longer(&mut answers.inquiry, differs)
            }
            Capacity16 | Capacity10 => {
                let differs = answers
                    .capacity
                    .as_ref()
                    .is_some_and(|known| known.len() == answer.len() && *known != answer);
                longer(&mut answers.capacity, differs)
            }
            Vpd => *answers.vpd.entry(answer[1]).or_insert_with(|| answer.clone()) != answer,
            Log => {
                *answers
                    .logs
                    .entry(PageCode::new(answer[0] & 0x3f, answer[1]))
                    .or_insert_with(|| answer.clone())
                    != answer
            }
            Modes10 | Modes6 | ModePage => {
                let pages = match shape {
                    ModePage => mode_header(&answer)
                        .map(|(code, _)| (code, &answer[..]))
                        .into_iter()
                        .collect(),
                    _ => mode_pages(&answer, shape == Modes10).0,
                };
                self.modes.extend(pages.iter().map(|(code, _)| code));
                let known = &mut answers.modes[self.page_control];
                pages
                    .into_iter()
                    .filter(|(code, page)| {
                        known.entry(*code).or_insert_with(|| page.to_vec()) != page
                    })
                    .count()
                    > 0
            }
        };
        if differs {
            self.note(
                line,
                "this response differs from an earlier response to the same command; the earlier response is used"
                    .into(),
            );
        }
    }
}
