//! Userdata in a file.

use std::{fs, io::ErrorKind, path::PathBuf};

use super::Provider;
use crate::source::{Miss, Source, read_bounded, too_large};

pub struct File(pub PathBuf);

impl Provider for File {
    fn fetch(&self) -> Result<Source, Miss> {
        let path = self.0.display().to_string();
        match fs::File::open(&self.0).and_then(read_bounded) {
            Ok(None) => Err(too_large(path)),
            Ok(userdata) => Ok(Source { userdata, ..Source::new(path) }),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(Miss::Absent(format!("{path} does not exist")))
            }
            Err(error) => Err(Miss::broken(path, error)),
        }
    }
}
