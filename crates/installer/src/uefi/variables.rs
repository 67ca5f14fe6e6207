//! UEFI's global variables, through <https://docs.kernel.org/filesystems/efivarfs.html>.

use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::Context;

const GLOBAL: &str = "-8be4df61-93ca-11d2-aa0d-00e098032b8c";
/// Start each file: non-volatile, and visible both at boot and at run time.
const ATTRIBUTES: [u8; 4] = 7u32.to_le_bytes();

/// Where efivarfs is mounted.
pub struct Variables<'a>(pub &'a Path);

impl Variables<'_> {
    /// The numbers of the `Boot####` variables, in order.
    pub fn entry_numbers(&self) -> anyhow::Result<Vec<u16>> {
        let number = |name: &str| {
            let digits = name.strip_prefix("Boot")?.strip_suffix(GLOBAL)?;
            u16::from_str_radix(digits, 16).ok()
        };
        let files = fs::read_dir(self.0).context("cannot list the firmware's variables")?;
        let mut numbers: Vec<_> =
            files.flatten().filter_map(|file| number(file.file_name().to_str()?)).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        match fs::read(self.path(name)) {
            Ok(file) => Ok(file.get(ATTRIBUTES.len()..).map(<[u8]>::to_vec)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {name}")),
        }
    }

    pub fn read_numbers(&self, name: &str) -> anyhow::Result<Vec<u16>> {
        let bytes = self.read(name)?.unwrap_or_default();
        Ok(bytes.as_chunks().0.iter().map(|number| u16::from_le_bytes(*number)).collect())
    }

    /// The attributes and the value must come in one write.
    pub fn write(&self, name: &str, value: &[u8]) -> anyhow::Result<()> {
        fs::write(self.path(name), [&ATTRIBUTES, value].concat())
            .with_context(|| format!("cannot set {name}"))
    }

    pub fn write_numbers(&self, name: &str, numbers: &[u16]) -> anyhow::Result<()> {
        self.write(
            name,
            &numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>(),
        )
    }

    pub fn remove(&self, name: &str) -> anyhow::Result<()> {
        fs::remove_file(self.path(name)).with_context(|| format!("cannot remove {name}"))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}{GLOBAL}"))
    }
}
