//! Formats the XML elements that attach a libvirt domain to the server.

use std::ffi::OsString;

use crate::error::{Result, refuse};

/// libvirt has no element for vhost-user-scsi, so the HBAs are passed as raw QEMU arguments. They get high PCI slot
/// numbers, because libvirt assigns the low slots to its own devices.
pub fn domain_elements(memory: u64, hba_args: &[OsString]) -> Result<String> {
    let mut xml = format!(
        "<memory unit='MiB'>{}</memory>\n\
         <memoryBacking>\n  <source type='memfd'/>\n  <access mode='shared'/>\n</memoryBacking>\n\
         <qemu:commandline xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>\n",
        memory >> 20
    );
    for (index, arg) in hba_args.iter().enumerate() {
        let Some(arg) = arg.to_str().filter(|arg| {
            !arg.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
        }) else {
            refuse!(
                "the path in {arg:?} cannot be written as XML; use a --dir that is valid UTF-8 and has no control characters"
            );
        };
        let escapes =
            [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("'", "&apos;"), ("\"", "&quot;")];
        let arg = escapes
            .iter()
            .fold(arg.to_owned(), |arg, (character, entity)| arg.replace(character, entity));
        // Each HBA has four arguments, and the fourth is the value of `-device`.
        let slot =
            if index % 4 == 3 { format!(",addr={:#x}", 0x18 + index / 4) } else { String::new() };
        xml += &format!("  <qemu:arg value='{arg}{slot}'/>\n");
    }
    Ok(xml + "</qemu:commandline>\n")
}
