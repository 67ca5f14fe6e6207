//! Marks a template's own strings as safe, so that `{{ x | default("two words") }}` is allowed.
//!
//! MiniJinja does not tell a literal from a record's value, so the source is rewritten.

use minijinja::{
    machinery::{Token, tokenize},
    syntax::SyntaxConfig,
};

const BEFORE: &str = "(";
const AFTER: &str = "|safe)";

/// A template's source with `("…"|safe)` in place of each string. It has the same lines.
pub(super) struct Marked {
    pub source: String,
    /// Where in `source` each insertion starts, and its length.
    insertions: Vec<(usize, usize)>,
}

impl Marked {
    /// Text after a syntax error is left as it is, for the compiler to refuse.
    pub fn new(original: &str, syntax: SyntaxConfig) -> Self {
        let mut literals: Vec<(usize, usize)> = Vec::new();
        let mut follows_string = false;
        for (token, span) in tokenize(original, false, syntax).map_while(Result::ok) {
            let is_string = matches!(token, Token::Str(_) | Token::String(_));
            let (start, end) = (span.start_offset as usize, span.end_offset as usize);
            match literals.last_mut() {
                // Adjacent strings are one, as in Python.
                Some(last) if is_string && follows_string => last.1 = end,
                _ if is_string => literals.push((start, end)),
                _ => {}
            }
            follows_string = is_string;
        }
        let mut marked = Self { source: String::new(), insertions: Vec::new() };
        let mut copied = 0;
        for (start, end) in literals {
            for (offset, insertion) in [(start, BEFORE), (end, AFTER)] {
                marked.source += original.get(copied..offset).unwrap_or_default();
                marked.insertions.push((marked.source.len(), insertion.len()));
                marked.source += insertion;
                copied = offset;
            }
        }
        marked.source += original.get(copied..).unwrap_or_default();
        marked
    }

    /// Where a byte of the marked source stands in the original.
    pub fn original_offset(&self, offset: usize) -> usize {
        let before = self.insertions.iter().take_while(|(start, _)| *start < offset);
        offset - before.map(|(start, length)| (offset - start).min(*length)).sum::<usize>()
    }
}
