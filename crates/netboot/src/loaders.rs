//! The iPXE binaries that firmware loads first. They are the distribution's, read at start-up.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use firstlight_model::Mac;

use crate::{Arch, Refusal};

/// What asks for a loader. The numbers are those in Pixiecore's TFTP names, `MAC/NUMBER`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Firmware {
    Bios = 0,
    Efi32 = 1,
    Efi64 = 2,
    /// Architecture 9, which x64 machines report because RFC 4578 had 7 and 9 the wrong way round.
    EfiBc = 3,
    /// An iPXE ROM that cannot run our script. It leaves no UNDI driver for the next loader to use.
    BiosIpxe = 4,
    Arm64 = 5,
}

impl Firmware {
    const ALL: [Self; 6] =
        [Self::Bios, Self::Efi32, Self::Efi64, Self::EfiBc, Self::BiosIpxe, Self::Arm64];

    pub fn arch(self) -> Arch {
        match self {
            Self::Bios | Self::BiosIpxe | Self::Efi32 => Arch::Ia32,
            Self::Efi64 | Self::EfiBc => Arch::X64,
            Self::Arm64 => Arch::Arm64,
        }
    }

    pub(crate) fn loader_name(self, mac: Mac) -> String {
        format!("{mac}/{}", self as u8)
    }

    pub(crate) fn parse_loader_name(name: &str) -> Option<(Mac, Self)> {
        let (mac, number) = name.trim_start_matches('/').split_once('/')?;
        Some((mac.parse().ok()?, *Self::ALL.get(number.parse::<usize>().ok()?)?))
    }

    fn flag(self) -> &'static str {
        match self {
            Self::Bios => "--ipxe-bios",
            Self::BiosIpxe => "--ipxe-ipxe",
            Self::Efi32 => "--ipxe-efi32",
            Self::Efi64 | Self::EfiBc => "--ipxe-efi64",
            Self::Arm64 => "--ipxe-arm64",
        }
    }

    /// Its names in distributions' packages, best first. `snponly` uses the firmware's driver and
    /// only the NIC that it was loaded from, so the machine keeps the MAC that it began with.
    fn stock_names(self) -> &'static [&'static str] {
        match self {
            Self::Bios => &["undionly.kpxe"],
            Self::BiosIpxe => &["ipxe.pxe"],
            Self::Efi32 => &["ipxe-i386.efi", "i386/ipxe.efi"],
            Self::Efi64 | Self::EfiBc => &[
                "snponly.efi",
                "ipxe-snponly-x86_64.efi",
                "ipxe-x86_64.efi",
                "x86_64/ipxe.efi",
                "ipxe.efi",
            ],
            Self::Arm64 => &["arm64-efi/snponly.efi", "ipxe-arm64.efi"],
        }
    }
}

impl fmt::Display for Firmware {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Bios => "BIOS",
            Self::BiosIpxe => "limited iPXE ROMs",
            Self::Efi32 => "32-bit UEFI",
            Self::Efi64 | Self::EfiBc => "x64 UEFI",
            Self::Arm64 => "arm64 UEFI",
        })
    }
}

const STOCK_DIRECTORIES: [&str; 2] = ["/usr/lib/ipxe", "/usr/share/ipxe"];

/// Files to use in place of the distribution's.
#[derive(Clone, Debug, Default)]
pub struct LoaderPaths {
    pub bios: Option<PathBuf>,
    pub ipxe: Option<PathBuf>,
    pub efi32: Option<PathBuf>,
    pub efi64: Option<PathBuf>,
    pub arm64: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot read {} {}", firmware.flag(), path.display())]
pub struct LoaderError {
    firmware: Firmware,
    path: PathBuf,
    source: io::Error,
}

#[derive(Default)]
pub struct Loaders([Option<Bytes>; Firmware::ALL.len()]);

impl Loaders {
    /// A file that `paths` names must be readable. Any other may be missing.
    pub fn find(paths: &LoaderPaths) -> Result<Self, LoaderError> {
        Self::find_in(paths, &STOCK_DIRECTORIES.map(Path::new))
    }

    fn find_in(paths: &LoaderPaths, directories: &[&Path]) -> Result<Self, LoaderError> {
        let mut loaders = Self::default();
        for (firmware, named) in [
            (Firmware::Bios, &paths.bios),
            (Firmware::BiosIpxe, &paths.ipxe),
            (Firmware::Efi32, &paths.efi32),
            (Firmware::Efi64, &paths.efi64),
            (Firmware::Arm64, &paths.arm64),
        ] {
            let content = match named.clone() {
                Some(path) => Some(fs::read(&path).map_err(|source| LoaderError {
                    firmware,
                    path,
                    source,
                })?),
                None => firmware.stock_names().iter().find_map(|name| {
                    directories.iter().find_map(|directory| fs::read(directory.join(name)).ok())
                }),
            };
            loaders.0[firmware as usize] = content.map(Bytes::from);
        }
        loaders.0[Firmware::EfiBc as usize] = loaders.0[Firmware::Efi64 as usize].clone();
        Ok(loaders)
    }

    /// Why each kind of machine that has no loader will be refused.
    pub fn missing(&self) -> impl Iterator<Item = Refusal> {
        let distinct = Firmware::ALL.into_iter().filter(|firmware| *firmware != Firmware::EfiBc);
        distinct.filter_map(|firmware| self.get(firmware).err())
    }

    pub fn get(&self, firmware: Firmware) -> Result<&Bytes, Refusal> {
        self.0[firmware as usize].as_ref().ok_or_else(|| {
            let package = match firmware {
                Firmware::Efi32 | Firmware::Arm64 => "",
                _ => "install the ipxe package or ",
            };
            let flag = firmware.flag();
            Refusal::new(format!("no iPXE loader for {firmware}; {package}name one with {flag}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_beats_the_package_and_a_gap_names_its_flag() {
        let stock = tempfile::tempdir().unwrap();
        for name in ["undionly.kpxe", "ipxe.efi", "snponly.efi", "ipxe.pxe", "mine"] {
            fs::write(stock.path().join(name), name).unwrap();
        }
        let paths = LoaderPaths { bios: Some(stock.path().join("mine")), ..Default::default() };
        let loaders = Loaders::find_in(&paths, &[stock.path()]).unwrap();
        assert_eq!(loaders.get(Firmware::Bios).unwrap(), "mine");
        assert_eq!(loaders.get(Firmware::EfiBc).unwrap(), "snponly.efi");
        let missing: Vec<String> = loaders.missing().map(|why| why.to_string()).collect();
        assert_eq!(
            missing,
            [
                "no iPXE loader for 32-bit UEFI; name one with --ipxe-efi32",
                "no iPXE loader for arm64 UEFI; name one with --ipxe-arm64"
            ]
        );
    }

    #[test]
    fn names_read_back_in_either_case() {
        let mac = Mac([0xab; 6]);
        for firmware in Firmware::ALL {
            let name = firmware.loader_name(mac).to_uppercase();
            assert_eq!(Firmware::parse_loader_name(&name), Some((mac, firmware)));
        }
        assert_eq!(Firmware::parse_loader_name(&format!("{mac}/autoexec.ipxe")), None);
    }
}
