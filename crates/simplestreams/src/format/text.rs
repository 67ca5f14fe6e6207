//! Streams files and armored keys as editors and shells save them.

use super::FormatError;

/// Reads UTF-8 or UTF-16, and drops a byte-order mark. Every file here starts with an ASCII
/// character, so its zero byte shows UTF-16 that has no mark.
pub fn decode(bytes: Vec<u8>) -> Result<String, FormatError> {
    let mut text = match bytes.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => {
            return Err(FormatError::Encoding { line: 1 });
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .map_err(|error| after(&error.as_bytes()[..error.utf8_error().valid_up_to()]))?,
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, FormatError> {
    let mut text = String::new();
    for character in char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)) {
        text.push(character.map_err(|_| after(text.as_bytes()))?);
    }
    Ok(text)
}

fn after(valid: &[u8]) -> FormatError {
    FormatError::Encoding { line: valid.split(|byte| *byte == b'\n').count() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_utf16_read_as_the_plain_text() {
        let plain = "{\"os\": \"café\"}";
        for saved in [plain.to_owned(), format!("\u{feff}{plain}")] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into_bytes(), little, big] {
                assert_eq!(decode(bytes).unwrap(), plain);
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let error = decode(b"{\n\"os\": \"caf\xe9\"}".to_vec()).unwrap_err();
        assert!(matches!(error, FormatError::Encoding { line: 2 }));
    }
}
