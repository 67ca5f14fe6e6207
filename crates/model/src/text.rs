//! Text as editors and shells really save it.

use std::borrow::Cow;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not valid {encoding} text; save it as UTF-8")]
pub struct DecodeError {
    pub line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8, UTF-16 or UTF-32, and drops a byte-order mark. Without a mark, the zero bytes
/// of the first character tell the encoding (YAML 1.2, section 5.2). A legacy code page cannot be
/// told from another, so it is refused.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    let mut text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        _ => return utf8(bytes).map(|text| text.trim_start_matches('\u{feff}').into()),
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text.into())
}

/// The line, counted from 1, on which whatever follows `before` stands.
pub fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|byte| **byte == b'\n').count()
}

fn utf8(bytes: &[u8]) -> Result<&str, DecodeError> {
    str::from_utf8(bytes).map_err(|error| DecodeError {
        line: line_after(&bytes[..error.valid_up_to()]),
        encoding: "UTF-8",
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (units, rest) = bytes.as_chunks();
    collect("UTF-16", char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, DecodeError> {
    let (units, rest) = bytes.as_chunks();
    collect("UTF-32", units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(
    encoding: &'static str,
    characters: impl Iterator<Item = Option<char>>,
    left_over: &[u8],
) -> Result<String, DecodeError> {
    let mut text = String::new();
    for character in characters.chain(left_over.first().map(|_| None)) {
        match character {
            Some(character) => text.push(character),
            None => return Err(DecodeError { line: line_after(text.as_bytes()), encoding }),
        }
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a: 1\nb: caf\xe9\n").unwrap_err().line, 2);
    }

    proptest! {
        #[test]
        fn every_unicode_form_gives_the_same_text(text in "[a-z#{]\\PC+", mark: bool) {
            let saved = if mark { format!("\u{feff}{text}") } else { text.clone() };
            let forms: [Vec<u8>; 5] = [
                saved.clone().into_bytes(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in forms {
                prop_assert_eq!(decode(&bytes).unwrap(), text.as_str());
            }
        }

        #[test]
        fn any_bytes_decode_or_name_a_line_they_have(bytes: Vec<u8>) {
            if let Err(error) = decode(&bytes) {
                prop_assert!(error.line <= line_after(&bytes));
            }
        }
    }
}
