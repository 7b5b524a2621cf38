//! The `--dir` option, which gives `ctl` and `top` the server's socket directory.

use std::path::PathBuf;

use clap::Args;
use clap::error::ErrorKind;

pub const ENV_VAR: &str = "SASSD_DIR";

#[derive(Args)]
pub struct ServerDir {
    /// The directory that has the server's sockets [default: $SASSD_DIR]
    #[arg(long, global = true)]
    pub dir: Option<PathBuf>,
}

impl ServerDir {
    /// Returns `--dir`, or else `$SASSD_DIR`. Exits with a usage error if neither is set. The check is here because
    /// clap cannot make a global option required.
    pub fn get(&self) -> PathBuf {
        let from_env =
            || std::env::var_os(ENV_VAR).filter(|value| !value.is_empty()).map(Into::into);
        self.dir.clone().or_else(from_env).unwrap_or_else(|| {
            let message =
                format!("name the server's directory with --dir <DIR>, or set {ENV_VAR}\n");
            clap::Error::raw(ErrorKind::MissingRequiredArgument, message).exit()
        })
    }
}
