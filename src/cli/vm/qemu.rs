//! The parts of the guest's QEMU command line.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use crate::cli::qemu::escape_commas;
use crate::error::{AtPath, Result};

/// docs/guest.md has the reasons.
const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 init_on_alloc=1 mitigations=off norandmaps cryptomgr.notests scsi_mod.scan=sync";
/// A panic or an oops ends the VM at once.
const WITH_A_SCRIPT: &str = "loglevel=5 oops=panic panic=-1";

/// An option that ends in a path.
pub fn option(start: &str, path: impl AsRef<Path>) -> OsString {
    OsString::from_vec([start.as_bytes(), &escape_commas(path.as_ref())].concat())
}

pub fn words<const N: usize>(words: [&str; N]) -> Vec<OsString> {
    words.map(Into::into).into()
}

/// User networking, with the address at which the guest's `ctl` finds its relay.
pub fn network(shelf: &Path, scratch: &Path) -> Result<Vec<OsString>> {
    let program = std::env::current_exe().at(Path::new("sassd"))?;
    let relay = shlex::bytes::try_join(
        [&program, Path::new("relay"), shelf, scratch].map(|word| word.as_os_str().as_bytes()),
    );
    let network = option(
        "user,id=network,guestfwd=tcp:10.0.2.100:1-cmd:",
        OsString::from_vec(relay.unwrap_or_default()),
    );
    Ok([
        vec!["-netdev".into(), network],
        words(["-device", "virtio-net-pci,netdev=network,romfile="]),
    ]
    .concat())
}

pub fn share(tag: &str, folder: &Path, is_writable: bool) -> Vec<OsString> {
    let access = if is_writable { "off" } else { "on" };
    let device = option(
        &format!("local,id={tag},security_model=none,multidevs=remap,readonly={access},path="),
        folder,
    );
    [
        vec!["-fsdev".into(), device],
        words(["-device", &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}")]),
    ]
    .concat()
}

/// Boots the `vmlinuz` and the `initrd` in a folder, with no firmware's help.
pub fn kernel(folder: &Path, has_script: bool, more: &str) -> Vec<OsString> {
    let arguments =
        format!("{KERNEL_ARGUMENTS} {} {more}", if has_script { WITH_A_SCRIPT } else { "quiet" });
    vec![
        "-kernel".into(),
        folder.join("vmlinuz").into(),
        "-initrd".into(),
        folder.join("initrd").into(),
        "-append".into(),
        arguments.into(),
    ]
}

/// Keeps SeaBIOS off the serial console, where it clears the screen and turns line wrap off.
pub fn quiet_firmware() -> Vec<OsString> {
    words(["-machine", "graphics=on"])
}

pub fn console_in(file: &Path) -> Vec<OsString> {
    let chardev = vec!["-chardev".into(), option("file,id=console,path=", file)];
    [chardev, words(["-serial", "chardev:console", "-monitor", "none", "-no-reboot"])].concat()
}
