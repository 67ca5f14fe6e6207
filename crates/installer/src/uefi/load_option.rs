//! The value of a `Boot####` variable, an `EFI_LOAD_OPTION`. Its path's nodes are described in
//! <https://uefi.org/specs/UEFI/2.10/10_Protocols_Device_Path_Protocol.html>, section 10.3.5.

use firstlight_image::{Partition, Signature};

use super::loader::Loader;

const ACTIVE: u32 = 1;
/// After the attributes and the path's length.
const DESCRIPTION: usize = 6;

/// A node's type and subtype.
const HARD_DRIVE: [u8; 2] = [4, 1];
const FILE_PATH: [u8; 2] = [4, 4];
const END: [u8; 2] = [0x7f, 0xff];
/// A hard drive node's kind of table, and its kind of signature.
const MBR: [u8; 2] = [1, 1];
const GPT: [u8; 2] = [2, 2];

/// The path starts at the partition, which the firmware looks for on every disk.
pub fn encode(
    description: &str,
    partition: &Partition,
    sector_size: u32,
    loader: &Loader,
) -> Vec<u8> {
    let sectors = |bytes: u64| (bytes / u64::from(sector_size)).to_le_bytes();
    let mut drive = partition.number.to_le_bytes().to_vec();
    drive.extend(sectors(partition.range.start));
    drive.extend(sectors(partition.range.end - partition.range.start));
    drive.extend(match partition.signature {
        Signature::Gpt(guid) => [&guid[..], &GPT].concat(),
        Signature::Mbr(signature) => [&signature[..], &[0; 12], &MBR].concat(),
    });
    let path =
        [node(HARD_DRIVE, &drive), node(FILE_PATH, &ucs2(&loader.path)), node(END, &[])].concat();

    let mut option = ACTIVE.to_le_bytes().to_vec();
    option.extend(length(path.len()));
    option.extend(ucs2(description));
    option.extend(path);
    if !loader.arguments.is_empty() {
        option.extend(ucs2(&loader.arguments));
    }
    option
}

pub fn description(option: &[u8]) -> String {
    let units = option.get(DESCRIPTION..).unwrap_or_default().as_chunks().0.iter();
    let units = units.map(|unit| u16::from_le_bytes(*unit)).take_while(|unit| *unit != 0);
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

/// With the zero that ends it.
pub fn ucs2(text: &str) -> Vec<u8> {
    text.encode_utf16().chain([0]).flat_map(u16::to_le_bytes).collect()
}

fn node(kind: [u8; 2], data: &[u8]) -> Vec<u8> {
    [&kind[..], &length(4 + data.len()), data].concat()
}

/// A loader's path is far too short to overflow this.
fn length(bytes: usize) -> [u8; 2] {
    u16::try_from(bytes).unwrap_or(u16::MAX).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_is_laid_out_as_the_specification_says() {
        let partition = Partition {
            number: 15,
            range: 4096..3 * 4096,
            name: String::new(),
            is_efi_system: true,
            signature: Signature::Gpt(*b"partition's GUID"),
        };
        let loader = Loader { path: "\\a".into(), label: String::new(), arguments: "x".into() };
        let option = encode("d", &partition, 4096, &loader);
        let expected: [&[u8]; 5] = [
            b"\x01\0\0\0\x38\0d\0\0\0",
            b"\x04\x01\x2a\0\x0f\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0partition's GUID\x02\x02",
            b"\x04\x04\x0a\0\\\0a\0\0\0",
            b"\x7f\xff\x04\0",
            b"x\0\0\0",
        ];
        assert_eq!(option, expected.concat());
        assert_eq!(description(&option), "d");
        assert_eq!(description(&option[..3]), "");
    }
}
