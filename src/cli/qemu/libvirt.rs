//! The elements of a libvirt domain.

use std::ffi::OsString;

use crate::error::{Result, refuse};

/// libvirt has no element for this device, so it goes on QEMU's command line, in slots that libvirt
/// does not hand out early.
pub fn elements(memory: u64, devices: &[OsString]) -> Result<String> {
    let mut xml = format!(
        "<memory unit='MiB'>{}</memory>\n\
         <memoryBacking>\n  <source type='memfd'/>\n  <access mode='shared'/>\n</memoryBacking>\n\
         <qemu:commandline xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>\n",
        memory >> 20
    );
    for (index, word) in devices.iter().enumerate() {
        let Some(word) = word.to_str().filter(|word| {
            !word.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
        }) else {
            refuse!(
                "the path in {word:?} cannot be written as XML; use a --dir that is valid UTF-8 and has no control characters"
            );
        };
        let escapes =
            [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("'", "&apos;"), ("\"", "&quot;")];
        let word = escapes
            .iter()
            .fold(word.to_owned(), |word, (character, entity)| word.replace(character, entity));
        let slot =
            if index % 4 == 3 { format!(",addr={:#x}", 0x18 + index / 4) } else { String::new() };
        xml += &format!("  <qemu:arg value='{word}{slot}'/>\n");
    }
    Ok(xml + "</qemu:commandline>\n")
}
