//! The processors that a RAM system can be built for.

use std::{fmt, str::FromStr};

use object::elf::{EM_AARCH64, EM_X86_64, Machine};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arch {
    Amd64,
    Arm64,
}

impl Arch {
    /// What this program was compiled for, if it can be an installer.
    pub fn native() -> Option<Self> {
        std::env::consts::ARCH.parse().ok()
    }

    pub(crate) fn of_machine(machine: Machine) -> Option<Self> {
        match machine {
            EM_X86_64 => Some(Self::Amd64),
            EM_AARCH64 => Some(Self::Arm64),
            _ => None,
        }
    }

    /// As in Debian's library directories: <https://wiki.debian.org/Multiarch/Tuples>.
    pub(crate) fn tuple(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64-linux-gnu",
            Self::Arm64 => "aarch64-linux-gnu",
        }
    }
}

/// Debian's name for it.
impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        })
    }
}

impl FromStr for Arch {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "amd64" | "x86_64" | "x86-64" => Ok(Self::Amd64),
            "arm64" | "aarch64" => Ok(Self::Arm64),
            _ => Err("expected amd64 or arm64"),
        }
    }
}
