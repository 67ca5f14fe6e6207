//! sstream-query's filters: `KEY=VALUE`, `KEY!=VALUE`, `KEY~REGEX` and `KEY!~REGEX`.

use std::{fmt, str::FromStr};

use regex::Regex;

use crate::Item;

#[derive(Clone, Debug)]
pub struct Filter {
    key: String,
    test: Test,
    negated: bool,
}

#[derive(Clone, Debug)]
enum Test {
    Equals(String),
    Contains(Regex),
}

#[derive(Debug, thiserror::Error)]
pub enum FilterError {
    #[error("expected KEY=VALUE, KEY!=VALUE, KEY~REGEX or KEY!~REGEX")]
    Syntax,
    #[error("{0}")]
    Regex(#[from] regex::Error),
}

impl Filter {
    pub fn equals(key: &str, value: &str) -> Self {
        Self { key: key.into(), test: Test::Equals(value.into()), negated: false }
    }

    /// A key that the item lacks reads as empty.
    pub fn matches(&self, item: &Item) -> bool {
        self.holds_for(&item.text(&self.key))
    }

    /// `None` if the item lacks the key.
    pub(super) fn verdict(&self, item: &Item) -> Option<bool> {
        item.get(&self.key).map(|value| self.holds_for(&value))
    }

    fn holds_for(&self, value: &str) -> bool {
        let holds = match &self.test {
            Test::Equals(wanted) => wanted == value,
            Test::Contains(pattern) => pattern.is_match(value),
        };
        holds != self.negated
    }
}

impl FromStr for Filter {
    type Err = FilterError;

    fn from_str(text: &str) -> Result<Self, FilterError> {
        let (key, value) = text.split_once(['=', '~']).ok_or(FilterError::Syntax)?;
        let value = value.trim_matches(' ');
        let test = match text.as_bytes()[key.len()] {
            b'=' => Test::Equals(value.into()),
            _ => Test::Contains(Regex::new(value)?),
        };
        let negated = key.ends_with('!');
        let key = key.strip_suffix('!').unwrap_or(key).trim_matches(' ');
        if key.is_empty() || !key.chars().all(|c| c.is_alphanumeric() || "_-|.".contains(c)) {
            return Err(FilterError::Syntax);
        }
        Ok(Self { key: key.into(), test, negated })
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let not = if self.negated { "!" } else { "" };
        match &self.test {
            Test::Equals(value) => write!(f, "{}{not}={value}", self.key),
            Test::Contains(pattern) => write!(f, "{}{not}~{pattern}", self.key),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Document;

    #[test]
    fn each_operator_tests_the_flattened_item() {
        let text = r#"{"format": "products:1.0", "products": {"p": {"arch": "amd64",
            "versions": {"1": {"items": {"i": {"size": 7, "opts": "a=b"}}}}}}}"#;
        let document = Document::parse(text).unwrap();
        let item = document.items().next().unwrap();
        for (filter, holds) in [
            ("arch=amd64", true),
            ("arch = amd64", true),
            ("arch=amd", false),
            ("arch!=amd64", false),
            ("arch~md", true),
            ("arch~^(i386|arm64)$", false),
            ("arch !~ arm", true),
            ("size=7", true),
            ("opts=a=b", true),
            ("missing=", true),
            ("missing!=x", true),
            ("item_name=i", true),
        ] {
            assert_eq!(filter.parse::<Filter>().unwrap().matches(&item), holds, "{filter}");
        }
        for text in ["arch", "=x", "a b=c", "arch~("] {
            assert!(text.parse::<Filter>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn a_filter_reads_back_from_its_own_text(text in "[aé !=~(]{0,7}") {
            if let Ok(filter) = text.parse::<Filter>() {
                let shown = filter.to_string();
                prop_assert_eq!(shown.parse::<Filter>().unwrap().to_string(), shown);
            }
        }
    }
}
