//! The paragraphs of `Field: value` that an archive's indexes are made of (`man 5 deb822`).

use std::io::{self, BufRead, Read};

use crate::error::invalid;

/// Debian's release file, one paragraph, is 150 kB.
const MAX_PARAGRAPH_SIZE: u64 = 4 << 20;

pub struct Paragraph(pub String);

impl Paragraph {
    /// The next one, or `None` at the end.
    pub fn read(input: &mut impl BufRead) -> io::Result<Option<Self>> {
        let mut input = input.take(MAX_PARAGRAPH_SIZE);
        let mut text = Vec::new();
        loop {
            let start = text.len();
            let length = input.read_until(b'\n', &mut text)?;
            if input.limit() == 0 {
                return Err(invalid("it has a paragraph of over 4 MiB"));
            }
            if text[start..].trim_ascii().is_empty() {
                text.truncate(start);
                if !text.is_empty() {
                    return Ok(Some(Self(String::from_utf8_lossy(&text).into_owned())));
                }
                if length == 0 {
                    return Ok(None);
                }
            }
        }
    }

    /// A field's value, with the indented lines that continue it.
    pub fn get(&self, field: &str) -> Option<&str> {
        let mut lines = self.0.split_inclusive('\n');
        let mut start = 0;
        while let Some(line) = lines.next() {
            if line.split_once(':').is_some_and(|(name, _)| name.eq_ignore_ascii_case(field)) {
                let rest = lines.take_while(|line| line.starts_with([' ', '\t']));
                let end = start + line.len() + rest.map(str::len).sum::<usize>();
                return Some(self.0[start + field.len() + 1..end].trim());
            }
            start += line.len();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read_all(mut input: &[u8]) -> Vec<Paragraph> {
        std::iter::from_fn(|| Paragraph::read(&mut input).unwrap()).collect()
    }

    #[test]
    fn a_continuation_is_never_taken_for_a_field() {
        let paragraphs = read_all(b"\nText: a\n Size: 1\nsize: 2\n \n\nSize:3");
        assert_eq!(paragraphs.len(), 2);
        assert_eq!(paragraphs[0].get("Text"), Some("a\n Size: 1"));
        assert_eq!(paragraphs[0].get("Size"), Some("2"));
        assert_eq!(paragraphs[1].get("Size"), Some("3"));
        assert_eq!(paragraphs[1].get("Text"), None);
    }

    #[test]
    fn an_endless_line_is_refused() {
        assert!(Paragraph::read(&mut io::BufReader::new(io::repeat(b'a'))).is_err());
    }

    proptest! {
        #[test]
        fn a_field_is_found_after_any_noise(noise in prop::collection::vec(any::<u8>(), 0..200)) {
            let paragraphs = read_all(&[&noise[..], b"\nWanted: a,\n b\nOther: c\n"].concat());
            prop_assert_eq!(paragraphs.last().unwrap().get("wanted"), Some("a,\n b"));
        }
    }
}
