//! What a module says of itself: the `key=value` strings of its `.modinfo` section.

use std::io;

use object::{
    LittleEndian as Le,
    read::elf::{FileHeader, SectionHeader},
};

use crate::{Arch, elf, error::invalid};

#[derive(Debug, Default)]
pub struct Modinfo {
    /// The modules whose symbols it uses.
    pub depends: Vec<String>,
    /// Patterns for the devices that it drives, and its other names.
    pub aliases: Vec<String>,
    /// Each is like `pre: a b post: c`. See `man 5 modprobe.d`.
    pub softdeps: Vec<String>,
    /// Modules that it may ask the kernel for, once it has seen its device.
    pub weakdeps: Vec<String>,
    pub firmware: Vec<String>,
}

impl Modinfo {
    pub fn of_module(module: &[u8]) -> io::Result<(Self, Arch)> {
        let (header, arch) = elf::header(module)?;
        let sections = header.sections(Le, module).map_err(invalid)?;
        let (_, section) = sections
            .section_by_name(Le, b".modinfo")
            .ok_or_else(|| invalid("it has no .modinfo section"))?;
        Ok((Self::parse(section.data(Le, module).map_err(invalid)?), arch))
    }

    fn parse(section: &[u8]) -> Self {
        let mut info = Self::default();
        for field in String::from_utf8_lossy(section).split('\0') {
            let Some((key, value)) = field.split_once('=') else { continue };
            // These values become lines of a table.
            if value.is_empty() || value.contains('\n') {
                continue;
            }
            match key {
                "depends" => info.depends.extend(value.split(',').map(normalize)),
                "alias" => info.aliases.push(value.to_owned()),
                "softdep" => info.softdeps.push(value.to_owned()),
                "weakdep" => info.weakdeps.push(value.to_owned()),
                "firmware" => info.firmware.push(value.to_owned()),
                _ => {}
            }
        }
        info
    }

    /// The names or aliases of the modules that it wants, and can be loaded without.
    pub fn optional(&self) -> impl Iterator<Item = String> {
        let words = self.softdeps.iter().chain(&self.weakdeps).flat_map(|it| it.split_whitespace());
        words.filter(|word| !["pre:", "post:"].contains(word)).map(normalize)
    }
}

/// In a module's name, `-` and `_` are the same.
pub fn normalize(name: &str) -> String {
    name.replace('-', "_")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn fields_are_gathered() {
        let info = Modinfo::parse(
            b"depends=a-b,c\0\0\0alias=pci:v1*\0softdep=pre: d-e post: f\0weakdep=g\0license=GPL\0",
        );
        assert_eq!(info.depends, ["a_b", "c"]);
        assert_eq!(info.aliases, ["pci:v1*"]);
        assert_eq!(Vec::from_iter(info.optional()), ["d_e", "f", "g"]);
        assert!(Modinfo::parse(b"depends=\0").depends.is_empty());
    }

    proptest! {
        #[test]
        fn no_value_can_add_a_line_to_a_table(section in "((alias|softdep)?=?[a-c:\n\u{e9} ]{0,6}\0?){0,12}") {
            let info = Modinfo::parse(section.as_bytes());
            for value in info.aliases.iter().chain(&info.softdeps) {
                prop_assert!(!value.is_empty() && !value.contains(['\n', '\0']));
            }
        }
    }
}
