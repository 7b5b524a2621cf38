//! How `ctl` and `top` find their server.

use std::path::PathBuf;

use clap::Args;
use clap::error::ErrorKind;

pub const VARIABLE: &str = "SASSD_DIR";

#[derive(Args)]
pub struct ServerDir {
    /// The directory that has the server's sockets [default: $SASSD_DIR]
    #[arg(long, global = true)]
    pub dir: Option<PathBuf>,
}

impl ServerDir {
    /// Exits with a usage error if there is none. clap cannot require a global option.
    pub fn get(&self) -> PathBuf {
        let from_variable =
            || std::env::var_os(VARIABLE).filter(|it| !it.is_empty()).map(Into::into);
        self.dir.clone().or_else(from_variable).unwrap_or_else(|| {
            let message =
                format!("name the server's directory with --dir <DIR>, or set {VARIABLE}\n");
            clap::Error::raw(ErrorKind::MissingRequiredArgument, message).exit()
        })
    }
}
