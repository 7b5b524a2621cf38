//! Collects a drive's responses by sending it commands that change nothing.

use std::ops::RangeInclusive;

use zerocopy::FromBytes;

use super::response_kind::MIN_RESPONSE_LEN;
use super::responses::{DriveResponses, listed_log_pages, split_mode_pages};
use crate::error::{Result, refuse};
use crate::scsi::PageCode;
use crate::scsi::field::{get, put, to_usize};
use crate::scsi::wire::capacity::{ReadCapacity10, ReadCapacity16};
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::log::LogPageHeader;
use crate::scsi::wire::mode::{ModeHeader6, ModeHeader10};
use crate::scsi::wire::opcodes::{AllCommandsHeader, CommandDescriptor};
use crate::scsi::wire::vpd::VpdHeader;
use crate::scsi::wire::{byte_range, log, read_padded, vpd};

/// Some HBAs and bridges fail if the allocation length is larger than this, or is odd.
const MAX_ALLOCATION_LEN: usize = 0xfffc;

/// How a drive completed a command.
pub enum QueryReply {
    Data(Vec<u8>),
    /// The drive returned ILLEGAL REQUEST.
    Rejected,
    /// Any other failure, described for the user.
    Failed(String),
}

/// Sends a CDB to the drive, with a Data-In Buffer of the given length.
pub type SendCommand<'a> = &'a mut dyn FnMut(&[u8], usize) -> Result<QueryReply>;

/// A command whose response states its own length.
struct VariableLengthQuery<'a> {
    /// The name of the command or page in warnings.
    name: &'a str,
    cdb: &'a [u8],
    /// The position of ALLOCATION LENGTH in the CDB.
    allocation_field: RangeInclusive<usize>,
    /// The allocation length of the first attempt.
    first_len: usize,
    /// The position of the field in the response that counts the bytes after it.
    length_field: RangeInclusive<usize>,
}

struct Collector<'a> {
    send: SendCommand<'a>,
    responses: DriveResponses,
}

/// Reads a drive's INQUIRY data, VPD pages, capacity, mode pages, log pages and list of commands.
pub fn query_drive(send: SendCommand) -> Result<DriveResponses> {
    let mut collector = Collector {
        send,
        responses: DriveResponses { is_from_drive: true, ..DriveResponses::default() },
    };
    collector.read_inquiry()?;
    collector.read_vpd_pages()?;
    collector.read_capacity()?;
    collector.read_mode_pages()?;
    collector.read_log_pages()?;
    collector.read_command_list()?;
    Ok(collector.responses)
}

impl Collector<'_> {
    /// Sends a command, and returns its data if it succeeds. If the drive rejects the command, the commands in
    /// `missing_if_rejected` are recorded as unsupported.
    fn read(
        &mut self,
        name: &str,
        cdb: &[u8],
        len: usize,
        missing_if_rejected: &[&'static str],
    ) -> Result<Option<Vec<u8>>> {
        match (self.send)(cdb, len)? {
            QueryReply::Data(data) => return Ok(Some(data)),
            QueryReply::Rejected => self.responses.rejected_commands.extend(missing_if_rejected),
            QueryReply::Failed(cause) => {
                self.responses.notes.push(format!("{name} failed with {cause}"))
            }
        }
        Ok(None)
    }

    /// Like [`Self::read`], but repeats the command with a larger buffer if the response's header says that there is
    /// more data. Linux and sg3_utils do the same.
    fn read_all(
        &mut self,
        query: VariableLengthQuery,
        missing_if_rejected: &[&'static str],
    ) -> Result<Option<Vec<u8>>> {
        let VariableLengthQuery { name, cdb, allocation_field, first_len, length_field } = query;
        let header_len = length_field.end() + 1;
        let stated_len = |data: &[u8]| header_len + to_usize(get(data, length_field.clone()));
        let mut cdb = cdb.to_vec();
        put(&mut cdb, allocation_field.clone(), first_len);
        let mut data = self.read(name, &cdb, first_len, missing_if_rejected)?;
        if let Some(len) = data.as_deref().map(stated_len).filter(|&len| len > first_len) {
            let len = len.min(MAX_ALLOCATION_LEN);
            put(&mut cdb, allocation_field, len);
            data = self.read(name, &cdb, len, &[])?.or(data);
        }
        let Some(mut data) = data.filter(|data| data.len() >= header_len.max(MIN_RESPONSE_LEN))
        else {
            return Ok(None);
        };
        if data.len() < stated_len(&data) {
            let note = format!(
                "{name} returned only {} of its {} bytes; the rest is filled with zeros",
                data.len(),
                stated_len(&data)
            );
            self.responses.notes.push(note);
        }
        data.truncate(stated_len(&data));
        Ok(Some(data))
    }

    fn read_inquiry(&mut self) -> Result<()> {
        /// Direct access, simplified direct access, and host managed zoned block devices.
        const DISK_TYPES: [u8; 3] = [0x00, 0x0e, 0x14];
        let query = VariableLengthQuery {
            name: "INQUIRY",
            cdb: &[0x12, 0, 0, 0, 0, 0],
            allocation_field: 3..=4,
            first_len: StandardInquiry::MIN_LEN,
            length_field: byte_range!(StandardInquiry, additional_length),
        };
        let Some(data) = self.read_all(query, &[])? else {
            refuse!("the device does not answer INQUIRY");
        };
        let device_type =
            read_padded::<StandardInquiry>(&data).peripheral & StandardInquiry::DEVICE_TYPE;
        if !DISK_TYPES.contains(&device_type) {
            refuse!("the device is not a disk: its peripheral device type is {device_type:02X}h");
        }
        self.responses.inquiry = Some(data);
        Ok(())
    }

    fn read_vpd_pages(&mut self) -> Result<()> {
        const EVPD: u8 = 0x01;
        let mut pending = vec![vpd::SUPPORTED_PAGES];
        while let Some(code) = pending.pop() {
            let query = VariableLengthQuery {
                name: &format!("VPD page {code:02x}"),
                cdb: &[0x12, EVPD, code, 0, 0, 0],
                allocation_field: 3..=4,
                first_len: 252,
                length_field: byte_range!(VpdHeader, page_length),
            };
            let Some(page) = self.read_all(query, &[])? else { continue };
            if code == vpd::SUPPORTED_PAGES {
                pending.extend(vpd::body(&page).iter().filter(|&&listed| listed != code).take(255));
            }
            self.responses.vpd.insert(code, page);
        }
        Ok(())
    }

    fn read_capacity(&mut self) -> Result<()> {
        const CDB_16: [u8; 16] = [0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32, 0, 0];
        const CDB_10: [u8; 10] = [0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut data = self.read(
            "READ CAPACITY (16)",
            &CDB_16,
            size_of::<ReadCapacity16>(),
            &["read-capacity-16"],
        )?;
        if data.is_none() {
            data = self.read("READ CAPACITY (10)", &CDB_10, size_of::<ReadCapacity10>(), &[])?;
        }
        self.responses.capacity = data;
        Ok(())
    }

    /// Asks for all the mode pages at once. `subpage` is FFh to include the subpages, and zero to leave them out.
    fn mode_sense(
        &mut self,
        page_control: u8,
        subpage: u8,
        is_10_byte: bool,
    ) -> Result<Option<Vec<u8>>> {
        let pages = page_control << 6 | PageCode::ALL_PAGES;
        let query = if is_10_byte {
            VariableLengthQuery {
                name: "MODE SENSE (10)",
                cdb: &[0x5a, 0, pages, subpage, 0, 0, 0, 0, 0, 0],
                allocation_field: 7..=8,
                first_len: 4096,
                length_field: byte_range!(ModeHeader10, mode_data_length),
            }
        } else {
            VariableLengthQuery {
                name: "MODE SENSE (6)",
                cdb: &[0x1a, 0, pages, subpage, 0, 0],
                allocation_field: 4..=4,
                first_len: 255,
                length_field: byte_range!(ModeHeader6, mode_data_length),
            }
        };
        self.read_all(query, &[])
    }

    /// Reads the current, changeable and default values, with the first form of MODE SENSE that returns any pages.
    fn read_mode_pages(&mut self) -> Result<()> {
        for (subpage, is_10_byte) in [(PageCode::ALL_SUBPAGES, true), (0, true), (0, false)] {
            for page_control in 0..3 {
                let Some(data) = self.mode_sense(page_control, subpage, is_10_byte)? else { break };
                let (pages, _) = split_mode_pages(&data, is_10_byte);
                self.responses.modes[usize::from(page_control)] =
                    pages.into_iter().map(|(code, page)| (code, page.into())).collect();
            }
            if !self.responses.modes[0].is_empty() {
                self.responses.has_all_mode_pages = true;
                self.responses.has_all_mode_subpages = true;
                break;
            }
        }
        Ok(())
    }

    /// Reads and stores one log page. If the page is a list of supported pages, returns the pages that it lists.
    fn read_log_page(
        &mut self,
        code: PageCode,
        missing_if_rejected: &[&'static str],
    ) -> Result<Vec<PageCode>> {
        const CUMULATIVE_VALUES: u8 = 0x40;
        let query = VariableLengthQuery {
            name: &format!("log page {code}"),
            cdb: &[0x4d, 0, CUMULATIVE_VALUES | code.page, code.subpage, 0, 0, 0, 0, 0, 0],
            allocation_field: 7..=8,
            first_len: size_of::<LogPageHeader>(),
            length_field: byte_range!(LogPageHeader, page_length),
        };
        let page = self.read_all(query, missing_if_rejected)?;
        // Some drives ignore the subpage code in the CDB, and return a different page.
        let page = page.filter(|page| log::header(page).subpage_code == code.subpage);
        let listed =
            page.as_deref().filter(|_| code.page == 0).map(listed_log_pages).unwrap_or_default();
        self.responses.logs.extend(page.map(|page| (code, page)));
        Ok(listed)
    }

    fn read_log_pages(&mut self) -> Result<()> {
        /// Reading the TapeAlert page would clear its flags.
        const TAPE_ALERT: u8 = 0x2e;
        let mut listed = self.read_log_page(PageCode::new(0, 0), &["log-sense", "log-select"])?;
        if !listed.is_empty() {
            listed.extend(self.read_log_page(PageCode::new(0, PageCode::ALL_SUBPAGES), &[])?);
        }
        listed.sort();
        listed.dedup();
        listed.retain(|code| {
            !matches!(code.page, 0 | TAPE_ALERT) && code.subpage != PageCode::ALL_SUBPAGES
        });
        listed.into_iter().try_for_each(|code| self.read_log_page(code, &[]).map(drop))
    }

    fn read_command_list(&mut self) -> Result<()> {
        let query = VariableLengthQuery {
            name: "REPORT SUPPORTED OPERATION CODES",
            cdb: &[0xa3, 0x0c, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            allocation_field: 6..=9,
            first_len: 8192,
            length_field: byte_range!(AllCommandsHeader, data_length),
        };
        let Some(data) = self.read_all(query, &["report-supported-operation-codes"])? else {
            return Ok(());
        };
        let mut rest = &data[size_of::<AllCommandsHeader>()..];
        let commands = self.responses.commands.insert(Vec::new());
        while let Ok((descriptor, after)) = CommandDescriptor::read_from_prefix(rest) {
            let has_service_action = descriptor.flags & CommandDescriptor::SERVACTV != 0;
            commands.push((
                descriptor.opcode,
                has_service_action.then_some(descriptor.service_action.get()),
            ));
            rest = after;
        }
        Ok(())
    }
}
