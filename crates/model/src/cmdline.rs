//! Kernel command lines: what iPXE can pass on whole, and the template that a profile holds.

mod lint;

use std::collections::{BTreeMap, HashSet};

use minijinja::{
    Environment, ErrorKind, Template, UndefinedBehavior, Value, machinery::get_compiled_template,
    value::ValueKind,
};

use crate::{
    FieldError, Instance, Mac, Variables,
    template::{
        lint::{listed, not_known},
        variables::{
            FILES, IMAGE, INSTANCE_VARIABLES, METADATA_URL, Reads, SERVER_URL, known_variables,
        },
    },
};

const FIELD: &str = "cmdline";

/// Ends a template that loops without bound.
const MAX_INSTRUCTIONS: u64 = 50_000;

/// Linux's `COMMAND_LINE_SIZE` on x86 and arm64, less the final zero.
const MAX_LENGTH: usize = 2047;

/// A cmdline whose end the kernel would drop.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it comes to {0} bytes or more in the boot script, and Linux keeps only {MAX_LENGTH}")]
pub struct TooLong(usize);

/// Measures `line` as iPXE passes it on, with one space between words.
pub fn check_length(line: &str) -> Result<(), TooLong> {
    if line.len() <= MAX_LENGTH {
        return Ok(());
    }
    let with_spaces: usize = line.split_ascii_whitespace().map(|word| word.len() + 1).sum();
    let length = with_spaces.saturating_sub(1);
    if length > MAX_LENGTH { Err(TooLong(length)) } else { Ok(()) }
}

/// iPXE has no quoting. It splits a line at white space, and acts on some of the words.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum IpxeError {
    #[error("it holds a line break or another control character; write it on one line")]
    Control,
    #[error("iPXE would take the lone `{0}` as an operator; join it to a word or leave it out")]
    Operator(String),
    #[error("iPXE would drop everything from the word that starts with `#`")]
    Comment,
    #[error("iPXE would take the final `\\` as a line continuation")]
    Continuation,
}

pub fn ends_ipxe_command(word: &str) -> bool {
    matches!(word, ";" | "||" | "&&") || word.starts_with('#')
}

pub fn check_characters(text: &str) -> Result<(), IpxeError> {
    if text.contains(|c: char| c.is_control() && c != '\t') {
        Err(IpxeError::Control)
    } else {
        Ok(())
    }
}

/// `${name}` passes, and is left for iPXE to expand.
pub fn check_words(line: &str) -> Result<(), IpxeError> {
    match line.split_ascii_whitespace().find(|word| ends_ipxe_command(word)) {
        Some(word) if word.starts_with('#') => Err(IpxeError::Comment),
        Some(word) => Err(IpxeError::Operator(word.to_owned())),
        None if line.ends_with('\\') => Err(IpxeError::Continuation),
        None => Ok(()),
    }
}

/// A profile's cmdline, in Jinja's language. It may span lines, which are joined by a space.
pub struct CmdlineTemplate {
    environment: Environment<'static>,
    variables: HashSet<String>,
    reads: Reads,
    reads_metadata: bool,
}

impl CmdlineTemplate {
    pub fn new(source: &str) -> Result<Self, FieldError> {
        let mut environment = Environment::new();
        environment.set_fuel(Some(MAX_INSTRUCTIONS));
        environment.set_undefined_behavior(UndefinedBehavior::Chainable);
        environment.set_formatter(|out, _, value| Ok(out.write_str(&as_word(value)?)?));
        environment
            .add_template_owned(FIELD, source.to_owned())
            .map_err(|e| explain(&e, source))?;
        let template = environment.get_template(FIELD).map_err(|e| explain(&e, source))?;
        let mut variables = template.undeclared_variables(false);
        environment.globals().for_each(|(function, _)| _ = variables.remove(function));
        let is_unknown = |used: &&String| !known_variables().any(|known| known == *used);
        if let Some(unknown) = variables.iter().filter(is_unknown).min() {
            return Err(FieldError::new(FIELD, not_known(unknown)));
        }
        let reads = Reads::of(&listed(&get_compiled_template(&template).instructions));
        let reads_metadata = variables.contains("metadata")
            || template.undeclared_variables(true).iter().any(|path| may_be_metadata(path));
        Ok(Self { environment, variables, reads, reads_metadata })
    }

    /// Refuses a template whose own text is at fault, whatever a machine's record holds.
    pub fn check(source: &str) -> Result<(), FieldError> {
        lint::check(source, 0)
    }

    /// As [`Self::check`], leaving room for the word that a boot script adds for each initrd.
    pub(crate) fn check_with_initrds(source: &str, initrds: usize) -> Result<(), FieldError> {
        lint::check(source, initrds)
    }

    /// Whether the line holds a ticket, alone or in the URL of one of the profile's files.
    pub fn has_metadata_url(&self) -> bool {
        self.variables.contains(METADATA_URL) || self.variables.contains(FILES)
    }

    /// The names in each `files.NAME`.
    pub(crate) fn named_files(&self) -> &[String] {
        if self.variables.contains(FILES) { self.reads.members(FILES) } else { &[] }
    }

    /// Whether the line may hold a secret: a ticket, or a value from the instance's metadata.
    pub fn may_hold_secret(&self) -> bool {
        self.has_metadata_url() || self.reads_metadata
    }

    pub fn has_image(&self) -> bool {
        self.variables.contains(IMAGE)
    }

    /// Whether the line tells anything from the instance's record.
    pub fn is_personal(&self) -> bool {
        self.variables
            .iter()
            .any(|variable| !["mac", IMAGE, SERVER_URL].contains(&variable.as_str()))
    }

    /// `instance` is `None` for a machine that has no record.
    pub fn render(
        &self,
        instance: Option<&Instance>,
        mac: Mac,
        metadata_url: &str,
        image: &BTreeMap<String, String>,
    ) -> Result<String, FieldError> {
        let (mac, image) = (Some(mac), Some(image));
        self.render_for(&Variables { instance, mac, metadata_url, image, ..Variables::default() })
    }

    /// As [`Self::render`], with every variable.
    pub fn render_for(&self, machine: &Variables<'_>) -> Result<String, FieldError> {
        let template = self.template()?;
        let text = template.render(self.context(machine));
        one_line(&text.map_err(|error| explain(&error, template.source()))?)
    }

    fn context(&self, machine: &Variables<'_>) -> Value {
        Value::from_pairs(self.reads.values(machine))
    }

    fn template(&self) -> Result<Template<'_, '_>, FieldError> {
        self.environment.get_template(FIELD).map_err(|error| explain(&error, ""))
    }
}

/// `path` is a variable with its attributes. A bare `instance` may be indexed by anything.
fn may_be_metadata(path: &str) -> bool {
    let mut names = path.split('.');
    if names.next() != Some("instance") {
        return false;
    }
    match names.next() {
        Some(member) => member == "metadata" || !INSTANCE_VARIABLES.contains(&member),
        None => true,
    }
}

/// A value from a record must not add a kernel parameter, or be expanded by iPXE or Pixiecore.
fn as_word(value: &Value) -> Result<String, minijinja::Error> {
    let refuse = |why| Err(minijinja::Error::new(ErrorKind::InvalidOperation, why));
    let text = match value.kind() {
        ValueKind::Undefined | ValueKind::None => {
            return refuse("this machine has no such value; give it one, or add `| default(…)`");
        }
        ValueKind::Bool => value.is_true().to_string(),
        ValueKind::String | ValueKind::Number => value.to_string(),
        _ => return refuse("the value is a list or a mapping; pick a member, or add `| join(…)`"),
    };
    let is_plain = !text.contains(|c: char| c.is_whitespace() || matches!(c, '"' | '{'));
    if is_plain || value.is_safe() {
        return Ok(text);
    }
    refuse("the value holds white space, `\"` or `{`; add `| safe` if that is meant")
}

fn one_line(text: &str) -> Result<String, FieldError> {
    let line = text.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
    let checked = check_characters(&line).and_then(|()| check_words(&line));
    checked.map_err(|error| FieldError::new(FIELD, error))?;
    check_length(&line).map_err(|error| FieldError::new(FIELD, error))?;
    Ok(line)
}

/// Quotes the `{{ … }}` at fault, and never a value.
fn explain(error: &minijinja::Error, source: &str) -> FieldError {
    let action = error.range().and_then(|range| {
        let start = source.get(..range.start)?.rfind("{{")?;
        let length = source[start..].find("}}")? + 2;
        (start + length > range.start).then(|| format!("{}: ", &source[start..start + length]))
    });
    let problem = error.detail().map_or_else(|| error.kind().to_string(), str::to_owned);
    FieldError::new(FIELD, action.unwrap_or_default() + &problem)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::JsonText;

    const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

    fn render(source: &str, metadata: serde_json::Value) -> Result<String, String> {
        let instance = Instance {
            name: Some("web".into()),
            addresses: vec!["10.0.0.0/24".parse().unwrap(), "10.1.0.7".parse().unwrap()],
            metadata: Some(JsonText::new(&metadata)),
            ..Instance::default()
        };
        let template = CmdlineTemplate::new(source).unwrap();
        template
            .render(Some(&instance), MAC, "http://h/t/x", &BTreeMap::new())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_template_reads_the_record() {
        let metadata = json!({"disk": {"gb": 20}, "on": true, "tags": ["a", "b"], "more": "x y=1"});
        for (source, line) in [
            ("ds=nocloud;s={{ metadata_url }}/ ip=${ip}", "ds=nocloud;s=http://h/t/x/ ip=${ip}"),
            ("{{ name }} {{ instance.name }} {{ hostname }}", "web web web"),
            (
                "{{ mac }} {{ address }} {{ addresses[0] }}",
                "02:00:00:00:00:01 10.1.0.7 10.0.0.0/24",
            ),
            (
                "{{ metadata.disk.gb }} {{ metadata.on }} {{ metadata.tags | join(',') }}",
                "20 true a,b",
            ),
            (
                "a\r\n{% if metadata.no.such %}b{% endif %}\n  {{ metadata.x | default(1) }}\n",
                "a 1",
            ),
            ("{{ metadata.more | safe }}", "x y=1"),
            ("{{ name | replace('w', metadata.tags[1]) }}#{{ metadata.disk.gb + 1 }}", "beb#21"),
            ("{% for tag in metadata.tags %}{{ loop.cycle(1, 2) }}{% endfor %}", "12"),
            (
                "{% set name = metadata.disk %}{{ name.gb }} {{ instance.rack | default(0) }}",
                "20 0",
            ),
        ] {
            assert_eq!(CmdlineTemplate::check(source), Ok(()));
            assert_eq!(render(source, metadata.clone()).as_deref(), Ok(line));
        }
    }

    #[test]
    fn a_template_that_cannot_work_is_refused_at_once() {
        for (source, message) in [
            ("{{ metadata_uri }}", "`metadata_uri` is not known; did you mean `metadata_url`?"),
            ("{{ zzz }}", "the variables are id, name"),
            ("{{ name", "unexpected end of input"),
            (r#"a {{ ID "x" }}"#, r#"{{ ID "x" }}: unexpected"#),
            ("a={{ name }} || shell", "the lone `||`"),
            ("a={{ name | uper }}", "there is no filter `uper`"),
            ("{% if metadata.a %}{{ metadata.a | tojson }}{% endif %}", "no filter `tojson`"),
            ("{% if metadata.a and name is defind %}a{% endif %}", "there is no test `defind`"),
            ("{{ metadata.mac.replace(':', '-') }}", "as in `| replace`"),
            ("{{ macs | map('uper') | join }}", "unknown filter"),
            ("{{ mac | replace(':') }}", "missing argument"),
            ("{{ name | upper(1) }}", "too many arguments"),
            ("{{ instance.hostnme }}", "`instance` has no member `hostnme`"),
            ("{{ image.squashfs }}", "`image` has no member `squashfs`"),
            ("{{ hostname.short }}", "`hostname` has no member `short`"),
            ("{{ addresses }}", "`addresses` is a list or a mapping"),
            ("{% for _ in range(999) %}{{ range(999) | sum }}{% endfor %}", "fuel"),
            (&format!("{} {{{{ id }}}}", "a".repeat(2011)), "2048 bytes or more"),
        ] {
            let error = CmdlineTemplate::check(source).unwrap_err().to_string();
            assert!(error.starts_with("cmdline: ") && error.contains(message), "{error}");
        }
    }

    #[test]
    fn a_value_that_is_missing_or_would_not_stay_text_is_named_but_not_shown() {
        for (value, message) in [
            (json!(null), "no such value"),
            (json!(["secret"]), "a list or a mapping"),
            (json!("secret init=/bin/sh"), "white space"),
            (json!("${secret}"), "white space"),
        ] {
            let error = render("{{ name }} a={{ metadata.a }}", json!({"a": value})).unwrap_err();
            assert!(error.starts_with("cmdline: {{ metadata.a }}: "), "{error}");
            assert!(error.contains(message) && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_value_cannot_push_the_line_past_the_kernels_limit() {
        let line = |length| render("a={{ metadata.a }}", json!({"a": "b".repeat(length)}));
        assert_eq!(line(2045).unwrap().len(), 2047);
        assert!(line(2046).unwrap_err().ends_with("Linux keeps only 2047"));
    }

    proptest! {
        #[test]
        fn a_value_never_adds_a_word(value in r#"[a;|&#\\"${} \t\n\x00\u{a0}]{1,4}"#) {
            if let Ok(line) = render("a {{ metadata.v }} z", json!({"v": value})) {
                prop_assert_eq!(line.split(' ').collect::<Vec<_>>(), ["a", &value, "z"]);
                prop_assert!(!line.contains("${") && ![";", "||", "&&"].contains(&&*value), "{}", line);
            }
        }
    }
}
