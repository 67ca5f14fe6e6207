//! Kernel command lines: text and proxied files, checked so that iPXE passes them on whole.

use firstlight_model::cmdline::{IpxeError, check_characters, check_words};

use crate::BootFile;

/// Stands for a file in the text. No user's text can hold it, since it is a control character.
const FILE_MARK: char = '\0';

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cmdline {
    text: String,
    /// One for each [`FILE_MARK`].
    files: Vec<BootFile>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CmdlineError {
    #[error(transparent)]
    Ipxe(#[from] IpxeError),
    #[error("{0:?} cannot be the name of a kernel parameter")]
    Name(String),
    #[error("the quotes in the value of `{0}` would split it, or join it to the next parameter")]
    Quotes(String),
    #[error("the only template here is {{{{ {0} \"…\" }}}}")]
    Template(&'static str),
    #[error("a file that it names: {0}")]
    File(String),
}

impl Cmdline {
    /// Takes `text` as it is.
    pub fn literal(text: &str) -> Result<Self, CmdlineError> {
        let mut cmdline = Self::default();
        cmdline.push_text(text.trim())?;
        cmdline.checked()
    }

    /// Expands Pixiecore's template, in which `{{ FUNCTION "name" }}` stands for a proxied file.
    pub(crate) fn expand(
        template: &str,
        function: &'static str,
        resolve: impl Fn(&str) -> Result<BootFile, String>,
    ) -> Result<Self, CmdlineError> {
        Self::fragment(template.trim(), function, resolve)?.checked()
    }

    /// As [`Self::expand`], for a value that is yet to become part of a line.
    pub(crate) fn fragment(
        mut template: &str,
        function: &'static str,
        resolve: impl Fn(&str) -> Result<BootFile, String>,
    ) -> Result<Self, CmdlineError> {
        let mut cmdline = Self::default();
        while let Some((before, action)) = template.split_once("{{") {
            let (before, action) = match action.strip_prefix("- ") {
                Some(action) => (before.trim_end(), action),
                None => (before, action),
            };
            let (name, after) = call(action, function).ok_or(CmdlineError::Template(function))?;
            cmdline.push_text(before)?;
            cmdline.text.push(FILE_MARK);
            cmdline.files.push(resolve(&name).map_err(CmdlineError::File)?);
            template = after;
        }
        cmdline.push_text(template)?;
        Ok(cmdline)
    }

    pub(crate) fn file(file: BootFile) -> Self {
        Self { text: FILE_MARK.into(), files: vec![file] }
    }

    /// Joins `name` and `name=value` parameters, quoting a value only if it holds white space.
    pub(crate) fn from_parameters<'a>(
        parameters: impl IntoIterator<Item = (&'a str, Option<Self>)>,
    ) -> Result<Self, CmdlineError> {
        let mut line = Self::default();
        for (name, value) in parameters {
            if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c == '"') {
                return Err(CmdlineError::Name(name.to_owned()));
            }
            if !line.text.is_empty() {
                line.text.push(' ');
            }
            line.push_text(name)?;
            let Some(Self { text, files }) = value else { continue };
            let text = if text.contains([' ', '\t']) { format!("\"{text}\"") } else { text };
            if !is_one_kernel_word(&text) {
                return Err(CmdlineError::Quotes(name.to_owned()));
            }
            line.text.extend(["=", &text]);
            line.files.extend(files);
        }
        line.checked()
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    pub fn files(&self) -> impl Iterator<Item = &BootFile> {
        self.files.iter()
    }

    /// Appends the line to `out`, with whatever `link` writes in the place of each file.
    pub fn write(&self, out: &mut String, mut link: impl FnMut(&mut String, &BootFile)) {
        let mut files = self.files.iter();
        for text in self.text.split(FILE_MARK) {
            out.push_str(text);
            if let Some(file) = files.next() {
                link(out, file);
            }
        }
    }

    fn push_text(&mut self, text: &str) -> Result<(), CmdlineError> {
        check_characters(text)?;
        self.text.push_str(text);
        Ok(())
    }

    fn checked(self) -> Result<Self, CmdlineError> {
        check_words(&self.text)?;
        Ok(self)
    }
}

/// Linux has no escapes: each `"` turns quoting on or off (`next_arg` in `lib/cmdline.c`).
fn is_one_kernel_word(text: &str) -> bool {
    let runs: Vec<&str> = text.split('"').collect();
    runs.len() % 2 == 1 && runs.iter().step_by(2).all(|bare| !bare.contains([' ', '\t']))
}

/// Reads `FUNCTION "argument" }}`. Returns the argument, and the text after the action.
fn call<'a>(action: &'a str, function: &str) -> Option<(String, &'a str)> {
    let literal = action.trim_start().strip_prefix(function)?.trim_start();
    let (argument, rest) = match literal.strip_prefix('`') {
        Some(raw) => raw.split_once('`').map(|(argument, rest)| (argument.to_owned(), rest))?,
        None => {
            // Go's escapes are JSON's, for all that a URL or a path is likely to hold.
            let mut strings = serde_json::Deserializer::from_str(literal).into_iter::<String>();
            (strings.next()?.ok()?, literal.get(strings.byte_offset()..)?)
        }
    };
    let rest = rest.trim_start();
    let after =
        rest.strip_prefix("}}").or_else(|| rest.strip_prefix("-}}").map(str::trim_start))?;
    Some((argument, after))
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Source;

    pub(crate) fn shown(cmdline: &Cmdline) -> String {
        let mut out = String::new();
        cmdline.write(&mut out, |out, file| out.push_str(&format!("<{}>", file.source)));
        out
    }

    fn expand(template: &str) -> Result<String, CmdlineError> {
        let resolve = |name: &str| Ok(Source::Path(name.into()).into());
        Cmdline::expand(template, "ID", resolve).map(|cmdline| shown(&cmdline))
    }

    #[test]
    fn templates_are_read_as_go_reads_them() {
        for (template, line) in [
            (" quiet\r\n", "quiet"),
            (r#"a={{ ID "x" }} b={{ID "y}}\u0026"}}"#, "a=<x> b=<y}}&>"),
            ("a= {{- ID `x y` -}}\n ,b", "a=<x y>,b"),
            ("ds=nocloud;s=http://h/#x ip=${ip}", "ds=nocloud;s=http://h/#x ip=${ip}"),
        ] {
            assert_eq!(expand(template).as_deref(), Ok(line));
        }
    }

    #[test]
    fn what_ipxe_would_act_on_is_refused() {
        for (template, error) in [
            ("a ; shell", IpxeError::Operator(";".into()).into()),
            ("a\t||\tshell", IpxeError::Operator("||".into()).into()),
            ("&& shell", IpxeError::Operator("&&".into()).into()),
            ("a #b", IpxeError::Comment.into()),
            ("a\nshell", IpxeError::Control.into()),
            ("a\0b", IpxeError::Control.into()),
            ("a\\", IpxeError::Continuation.into()),
            (r#"{{ URL "x" }}"#, CmdlineError::Template("ID")),
            (r#"{{ ID "x" "#, CmdlineError::Template("ID")),
        ] {
            assert_eq!(expand(template), Err(error), "{template}");
        }
    }

    proptest! {
        #[test]
        fn an_accepted_line_is_one_ipxe_command(
            template in r#"([a;|&#\\"` \t\n\x00é-]|\{\{|\}\}|ID|\{\{ ID "f" \}\}){0,12}"#,
        ) {
            if let Ok(line) = expand(&template) {
                prop_assert!(!line.contains(['\n', '\0']) && !line.ends_with('\\'));
                for word in line.split([' ', '\t']) {
                    prop_assert!(![";", "||", "&&"].contains(&word) && !word.starts_with('#'));
                }
            }
        }
    }
}
