//! Builds the parts of the QEMU command line for `sassd vm`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use crate::cli::qemu::escape_commas;
use crate::error::{AtPath, Result};

/// docs/guest.md explains why the guest needs these.
const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 init_on_alloc=1 mitigations=off norandmaps cryptomgr.notests scsi_mod.scan=sync";
/// Added when the guest runs a script, so that a kernel panic or oops stops the VM at once.
const SCRIPT_KERNEL_ARGUMENTS: &str = "loglevel=5 oops=panic panic=-1";

/// Returns the value of a QEMU option: `prefix` followed by the escaped `path`.
pub fn path_option(prefix: &str, path: impl AsRef<Path>) -> OsString {
    OsString::from_vec([prefix.as_bytes(), &escape_commas(path.as_ref())].concat())
}

pub fn to_args<const N: usize>(args: [&str; N]) -> Vec<OsString> {
    args.map(Into::into).into()
}

/// User-mode networking. For each connection that the guest's `ctl` makes to 10.0.2.100:1, QEMU starts `sassd
/// relay`. `scratch` is the image that the guest can plug in with `ctl drive add scratch`.
pub fn network(socket_dir: &Path, scratch: &Path) -> Result<Vec<OsString>> {
    let program = std::env::current_exe().at(Path::new("sassd"))?;
    let relay = shlex::bytes::try_join(
        [&program, Path::new("relay"), socket_dir, scratch].map(|arg| arg.as_os_str().as_bytes()),
    );
    let network = path_option(
        "user,id=network,guestfwd=tcp:10.0.2.100:1-cmd:",
        OsString::from_vec(relay.unwrap_or_default()),
    );
    Ok([
        vec!["-netdev".into(), network],
        to_args(["-device", "virtio-net-pci,netdev=network,romfile="]),
    ]
    .concat())
}

/// Exports a directory to the guest over 9p, with the mount tag `tag`.
pub fn share(tag: &str, directory: &Path, is_writable: bool) -> Vec<OsString> {
    let access = if is_writable { "off" } else { "on" };
    let device = path_option(
        &format!("local,id={tag},security_model=none,multidevs=remap,readonly={access},path="),
        directory,
    );
    [
        vec!["-fsdev".into(), device],
        to_args(["-device", &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}")]),
    ]
    .concat()
}

/// Boots the `vmlinuz` and `initrd` in `directory` directly, without a boot loader.
pub fn kernel(directory: &Path, has_script: bool, extra_arguments: &str) -> Vec<OsString> {
    let arguments = format!(
        "{KERNEL_ARGUMENTS} {} {extra_arguments}",
        if has_script { SCRIPT_KERNEL_ARGUMENTS } else { "quiet" }
    );
    vec![
        "-kernel".into(),
        directory.join("vmlinuz").into(),
        "-initrd".into(),
        directory.join("initrd").into(),
        "-append".into(),
        arguments.into(),
    ]
}

/// Keeps SeaBIOS off the serial console, where it clears the screen and turns line wrap off.
pub fn quiet_firmware() -> Vec<OsString> {
    to_args(["-machine", "graphics=on"])
}

/// Writes the serial console to `file`, and makes QEMU exit instead of rebooting.
pub fn console_to_file(file: &Path) -> Vec<OsString> {
    let chardev = vec!["-chardev".into(), path_option("file,id=console,path=", file)];
    [chardev, to_args(["-serial", "chardev:console", "-monitor", "none", "-no-reboot"])].concat()
}
