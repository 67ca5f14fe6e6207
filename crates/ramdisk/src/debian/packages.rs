//! The index of a suite's packages, and which of them make up its current kernel.

use std::io::{self, BufRead};

use super::{control::Paragraph, version};
use crate::{Arch, download::Listed, error::invalid};

pub const KEYRING_PACKAGE: &str = "debian-archive-keyring";

/// Up to Debian 13, `linux-image-RELEASE` holds it all. Later it depends on the other three.
const KERNEL_PREFIXES: [&str; 4] =
    ["linux-image-", "linux-binary-", "linux-modules-", "linux-base-"];

/// The index is read before it is trusted, when it is to supply the keys.
const MAX_KEPT_SIZE: usize = 16 << 20;

#[derive(Debug)]
pub struct Package {
    pub name: String,
    version: String,
    depends: String,
    /// From the root of the mirror.
    pub path: String,
    pub listed: Listed,
}

/// Only the kernels and the keyring, of some 70,000 packages.
pub struct Index(Vec<Package>);

impl Index {
    pub fn read(mut input: impl BufRead) -> io::Result<Self> {
        let mut packages = Vec::new();
        let mut kept_size = 0;
        while let Some(paragraph) = Paragraph::read(&mut input)? {
            let name = paragraph.get("Package").unwrap_or_default();
            if name != KEYRING_PACKAGE && !is_kernel(name) {
                continue;
            }
            kept_size += paragraph.0.len();
            if kept_size > MAX_KEPT_SIZE {
                return Err(invalid("it lists too many kernels"));
            }
            packages.extend(Package::parse(&paragraph));
        }
        Ok(Self(packages))
    }

    pub fn newest(&self, name: &str) -> io::Result<&Package> {
        let named = self.0.iter().filter(|package| package.name == name);
        let newest = named.max_by(|a, b| version::compare(&a.version, &b.version));
        newest.ok_or_else(|| invalid(format!("it lists no {name} with a SHA-256")))
    }

    /// The metapackage that follows the signed kernel, and the parts that it depends on.
    pub fn kernel(&self, arch: Arch) -> io::Result<Vec<&Package>> {
        let mut chosen = vec![self.newest(&format!("linux-image-{arch}"))?];
        let mut next = 0;
        while let Some(&package) = chosen.get(next) {
            for (name, version) in package.kernel_parts() {
                if chosen.iter().any(|package| package.name == name) {
                    continue;
                }
                let part = self.0.iter().find(|it| it.name == name && it.version == version);
                chosen.push(part.ok_or_else(|| invalid(format!("it lacks {name} {version}")))?);
            }
            next += 1;
        }
        Ok(chosen)
    }
}

fn is_kernel(name: &str) -> bool {
    KERNEL_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

impl Package {
    fn parse(paragraph: &Paragraph) -> Option<Self> {
        Some(Self {
            name: paragraph.get("Package")?.to_owned(),
            version: paragraph.get("Version")?.to_owned(),
            depends: paragraph.get("Depends").unwrap_or_default().to_owned(),
            path: paragraph.get("Filename")?.to_owned(),
            listed: Listed::parse(paragraph.get("Size")?, paragraph.get("SHA256")?)?,
        })
    }

    /// The parts of one kernel depend on each other as `NAME (= VERSION)`.
    fn kernel_parts(&self) -> impl Iterator<Item = (&str, &str)> {
        let exact = self.depends.split(',').filter_map(|dependency| {
            let (name, rest) = dependency.split_once("(=")?;
            Some((name.trim(), rest.split_once(')')?.0.trim()))
        });
        exact.filter(|(name, _)| is_kernel(name))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn entry(name: &str, version: &str, depends: &str) -> String {
        let digest = "0".repeat(64);
        format!(
            "Package: {name}\nVersion: {version}\nDepends: {depends}\nFilename: f\nSize: 1\n\
             SHA256: {digest}\n\n"
        )
    }

    #[test]
    fn the_newest_kernel_comes_with_all_of_its_parts() {
        let text = [
            entry("linux-image-amd64", "7.10-1", "linux-image-7.10 (= 7.10-1)"),
            entry("linux-image-amd64", "7.9-1", "linux-image-7.9 (= 7.9-1)"),
            entry("linux-image-7.10", "7.10-1", "a | b (>= 1), linux-modules-7.10 (= 7.10-1)"),
            entry("linux-modules-7.10", "7.10-1", "kmod, linux-base (>= 4)"),
        ];
        let index = Index::read(text.concat().as_bytes()).unwrap();
        let names = Vec::from_iter(index.kernel(Arch::Amd64).unwrap().iter().map(|it| &*it.name));
        assert_eq!(names, ["linux-image-amd64", "linux-image-7.10", "linux-modules-7.10"]);

        let error =
            Index::read(text[..3].concat().as_bytes()).unwrap().kernel(Arch::Amd64).unwrap_err();
        assert_eq!(error.to_string(), "it lacks linux-modules-7.10 7.10-1");
    }

    proptest! {
        #[test]
        fn any_dependencies_end_with_each_package_once(
            depends in prop::collection::vec("(linux-image-(amd64|a) \\(= 1\\),|[(=), |a]){0,8}", 2),
        ) {
            let text = entry("linux-image-amd64", "1", &depends[0]) + &entry("linux-image-a", "1", &depends[1]);
            let index = Index::read(text.as_bytes()).unwrap();
            prop_assert!((1..=2).contains(&index.kernel(Arch::Amd64).unwrap().len()));
        }
    }
}
