//! What pasting does to a file, which a parser's own message would not name.

/// A remark to add to a syntax error on `line`, or nothing. Parsers often notice a line late.
pub fn likely_slip(text: &str, line: usize) -> String {
    let near = (1..).zip(text.lines()).take(line).skip(line.saturating_sub(2));
    let slip = |(number, text): (usize, &str)| {
        let what = match text.trim_start() {
            _ if text.contains('\u{a0}') => "has a no-break space; type a plain one",
            start if start.starts_with("```") => "is a Markdown fence; delete it",
            start if start.starts_with("//") || start.starts_with("/*") => {
                "is not a comment here; start it with #"
            }
            _ => return None,
        };
        Some(format!(" (line {number} {what})"))
    };
    near.filter_map(slip).next().unwrap_or_default()
}
