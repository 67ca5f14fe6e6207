//! Keeps a value from a record one value in a document, whatever that document's language.
//!
//! A value is printed bare only if it is plain, and so means nothing to a shell, YAML, JSON,
//! debconf or kickstart. Any other must pass through `tojson`, `shell_quote` or `safe`.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use minijinja::{
    Environment, Error, ErrorKind, State, Value, filters,
    value::{Object, Rest, ValueKind, ValueOrKwargs},
};

use crate::controls;

/// The variable that holds the [`Pass`]. No template can spell it.
pub(super) const PASS: &str = "$pass";

/// Stands for any text when only a document's structure is wanted.
const PLACEHOLDER: &str = "x";
const MAX_JSON_DEPTH: usize = 128;

/// One run of a template.
#[derive(Debug, Default)]
pub(super) struct Pass {
    /// The document starts with `#!`.
    pub is_script: bool,
    /// The quoting filters write [`PLACEHOLDER`] for each text.
    pub uses_placeholders: bool,
    /// A quoting filter has met text that is not plain.
    pub has_quoted: AtomicBool,
}

impl Object for Pass {}

pub(super) fn install(environment: &mut Environment<'static>) {
    environment.set_formatter(|out, _, value| Ok(out.write_str(&printed(value)?)?));
    // These would mark a value as safe, having escaped it only for HTML.
    environment.remove_filter("escape");
    environment.remove_filter("e");
    environment.add_filter("format", format);
    environment.add_filter("join", join);
    environment.add_filter("shell_quote", shell_quote);
    environment.add_filter("tojson", tojson);
    // It would print the whole context, ticket and all.
    environment.remove_global("debug");
}

fn refusal(why: &'static str) -> Error {
    Error::new(ErrorKind::InvalidOperation, why)
}

/// A leading `-` makes an option or a list item, `%` a section of a kickstart, and a final `:` a
/// key. YAML reserves a leading `@`, zsh expands a leading `=`, and `...` ends a YAML document.
fn is_plain(text: &str) -> bool {
    let is_allowed = |c: char| c.is_alphanumeric() || "._/:@%+=-".contains(c);
    !text.is_empty()
        && text.chars().all(is_allowed)
        && !text.starts_with(['-', '%', '@', '='])
        && !text.ends_with(':')
        && text != "..."
}

fn printed(value: &Value) -> Result<String, Error> {
    match value.kind() {
        // Only an `if` expression without an `else` gets here. Any other is an error before.
        ValueKind::Undefined => Ok(String::new()),
        ValueKind::None => Err(refusal("the value is null; give it one, or add `| tojson`")),
        ValueKind::Bool => Ok(value.is_true().to_string()),
        ValueKind::Number => Ok(value.to_string()),
        ValueKind::String if value.is_safe() || value.as_str().is_some_and(is_plain) => {
            Ok(value.to_string())
        }
        ValueKind::String => Err(refusal(
            "the value is not one plain word, and could change the document's structure; add \
             `| tojson` in YAML or JSON, `| shell_quote` in a command, or `| safe` if that is meant",
        )),
        _ => Err(refusal("the value is a list or a mapping; add `| tojson` or `| join(…)`")),
    }
}

/// Jinja's `format` trusts its result if it trusts the pattern, and every literal is trusted here.
fn format(state: &mut State, pattern: String, values: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    filters::format(state, &pattern.into(), values)
}

/// The result is safe if each item could be printed, and the template itself gave the separator.
fn join(state: &mut State, items: Value, rest: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let items = filters::list(state, items)?;
    let rest = rest.into_values();
    let is_safe = rest.len() <= 1
        && rest.iter().all(Value::is_safe)
        && items.try_iter()?.all(|item| printed(&item).is_ok());
    let arguments: Vec<_> = [items].into_iter().chain(rest).collect();
    let joined = Value::from_function(filters::join).call(state, &arguments)?;
    Ok(if is_safe { Value::from_safe_string(joined.to_string()) } else { joined })
}

fn pass(state: &State) -> Arc<Pass> {
    state.lookup(PASS).and_then(|value| value.downcast_object()).unwrap_or_default()
}

impl Pass {
    fn text<'a>(&self, text: &'a str) -> &'a str {
        if !is_plain(text) {
            self.has_quoted.store(true, Relaxed);
        }
        if self.uses_placeholders { PLACEHOLDER } else { text }
    }
}

/// One word of a POSIX shell.
fn shell_quote(state: &State, value: &Value) -> Result<Value, Error> {
    let text = match value.kind() {
        ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
        ValueKind::String => value.to_string(),
        ValueKind::Bool | ValueKind::Number => printed(value)?,
        _ => {
            return Err(refusal(
                "`shell_quote` takes text; for a list, add `| map(\"shell_quote\")`",
            ));
        }
    };
    let pass = pass(state);
    let text = pass.text(&text);
    // A preseed or a kickstart is read by lines, before any shell sees the quotes.
    let is_harmless = |c: char| c == '\t' || (c == '\n' && pass.is_script);
    if text.contains(|c| controls::is_control(c) && !is_harmless(c)) {
        return Err(refusal(
            "the value holds a control character, or a line break in a document that is no script",
        ));
    }
    let mut quoted = String::from("'");
    for character in text.chars() {
        if opens_jinja(&quoted, character) {
            quoted += "''";
        }
        match character {
            '\'' => quoted += "'\"'\"'",
            other => quoted.push(other),
        }
    }
    Ok(Value::from_safe_string(quoted + "'"))
}

/// cloud-init may run the result through a Jinja of its own.
fn opens_jinja(before: &str, character: char) -> bool {
    before.ends_with('{') && matches!(character, '{' | '%' | '#')
}

/// JSON on one line, which is YAML too.
fn tojson(state: &State, value: &Value) -> Result<Value, Error> {
    let mut writer = JsonWriter { state, pass: &pass(state), out: String::new() };
    writer.value(value, 0)?;
    Ok(Value::from_safe_string(writer.out))
}

/// Not serde's writer, since a template can build a value that is endless or that holds itself.
struct JsonWriter<'a, 'template, 'env> {
    state: &'a State<'template, 'env>,
    pass: &'a Pass,
    out: String,
}

impl JsonWriter<'_, '_, '_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        self.state.consume_fuel(1)?;
        if depth > MAX_JSON_DEPTH {
            return Err(refusal("the value is nested too deeply"));
        }
        match value.kind() {
            ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
            ValueKind::None => self.out += "null",
            ValueKind::Bool | ValueKind::Number => self.out += &printed(value)?,
            ValueKind::Seq | ValueKind::Iterable | ValueKind::Map => {
                self.collection(value, depth)?
            }
            _ => self.string(&value.to_string())?,
        }
        Ok(())
    }

    fn collection(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        let is_map = value.kind() == ValueKind::Map;
        self.out.push(if is_map { '{' } else { '[' });
        for (position, mut item) in value.try_iter()?.enumerate() {
            if position > 0 {
                self.out += ", ";
            }
            if is_map {
                self.string(&item.to_string())?;
                self.out += ": ";
                item = value.get_item(&item)?;
            }
            self.value(&item, depth + 1)?;
        }
        self.out.push(if is_map { '}' } else { ']' });
        Ok(())
    }

    fn string(&mut self, text: &str) -> Result<(), Error> {
        self.state.consume_fuel(text.len() as u64 / 16)?;
        self.out.push('"');
        for character in self.pass.text(text).chars() {
            // YAML 1.1 breaks lines at some controls, and forbids others. A shell acts on `'`
            // around JSON, and on `$` and a backquote inside its double quotes.
            let is_special = controls::is_control(character)
                || matches!(character, '\'' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
                || (self.pass.is_script && matches!(character, '$' | '`'))
                || opens_jinja(&self.out, character);
            match character {
                '"' | '\\' => self.out.extend(['\\', character]),
                '\n' => self.out += "\\n",
                _ if is_special => self.out += &format!("\\u{:04x}", u32::from(character)),
                _ => self.out.push(character),
            }
        }
        self.out.push('"');
        Ok(())
    }
}
