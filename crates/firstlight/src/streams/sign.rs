//! `streams sign`, which takes the arguments of `juju metadata sign`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use firstlight_simplestreams::sign_directory;
use jiff::Timestamp;

use super::{
    flags::read_signer,
    output::{count, print_lines},
};

#[derive(Args)]
pub struct Sign {
    /// Sign every .json file below this directory
    #[arg(short, long, value_name = "DIR")]
    dir: PathBuf,
    /// The private key, armored or binary
    #[arg(short, long, alias = "sign-key", env = "FIRSTLIGHT_SIGN_KEY", value_name = "FILE")]
    key: PathBuf,
    /// The key's passphrase
    #[arg(short, long, env = "FIRSTLIGHT_PASSPHRASE", hide_env_values = true)]
    passphrase: Option<String>,
}

impl Sign {
    pub fn run(self) -> Result<()> {
        let signer = read_signer(&self.key, self.passphrase.as_deref())?;
        let files = sign_directory(&self.dir, &signer, Timestamp::now())?;
        print_lines(files.iter().map(|file| file.display().to_string()))?;
        tracing::info!("Signed {} with key {}.", count(files.len(), "file"), signer.fingerprint());
        Ok(())
    }
}
