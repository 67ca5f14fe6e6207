//! Keeps text from outside from giving orders to a terminal, or from hiding what stands beside it.

use std::borrow::Cow;

/// C0 and C1 controls, Unicode's line and paragraph separators, and the characters that reorder
/// the text around them (<https://www.unicode.org/reports/tr9/#Directional_Formatting_Characters>).
pub fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

/// Writes each control but line feed and tab as `\uXXXX`. JSON keeps its meaning, since only its
/// strings can hold them.
pub fn escape(text: &str) -> Cow<'_, str> {
    escape_where(text, |character| is_control(character) && !matches!(character, '\n' | '\t'))
}

/// Like [`escape`], for text that must stay on one line.
pub fn escape_all(text: &str) -> Cow<'_, str> {
    escape_where(text, is_control)
}

fn escape_where(text: &str, is_escaped: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&is_escaped) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_escaped(character) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn controls_are_shown_and_other_text_is_left() {
        assert_eq!(
            escape("a\x1b[2J\r\u{9b}\u{202e}\té\n"),
            "a\\u001b[2J\\u000d\\u009b\\u202e\té\n"
        );
        assert_eq!(escape_all("a\nb"), "a\\u000ab");
    }

    proptest! {
        #[test]
        fn json_keeps_its_meaning(text in "[\\x00-\\xff\u{2026}-\u{202f}\\\\]{0,9}") {
            let value = json!({&text: [&text]});
            let pretty = format!("{value:#}");
            let escaped = escape(&pretty);
            prop_assert!(!escaped.contains(|c| is_control(c) && c != '\n'));
            prop_assert_eq!(escaped.parse::<Value>().unwrap(), value);
        }
    }
}
