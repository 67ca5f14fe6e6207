//! A signed Debian archive on loopback, with the suite `stable`.

use std::fs;

use firstlight_ramdisk::{Archive, Kernel};
use firstlight_simplestreams::Signer;
use firstlight_testkit::kernel_packages::{deb, debian_14, xz};
use firstlight_testkit::streams::{FileServer, sha256};
use jiff::Timestamp;
use pgp::{
    composed::{ArmorOptions, KeyType, SecretKeyParamsBuilder},
    ser::Serialize,
};

use crate::site::Site;

pub const MODULES_PACKAGE: &str = "pool/linux-modules-9.deb";

pub struct Key {
    pub signer: Signer,
    pub public: Vec<u8>,
}

impl Key {
    pub fn generate() -> Self {
        let mut params = SecretKeyParamsBuilder::default();
        params.key_type(KeyType::Ed25519Legacy).can_sign(true).primary_user_id("archive".into());
        let key = params.build().unwrap().generate(rand::thread_rng()).unwrap();
        let secret = key.to_armored_bytes(ArmorOptions::default()).unwrap();
        let signer = Signer::parse(&secret, None, Timestamp::now()).unwrap();
        Self { signer, public: key.to_public_key().to_bytes().unwrap() }
    }
}

pub struct MockArchive {
    /// Its options name this archive, and its system keyring holds `key`.
    pub site: Site,
    pub server: FileServer,
    pub key: Key,
}

impl MockArchive {
    pub fn start() -> Self {
        let mut site = Site::new();
        let server = FileServer::start(site.path("mirror"));
        let key = Key::generate();
        site.options.kernel = Kernel::Archive(Archive {
            mirror: server.url.parse().unwrap(),
            system_keyrings: vec![site.write("system.gpg", &key.public)],
            fingerprints: Vec::new(),
            ..Archive::default()
        });
        let archive = Self { site, server, key };
        archive.publish(&archive.key, "Suite: stable");
        archive
    }

    pub fn options(&mut self) -> &mut Archive {
        let Kernel::Archive(archive) = &mut self.site.options.kernel else { unreachable!() };
        archive
    }

    /// Writes it all afresh. `key` signs it and is in its keyring package, and `fields` head its
    /// release file.
    pub fn publish(&self, key: &Key, fields: &str) {
        let arch = self.site.options.arch;
        let [binary, modules] = debian_14();
        let keys = [&self.key.public[..], &key.public].concat();
        let keyring = vec![("usr/share/keyrings/debian-archive-keyring.pgp".to_owned(), keys)];
        let mut index = String::new();
        for (name, depends, files) in [
            (&*format!("linux-image-{arch}"), "linux-image-9 (= 9-1)", Vec::new()),
            ("linux-image-9", "kmod, linux-binary-9 (= 9-1), linux-modules-9 (= 9-1)", Vec::new()),
            ("linux-binary-9", "", binary),
            ("linux-modules-9", "", modules),
            ("debian-archive-keyring", "", keyring),
        ] {
            let package = deb(&files);
            self.site.write(&format!("mirror/pool/{name}.deb"), &package);
            index += &format!(
                "Package: {name}\nVersion: 9-1\nDepends: {depends}\nFilename: pool/{name}.deb\n\
                 Size: {}\nSHA256: {}\n\n",
                package.len(),
                sha256(&package)
            );
        }
        let index = xz(index.as_bytes());
        self.site.write(&format!("mirror/{}", self.index_path()), &index);
        let release = format!(
            "{fields}\nSHA256:\n {} {} main/binary-{arch}/Packages.xz\n",
            sha256(&index),
            index.len()
        );
        let signed = key.signer.clearsign(&release, Timestamp::now()).unwrap();
        self.site.write("mirror/dists/stable/InRelease", signed);
    }

    pub fn index_path(&self) -> String {
        format!("dists/stable/main/binary-{}/Packages.xz", self.site.options.arch)
    }

    pub fn change(&self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let path = self.site.path("mirror").join(path);
        let mut content = fs::read(&path).unwrap();
        change(&mut content);
        fs::write(path, content).unwrap();
    }
}
