//! Rewrites JSON in its stored form without building a tree, which is slower and many times
//! the size of its text. serde_json has checked the text, and still reads every escape.

use std::{borrow::Cow, ops::Range};

use serde_json::{Number, value::RawValue};

use crate::json::string_length;

pub(crate) enum Fault {
    TooDeep,
    /// Half a surrogate pair, which is well-formed JSON but not text.
    Escape(serde_json::Error),
}

/// Compact, with sorted keys, and the last of any that repeat.
pub(crate) fn rewrite(json: &RawValue, max_depth: usize) -> Result<String, Fault> {
    let rest = json.get();
    let mut rewriter =
        Rewriter { rest, out: String::with_capacity(rest.len()), members: Vec::new() };
    rewriter.value(max_depth).map(|()| rewriter.out)
}

struct Rewriter<'a> {
    rest: &'a str,
    out: String,
    /// Those of every open object: its key, and where in `out` it stands.
    members: Vec<(Cow<'a, str>, Range<usize>)>,
}

impl<'a> Rewriter<'a> {
    /// The first byte of the next token. Separators say nothing that the grammar does not.
    fn peek(&mut self) -> Option<u8> {
        let gap = self.rest.bytes().position(|byte| byte > b' ' && byte != b',' && byte != b':');
        self.take(gap?);
        self.rest.bytes().next()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(length).unwrap_or((self.rest, ""));
        taken
    }

    fn value(&mut self, levels: usize) -> Result<(), Fault> {
        match self.peek() {
            Some(b'"') => self.string().map(drop),
            Some(b'[') => self.array(levels.checked_sub(1).ok_or(Fault::TooDeep)?),
            Some(b'{') => self.object(levels.checked_sub(1).ok_or(Fault::TooDeep)?),
            _ => {
                let end = self.rest.bytes().position(|b| b <= b' ' || b",]}".contains(&b));
                let word = self.take(end.unwrap_or(self.rest.len()));
                let may_be_respelt = word.starts_with('-') || word.contains(['e', 'E']);
                match Some(word).filter(|_| may_be_respelt && !word.starts_with(['t', 'f'])) {
                    Some(number) => {
                        self.out += number.parse::<Number>().map_err(Fault::Escape)?.as_str()
                    }
                    None => self.out += word,
                }
                Ok(())
            }
        }
    }

    fn string(&mut self) -> Result<Cow<'a, str>, Fault> {
        let (length, has_escape) = string_length(&self.rest.as_bytes()[1..]);
        let quoted = self.take(length + 1);
        if !has_escape {
            self.out += quoted;
            return Ok(quoted.trim_matches('"').into());
        }
        let text: String = serde_json::from_str(quoted).map_err(Fault::Escape)?;
        self.out += &serde_json::to_string(&text).map_err(Fault::Escape)?;
        Ok(text.into())
    }

    fn array(&mut self, levels: usize) -> Result<(), Fault> {
        self.open();
        while self.peek().is_some_and(|byte| byte != b']') {
            self.value(levels)?;
            self.out.push(',');
        }
        self.close();
        Ok(())
    }

    fn object(&mut self, levels: usize) -> Result<(), Fault> {
        self.open();
        let (first, body) = (self.members.len(), self.out.len());
        while self.peek() == Some(b'"') {
            let start = self.out.len() - body;
            let key = self.string()?;
            self.out.push(':');
            self.value(levels)?;
            self.out.push(',');
            self.members.push((key, start..self.out.len() - body));
        }
        let members = &mut self.members[first..];
        if !members.is_sorted_by(|one, next| one.0 < next.0) {
            let unsorted = self.out.split_off(body);
            members.sort_by(|one, other| one.0.cmp(&other.0));
            let latest = members.chunk_by(|one, next| one.0 == next.0).filter_map(<[_]>::last);
            self.out.extend(latest.map(|(_, span)| &unsorted[span.clone()]));
        }
        self.members.truncate(first);
        self.close();
        Ok(())
    }

    fn open(&mut self) {
        let bracket = self.take(1);
        self.out += bracket;
    }

    fn close(&mut self) {
        if self.out.ends_with(',') {
            self.out.pop();
        }
        let bracket = self.take(1);
        self.out += bracket;
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use serde_json::Value;

    use super::*;

    fn any_json() -> impl Strategy<Value = String> {
        const TEXT: &str = r#""([ab,:\]}é ]|\\["\\/n]|\\u00(61|e9|1f)|\\ud83d(\\ude00)?){0,3}""#;
        const NUMBER: &str = r"-?(0|[1-9][0-9]{0,25})(\.[0-9]{1,3})?([eE][-+]?[0-9]{1,3})?";
        const GAP: &str = "[ \t\r\n]{0,1}";
        prop_oneof![TEXT, NUMBER, "true|false|null"].prop_recursive(4, 32, 4, |inner| {
            let item = (GAP, inner, GAP).prop_map(|(before, it, after)| before + &it + &after);
            let member = (GAP, TEXT, GAP, item.clone())
                .prop_map(|(before, key, after, value)| format!("{before}{key}{after}:{value}"));
            prop_oneof![
                vec(item, 0..4).prop_map(|items| format!("[{}]", items.join(","))),
                vec(member, 0..5).prop_map(|members| format!("{{{}}}", members.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        #[test]
        fn it_writes_what_a_tree_would(text in any_json(), max_depth in 0usize..6) {
            let tree = serde_json::from_str::<Value>(&text).ok();
            let expected = tree.filter(|_| crate::json::depth(text.as_bytes()) <= max_depth);
            let rewritten = rewrite(serde_json::from_str(&text).unwrap(), max_depth).ok();
            prop_assert_eq!(rewritten, expected.map(|tree| tree.to_string()));
        }
    }
}
