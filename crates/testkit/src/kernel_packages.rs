//! Kernel packages with a few tiny modules, laid out as each Debian release does it.

use firstlight_ramdisk::Arch;
use object::{Architecture, BinaryFormat, Endianness, SectionKind, write::Object};

pub const RELEASE: &str = "6.1.0-9-amd64";
pub const VMLINUZ: &[u8] = b"a signed kernel";

pub type Files = Vec<(String, Vec<u8>)>;

/// Each path under `kernel/`, and its `.modinfo`.
pub const MODULES: [(&str, &str); 9] = [
    ("drivers/net/ethernet/nic", "depends=nic-core\0alias=pci:v01*\0firmware=nic/a.bin\0"),
    ("drivers/misc/nic-core", "depends=crc\0softdep=pre: crc32c absent post: helper\0"),
    ("drivers/misc/helper", "depends=\0firmware=family/*.bin\0"),
    ("lib/crc", "depends=\0"),
    ("crypto/crc32c_generic", "alias=crc32c\0"),
    ("crypto/unused", "alias=other\0"),
    ("drivers/scsi/sd_mod", "alias=scsi:t-0x00*\0"),
    ("drivers/scsi/lpfc/lpfc", "alias=pci:v02*\0"),
    ("sound/snd", "depends=\0"),
];

/// The architecture that this host is not.
pub fn foreign() -> Arch {
    if Arch::native() == Some(Arch::Amd64) { Arch::Arm64 } else { Arch::Amd64 }
}

pub fn module(arch: Arch, modinfo: &str) -> Vec<u8> {
    let architecture = match arch {
        Arch::Amd64 => Architecture::X86_64,
        Arch::Arm64 => Architecture::Aarch64,
    };
    let mut object = Object::new(BinaryFormat::Elf, architecture, Endianness::Little);
    let section = object.add_section(Vec::new(), b".modinfo".into(), SectionKind::ReadOnlyData);
    object.append_section_data(section, modinfo.as_bytes(), 1);
    // A signature follows the ELF file.
    [&object.write().unwrap()[..], b"~Module signature appended~\n"].concat()
}

pub fn debian_12() -> Files {
    let directory = format!("lib/modules/{RELEASE}");
    let mut files = vec![
        (format!("boot/vmlinuz-{RELEASE}"), VMLINUZ.to_vec()),
        (format!("boot/config-{RELEASE}"), b"CONFIG_RD_ZSTD=y\n".to_vec()),
        (format!("{directory}/modules.builtin"), b"kernel/net/unix/unix.ko\n".to_vec()),
    ];
    for (path, modinfo) in MODULES {
        files.push((
            format!("{directory}/kernel/{path}.ko"),
            module(Arch::native().unwrap(), modinfo),
        ));
    }
    files
}

pub fn debian_13() -> Files {
    let convert = |(path, content): (String, Vec<u8>)| match path.starts_with("boot/") {
        true => (path, content),
        false if path.ends_with(".ko") => (format!("usr/{path}.xz"), xz(&content)),
        false => (format!("usr/{path}"), content),
    };
    debian_12().into_iter().map(convert).collect()
}

/// The kernel, and apart from it the modules.
pub fn debian_14() -> [Files; 2] {
    let binary = vec![(format!("usr/lib/modules/{RELEASE}/vmlinuz"), VMLINUZ.to_vec())];
    [binary, debian_13().into_iter().filter(|(path, _)| !path.starts_with("boot/")).collect()]
}

pub fn xz(content: &[u8]) -> Vec<u8> {
    liblzma::encode_all(content, 0).unwrap()
}

pub fn deb(files: &Files) -> Vec<u8> {
    let mut tarball = tar::Builder::new(Vec::new());
    for (path, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        tarball.append_data(&mut header, path, &content[..]).unwrap();
    }
    let data = xz(&tarball.into_inner().unwrap());
    let mut archive = b"!<arch>\n".to_vec();
    for (name, content) in [("debian-binary", &b"2.0\n"[..]), ("data.tar.xz", &data)] {
        let size = content.len();
        archive
            .extend(format!("{name:16}{:<12}{:<6}{:<6}{:<8}{size:<10}`\n", 0, 0, 0, 644).bytes());
        archive.extend(content);
    }
    archive
}
