//! The parser's events, each with its line, and the slips that only the source text shows.

use granit_parser::{Event, Parser, ScalarStyle, Span, StrInput};

use super::{YamlError, is_null};
use crate::likely_slip;

pub(crate) struct Events<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    line: usize,
    /// The offset and line at which the last scalar or alias of this document ended.
    last_end: Option<(usize, usize)>,
    /// Errors after which the reading went on.
    pub errors: Vec<YamlError>,
    pub warnings: Vec<YamlError>,
}

impl<'a> Events<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut options = granit_parser::Options::default();
        // Other parsers let a flow list close at its key's indentation, so people write that.
        options.strict_indentation = false;
        // A file that lacks its last line feed must not change the userdata that ends it.
        options.block_scalar_eof_without_line_feed = false;
        Self {
            text,
            parser: Parser::new_from_str_with_options(text, options),
            line: 1,
            last_end: None,
            errors: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The line of the last event.
    pub fn line(&self) -> usize {
        self.line
    }

    /// An error that ends the reading. It searches the text for a cause, so it is not for loops.
    pub fn fatal(&self, problem: impl ToString) -> YamlError {
        YamlError::new(self.line, problem.to_string() + &likely_slip(self.text, self.line))
    }

    /// Notes an error on the last event's line, after which the reading can go on.
    pub fn refuse(&mut self, problem: impl ToString) {
        self.errors.push(YamlError::new(self.line, problem));
    }

    pub fn next(&mut self) -> Result<Event<'a>, YamlError> {
        let (event, span) = match self.parser.next() {
            None => return Err(self.fatal("the file ends too early")),
            Some(Ok(next)) => next,
            Some(Err(error)) => {
                self.line = error.marker().line();
                return Err(self.fatal(error.info()));
            }
        };
        self.line = span.start.line();
        match &event {
            Event::Scalar { style: ScalarStyle::Plain { implicit: true, .. }, .. } => {}
            Event::Scalar { .. } | Event::Alias { .. } => {
                self.check_comments_before(span);
                self.last_end = span.end.byte_offset().map(|offset| (offset, span.end.line()));
            }
            Event::DocumentEnd { .. } => {
                self.check_comments_before(span);
                self.last_end = None;
            }
            _ => {}
        }
        Ok(event)
    }

    /// The first event of the next document that is not empty.
    pub fn next_document(&mut self) -> Result<Option<Event<'a>>, YamlError> {
        loop {
            match self.next()? {
                Event::StreamEnd { .. } => return Ok(None),
                Event::StreamStart { .. }
                | Event::DocumentStart { .. }
                | Event::DocumentEnd { .. } => {}
                event if is_null(&event) => {}
                event => return Ok(Some(event)),
            }
        }
    }

    /// Looks for what a word processor does to text that has no quotes around it.
    pub fn check_plain(&mut self, text: &str) -> Result<(), YamlError> {
        if text.is_ascii() {
            return Ok(());
        }
        // Valid YAML, but `key: value` read as one piece of text is never meant.
        if text.contains(":\u{a0}") || text.trim_start_matches('-').starts_with('\u{a0}') {
            return Err(self.fatal("expected a space"));
        }
        if text.starts_with(['“', '‘', '„']) && text.ends_with(['”', '’', '“']) {
            let problem = "curly quotes become part of the text; type straight ones";
            self.warnings.push(YamlError::new(self.line, problem));
        }
        Ok(())
    }

    /// Without `|` before it, the first line of userdata is a comment.
    fn check_comments_before(&mut self, next: Span) {
        let Some((start, first_line)) = self.last_end else { return };
        let gap = next.start.byte_offset().and_then(|end| self.text.get(start..end));
        let Some(gap) = gap.filter(|gap| gap.contains('#')) else { return };
        for (line, text) in (first_line..).zip(gap.replace("\r\n", "\n").split(['\r', '\n'])) {
            let comment = text.find('#').map_or("", |at| &text[at..]);
            let headers = ["#!/", "#! /", "#!ipxe", "#cloud-config", "## template:", "#include "];
            if let Some(header) = headers.iter().find(|header| comment.starts_with(**header))
                && (*header != "#include " || comment.contains("://"))
            {
                let problem = format!(
                    "YAML takes `{header}…` for a comment, and drops it; put `|` after the key, \
                     and the text on the lines below"
                );
                self.warnings.push(YamlError::new(line, problem));
            }
        }
    }
}
