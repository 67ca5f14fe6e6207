//! Hollow's three templated URLs, in the part of Go's template language that names a field.

use std::str::FromStr;

use firstlight_model::{JsonText, json::scalar_text};
use serde_json::Value;

/// What Go prints for a field that the document lacks.
const NO_VALUE: &str = "<no value>";

#[derive(Clone, Debug)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    Field(Vec<String>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TemplateError {
    #[error("a {{{{ is never closed")]
    Unclosed,
    #[error("{{{{{0}}}}} is not supported; name a field, as in {{{{.facility}}}} or {{{{.a.b}}}}")]
    Unsupported(String),
}

/// Fields that are added to a document as it is read, by name.
#[derive(Clone, Debug, Default)]
pub struct Templates(pub Vec<(&'static str, Template)>);

impl FromStr for Template {
    type Err = TemplateError;

    fn from_str(mut source: &str) -> Result<Self, TemplateError> {
        let mut parts = Vec::new();
        while let Some((before, opened)) = source.split_once("{{") {
            let (action, after) = opened.split_once("}}").ok_or(TemplateError::Unclosed)?;
            let (action, before) =
                action.strip_prefix("- ").map_or((action, before), |a| (a, before.trim_end()));
            let (action, after) =
                action.strip_suffix(" -").map_or((action, after), |a| (a, after.trim_start()));
            parts.extend([Part::Text(before.to_owned()), Part::parse(action.trim())?]);
            source = after;
        }
        parts.push(Part::Text(source.to_owned()));
        Ok(Self(parts))
    }
}

impl Part {
    fn parse(action: &str) -> Result<Self, TemplateError> {
        if action.starts_with("/*") && action.ends_with("*/") {
            return Ok(Self::Text(String::new()));
        }
        let is_name =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let path = action.strip_prefix('.').filter(|path| path.split('.').all(is_name));
        let path = path.ok_or_else(|| TemplateError::Unsupported(action.to_owned()))?;
        Ok(Self::Field(path.split('.').map(str::to_owned).collect()))
    }
}

impl Template {
    /// `None` if a path leads through something that has no fields.
    fn render(&self, document: &Value) -> Option<String> {
        let field = |path: &[String]| {
            let mut value = document;
            for name in path {
                match value.as_object()?.get(name) {
                    Some(member) => value = member,
                    None => return Some(NO_VALUE.to_owned()),
                }
            }
            let other = || if value.is_null() { NO_VALUE.to_owned() } else { value.to_string() };
            Some(scalar_text(value).unwrap_or_else(other))
        };
        (self.0.iter())
            .map(|part| match part {
                Part::Text(text) => Some(text.clone()),
                Part::Field(path) => field(path),
            })
            .collect()
    }
}

impl Templates {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A stored field wins. If any template cannot be rendered, the document stays as it is.
    pub fn applied_to(&self, stored: &JsonText) -> JsonText {
        let mut document = stored.to_value();
        let missing = self.0.iter().filter(|(name, _)| document.get(name).is_none());
        let added: Option<Vec<_>> = missing
            .map(|(name, template)| Some(((*name).to_owned(), template.render(&document)?.into())))
            .collect();
        let (Some(members), Some(added)) = (document.as_object_mut(), added) else {
            return stored.clone();
        };
        members.extend(added);
        JsonText::new(&document)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn render(source: &str) -> Option<String> {
        source.parse::<Template>().unwrap().render(&json!({"a": "x", "b": {"c": 7}, "n": null}))
    }

    #[test]
    fn fields_render_as_in_go() {
        assert_eq!(render("{{.a}}/{{ .b.c }} {{- .a -}} {{/* note */}}!").unwrap(), "x/7x!");
        assert_eq!(render("{{.z}} {{.z.y}} {{.n}}").unwrap(), [NO_VALUE; 3].join(" "));
        assert_eq!(render("{{.a.b}}"), None);
    }

    #[test]
    fn the_rest_of_the_language_is_refused() {
        assert_eq!("{{.a".parse::<Template>().unwrap_err(), TemplateError::Unclosed);
        for source in ["{{}}", "{{a}}", "{{.a | html}}", "{{if .a}}", "{{.a..b}}"] {
            assert!(source.parse::<Template>().is_err(), "{source}");
        }
    }

    proptest! {
        #[test]
        fn text_without_an_action_is_kept(source in "[a-z{} .-]{0,12}") {
            let rendered = source.parse::<Template>().ok().and_then(|t| t.render(&json!({})));
            prop_assert_eq!(rendered.as_ref() == Some(&source), !source.contains("{{"));
        }
    }
}
