//! Catches a quoting filter in the wrong place, such as `shell_quote` in a bare YAML string, where
//! a value's `: ` would still make a mapping.

use std::mem::{Discriminant, discriminant};

use granit_parser::{Event, Options, Parser};

/// The kinds of a YAML text's events, without their content. `None` if it is not YAML.
fn shape(text: &str) -> Option<Vec<Discriminant<Event<'_>>>> {
    let mut options = Options::default();
    options.strict_indentation = false;
    let mut kinds = Vec::new();
    let mut has_collection = false;
    for next in Parser::new_from_str_with_options(text, options) {
        let (event, _) = next.ok()?;
        has_collection |= matches!(event, Event::MappingStart { .. } | Event::SequenceStart { .. });
        kinds.push(discriminant(&event));
    }
    // A preseed or an INI file may well read as one long YAML string.
    has_collection.then_some(kinds)
}

/// `with_placeholders` is the same document, with one harmless word for each quoted text.
pub(super) fn check(document: &str, with_placeholders: &str) -> Result<(), &'static str> {
    let start = with_placeholders.trim_start();
    let must_be_yaml = start.starts_with("#cloud-config") || start.starts_with('{');
    match shape(with_placeholders) {
        None if must_be_yaml => {
            Err("the result is not valid YAML or JSON; `tojson` writes its own \
                                     quotes, so put none around it")
        }
        Some(meant) if shape(document).as_ref() != Some(&meant) => {
            Err("a value would change the structure of this YAML or JSON; let `| tojson` write \
                 the whole string, as in {{ (\"echo \" ~ x | shell_quote) | tojson }}")
        }
        _ => Ok(()),
    }
}
