//! What `weir video send` does in a build without the feature `encoder`.

use std::ffi::OsString;

use anyhow::{Result, bail};
use clap::Args;

#[derive(Args)]
pub struct Send {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _arguments: Vec<OsString>,
}

impl Send {
    pub async fn run(self) -> Result<()> {
        bail!(
            "this weir was built without its encoder; build it again without --no-default-features"
        )
    }
}
