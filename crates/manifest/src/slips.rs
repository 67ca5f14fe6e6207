//! What typing and pasting do to a file, which a parser's own message would not name.

/// A remark to add to a syntax error on `line`, or nothing. Parsers often notice a line late.
pub fn likely_slip(text: &str, line: usize) -> String {
    let near = (1..).zip(text.lines()).take(line).skip(line.saturating_sub(2));
    let remark = |(number, text): (usize, &str)| Some(format!(" (line {number} {})", slip(text)?));
    near.filter_map(remark).next().unwrap_or_default()
}

fn slip(line: &str) -> Option<&'static str> {
    let start = line.trim_start();
    let starts_with_any = |marks: &[&str]| marks.iter().any(|mark| start.starts_with(mark));
    Some(match start {
        _ if line.contains('\u{a0}') => "has a no-break space; type a plain one",
        _ if start.starts_with("```") => "is a Markdown fence; delete it",
        _ if starts_with_any(&["//", "/*"]) => "is not a comment here; start it with #",
        _ if starts_with_any(&["<<<<<<<", "=======", ">>>>>>>"]) => "marks a merge conflict",
        _ if starts_with_any(&["– ", "— ", "• "]) => "starts with a typeset dash; type -",
        _ if start.starts_with('#') => return None,
        _ if line.contains(['“', '”']) => "has curly quotes; type straight ones",
        _ if lacks_space_after_colon(start) => "needs a space after its colon",
        _ if lacks_space_after_dash(start) => "needs a space after its dash",
        _ => return None,
    })
}

fn lacks_space_after_colon(line: &str) -> bool {
    let Some((key, value)) = line.trim_start_matches("- ").split_once(':') else { return false };
    let is_word = key.len() > 2 && key.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    is_word && value.starts_with(|c: char| !c.is_whitespace() && c != '/')
}

fn lacks_space_after_dash(line: &str) -> bool {
    let rest = line.strip_prefix('-').unwrap_or_default();
    rest.starts_with(|c: char| c.is_ascii_alphabetic()) && rest.contains(": ")
}
