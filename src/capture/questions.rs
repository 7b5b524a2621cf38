//! Asking a drive what it is, with commands that change nothing.

use std::ops::RangeInclusive;

use super::answers::{Answers, listed_logs, mode_pages};
use crate::error::{Result, refuse};
use crate::pages::log::ALL_SUBPAGES;
use crate::scsi::PageCode;
use crate::scsi::field::{get, put, size};

/// Some adapters and bridges fail on longer ones, and on odd ones.
const LONGEST: usize = 0xfffc;

pub enum Reply {
    Data(Vec<u8>),
    /// ILLEGAL REQUEST.
    Refused,
    /// Any other ending, in words.
    Failed(String),
}

/// Sends a CDB with a Data-In Buffer of this length.
pub type Ask<'a> = &'a mut dyn FnMut(&[u8], usize) -> Result<Reply>;

struct Interview<'a> {
    ask: Ask<'a>,
    answers: Answers,
}

pub fn question(ask: Ask) -> Result<Answers> {
    let mut interview =
        Interview { ask, answers: Answers { is_firsthand: true, ..Answers::default() } };
    interview.identity()?;
    interview.capacity()?;
    interview.modes()?;
    interview.logs()?;
    interview.commands()?;
    Ok(interview.answers)
}

impl Interview<'_> {
    /// If the drive refuses it, it `lacks` these commands.
    fn ask(
        &mut self,
        what: &str,
        cdb: &[u8],
        len: usize,
        lacks: &[&'static str],
    ) -> Result<Option<Vec<u8>>> {
        match (self.ask)(cdb, len)? {
            Reply::Data(data) => return Ok(Some(data)),
            Reply::Refused => self.answers.refused.extend(lacks),
            Reply::Failed(how) => self.answers.notes.push(format!("{what} failed with {how}")),
        }
        Ok(None)
    }

    /// Asks for `first` bytes and then for as many as the header counts, as Linux and sg3_utils do. The
    /// fields are the CDB's ALLOCATION LENGTH and the answer's length.
    fn whole(
        &mut self,
        what: &str,
        mut cdb: Vec<u8>,
        first: usize,
        [allocation, length]: [RangeInclusive<usize>; 2],
        lacks: &[&'static str],
    ) -> Result<Option<Vec<u8>>> {
        let stated = |data: &[u8]| length.end() + 1 + size(get(data, length.clone()));
        put(&mut cdb, allocation.clone(), first);
        let mut data = self.ask(what, &cdb, first, lacks)?;
        if let Some(len) = data.as_deref().map(stated).filter(|&len| len > first) {
            put(&mut cdb, allocation, len.min(LONGEST));
            data = self.ask(what, &cdb, len.min(LONGEST), &[])?.or(data);
        }
        let Some(mut data) = data.filter(|data| data.len() > (*length.end()).max(3)) else {
            return Ok(None);
        };
        if data.len() < stated(&data) {
            let note = format!(
                "{what} returned only {} of its {} bytes; the rest is filled with zeros",
                data.len(),
                stated(&data)
            );
            self.answers.notes.push(note);
        }
        data.truncate(stated(&data));
        Ok(Some(data))
    }

    fn identity(&mut self) -> Result<()> {
        self.answers.inquiry =
            self.whole("INQUIRY", vec![0x12, 0, 0, 0, 0, 0], 36, [3..=4, 4..=4], &[])?;
        match self.answers.inquiry.as_ref().map(|data| data[0] & 0x1f) {
            Some(0x00 | 0x0e | 0x14) => {}
            Some(kind) => {
                refuse!("the device is not a disk: its peripheral device type is {kind:02X}h")
            }
            None => refuse!("the device does not answer INQUIRY"),
        }
        let mut wanted = vec![0x00];
        while let Some(code) = wanted.pop() {
            let page = self.whole(
                &format!("VPD page {code:02x}"),
                vec![0x12, 1, code, 0, 0, 0],
                252,
                [3..=4, 2..=3],
                &[],
            )?;
            wanted.extend(
                page.iter()
                    .filter(|_| code == 0)
                    .flat_map(|list| &list[4..])
                    .filter(|&&listed| listed != 0)
                    .take(255),
            );
            self.answers.vpd.extend(page.map(|page| (code, page)));
        }
        Ok(())
    }

    fn capacity(&mut self) -> Result<()> {
        let mut cdb = [0; 16];
        (cdb[0], cdb[1], cdb[13]) = (0x9e, 0x10, 32);
        self.answers.capacity =
            match self.ask("READ CAPACITY (16)", &cdb, 32, &["read-capacity-16"])? {
                None => {
                    self.ask("READ CAPACITY (10)", &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], 8, &[])?
                }
                data => data,
            };
        Ok(())
    }

    fn mode_sense(&mut self, control: u8, subpage: u8, is_ten: bool) -> Result<Option<Vec<u8>>> {
        let pages = control << 6 | 0x3f;
        match is_ten {
            true => self.whole(
                "MODE SENSE (10)",
                vec![0x5a, 0, pages, subpage, 0, 0, 0, 0, 0, 0],
                4096,
                [7..=8, 0..=1],
                &[],
            ),
            false => self.whole(
                "MODE SENSE (6)",
                vec![0x1a, 0, pages, subpage, 0, 0],
                255,
                [4..=4, 0..=0],
                &[],
            ),
        }
    }

    fn modes(&mut self) -> Result<()> {
        for (subpage, is_ten) in [(ALL_SUBPAGES, true), (0, true), (0, false)] {
            for control in 0..3 {
                let Some(data) = self.mode_sense(control, subpage, is_ten)? else { break };
                let pages =
                    mode_pages(&data, is_ten).0.into_iter().map(|(code, page)| (code, page.into()));
                self.answers.modes[usize::from(control)] = pages.collect();
            }
            if !self.answers.modes[0].is_empty() {
                self.answers.has_all_modes = [true; 2];
                break;
            }
        }
        Ok(())
    }

    fn log_page(&mut self, code: PageCode, lacks: &[&'static str]) -> Result<Vec<PageCode>> {
        let cdb = vec![0x4d, 0, 0x40 | code.page, code.subpage, 0, 0, 0, 0, 0, 0];
        let page = self.whole(&format!("log page {code}"), cdb, 4, [7..=8, 2..=3], lacks)?;
        // Some drives pass over the subpage code.
        let page = page.filter(|page| page[1] == code.subpage);
        let listed =
            page.as_deref().filter(|_| code.page == 0).map(listed_logs).unwrap_or_default();
        self.answers.logs.extend(page.map(|page| (code, page)));
        Ok(listed)
    }

    fn logs(&mut self) -> Result<()> {
        let mut listed = self.log_page(PageCode::new(0, 0), &["log-sense", "log-select"])?;
        if !listed.is_empty() {
            listed.extend(self.log_page(PageCode::new(0, ALL_SUBPAGES), &[])?);
        }
        listed.sort();
        listed.dedup();
        // Reading the TapeAlert page clears its flags.
        let is_wanted =
            |code: &PageCode| !matches!(code.page, 0x00 | 0x2e) && code.subpage != ALL_SUBPAGES;
        listed.into_iter().filter(is_wanted).try_for_each(|code| self.log_page(code, &[]).map(drop))
    }

    fn commands(&mut self) -> Result<()> {
        let cdb = vec![0xa3, 0x0c, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let lacks = ["report-supported-operation-codes"];
        let list =
            self.whole("REPORT SUPPORTED OPERATION CODES", cdb, 8192, [6..=9, 0..=3], &lacks)?;
        let code = |one: &[u8; 8]| {
            (one[0], (one[5] & 0x01 != 0).then(|| u16::from_be_bytes([one[2], one[3]])))
        };
        self.answers.commands = list.map(|list| list[4..].as_chunks().0.iter().map(code).collect());
        Ok(())
    }
}
