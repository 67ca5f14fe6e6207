//! Reads the JSON with which a Pixiecore API server answers.

use firstlight_model::{json::member_ignoring_case as field, text};
use serde_json::{Map, Value};
use url::Url;

use crate::{BootFile, Cmdline, CmdlineError, Linux, Plan, Source, SourceError};

#[derive(Debug, thiserror::Error)]
pub enum ReplyError {
    #[error("the reply is {0}")]
    Encoding(#[from] text::DecodeError),
    #[error("the reply is not a JSON object: {0}")]
    Json(#[from] serde_json::Error),
    #[error("the reply has neither `kernel` nor `ipxe-script`")]
    NoKernel,
    #[error("`{}` must be {wanted}", field.escape_debug())]
    Type { field: String, wanted: &'static str },
    #[error("`{0}`: {1}")]
    File(&'static str, SourceError),
    #[error("`cmdline`: {0}")]
    Cmdline(#[from] CmdlineError),
}

/// Relative URLs resolve against `base`.
pub fn parse(body: &[u8], base: &Url) -> Result<Plan, ReplyError> {
    let reply: Map<String, Value> = serde_json::from_str(&text::decode(body)?)?;
    let string = |key| match field(&reply, key) {
        None => Ok(""),
        Some(value) => value.as_str().ok_or_else(|| wrong_type(key, "a string")),
    };
    let script = string("ipxe-script")?;
    if !script.is_empty() {
        return Ok(Plan::Script(script.to_owned()));
    }
    let kernel = match string("kernel")? {
        "" => return Err(ReplyError::NoKernel),
        url => resolve(url, base).map_err(|error| ReplyError::File("kernel", error))?,
    };
    Ok(Plan::Linux(Linux {
        kernel,
        initrds: initrds(field(&reply, "initrd"), base)?,
        cmdline: cmdline(field(&reply, "cmdline"), base)?,
        message: string("message")?.to_owned(),
    }))
}

fn wrong_type(field: &str, wanted: &'static str) -> ReplyError {
    ReplyError::Type { field: field.to_owned(), wanted }
}

fn resolve(url: &str, base: &Url) -> Result<BootFile, SourceError> {
    if url.trim().is_empty() {
        return Err(SourceError::Empty);
    }
    Source::from_url(base.join(url)?).map(BootFile::from)
}

fn initrds(value: Option<&Value>, base: &Url) -> Result<Vec<BootFile>, ReplyError> {
    let not_a_list = || wrong_type("initrd", "a list of strings");
    let Some(value) = value else { return Ok(Vec::new()) };
    let initrd = |url: &Value| {
        resolve(url.as_str().ok_or_else(not_a_list)?, base)
            .map_err(|error| ReplyError::File("initrd", error))
    };
    value.as_array().ok_or_else(not_a_list)?.iter().map(initrd).collect()
}

fn cmdline(value: Option<&Value>, base: &Url) -> Result<Cmdline, ReplyError> {
    let file = |url: &str| resolve(url, base).map_err(|error| error.to_string());
    let object = match value {
        None => return Ok(Cmdline::default()),
        Some(Value::String(template)) => return Ok(Cmdline::expand(template, "URL", file)?),
        Some(Value::Object(object)) => object,
        Some(_) => return Err(wrong_type("cmdline", "a string or an object")),
    };
    let mut parameters = Vec::new();
    for (name, value) in object {
        let value = match (value, value.get("url")) {
            (Value::Bool(false), _) => continue,
            (Value::Bool(true), _) => None,
            (Value::String(template), _) => Some(Cmdline::fragment(template, "URL", file)?),
            (Value::Number(number), _) => Some(Cmdline::literal(&number.to_string())?),
            (_, Some(Value::String(url))) => {
                Some(Cmdline::file(file(url).map_err(CmdlineError::File)?))
            }
            _ => {
                let wanted = r#"a string, a number, a boolean or {"url": "…"}"#;
                return Err(wrong_type(&format!("cmdline.{name}"), wanted));
            }
        };
        parameters.push((name.as_str(), value));
    }
    parameters.sort_by_key(|(name, _)| *name);
    Ok(Cmdline::from_parameters(parameters)?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::cmdline::tests::shown;

    fn read(body: impl AsRef<[u8]>) -> Result<Plan, String> {
        parse(body.as_ref(), &"http://api/baz/v1".parse().unwrap()).map_err(|e| e.to_string())
    }

    fn linux(reply: Value) -> Linux {
        match read(reply.to_string()).unwrap() {
            Plan::Linux(linux) => linux,
            Plan::Script(script) => panic!("{script}"),
        }
    }

    #[test]
    fn urls_resolve_against_the_prefix() {
        let linux = linux(json!({
            "Kernel": "/k",
            "INITRD": ["i", "https://mirror/i", "file:///srv/i"],
            "cmdline": r#"a={{ URL "/c" }}"#,
            "message": null,
            "unknown": 1,
        }));
        let files: Vec<String> = linux.files().map(|file| file.source.to_string()).collect();
        let expected = "http://api/k http://api/baz/i https://mirror/i /srv/i http://api/c";
        assert_eq!(files.join(" "), expected);
    }

    #[test]
    fn an_object_gives_sorted_parameters() {
        let cmdline = json!({
            "z": "1", "on": true, "off": false, "n": 115200, "f": 0.5, "empty": "", "B": "a b",
            "say": "a \"b\" c", "config": {"url": "c"}, "t": "{{ URL `/t` }}",
        });
        assert_eq!(
            shown(&linux(json!({"kernel": "k", "cmdline": cmdline})).cmdline),
            r#"B="a b" config=<http://api/baz/c> empty= f=0.5 n=115200 on say="a "b" c" "#
                .to_owned()
                + "t=<http://api/t> z=1"
        );
    }

    #[test]
    fn a_script_overrides_the_rest() {
        let reply = "\u{feff}{\"ipxe-script\": \"#!ipxe\\r\\nexit ; {{\", \"kernel\": \"ftp://x\"}";
        assert_eq!(read(reply), Ok(Plan::Script("#!ipxe\r\nexit ; {{".into())));
    }

    #[test]
    fn each_fault_is_named() {
        for (reply, message) in [
            ("", "not a JSON object"),
            ("[]", "not a JSON object"),
            (r#"{"kernel": "k",}"#, "trailing comma"),
            ("{}", "neither `kernel` nor"),
            (r#"{"kernel": 1}"#, "`kernel` must be a string"),
            (r#"{"kernel": "ftp://h/k"}"#, "`kernel`: the scheme `ftp`"),
            (r#"{"kernel": "k", "initrd": "i"}"#, "`initrd` must be a list"),
            (r#"{"kernel": "k", "initrd": [""]}"#, "`initrd`: it is empty"),
            (r#"{"kernel": "k", "cmdline": []}"#, "a string or an object"),
            (r#"{"kernel": "k", "cmdline": {"a": null}}"#, "`cmdline.a` must be"),
            (r#"{"kernel": "k", "cmdline": {"a": {"uri": "x"}}}"#, "`cmdline.a` must be"),
            (r#"{"kernel": "k", "cmdline": {"a b": true}}"#, "name of a kernel parameter"),
            (r#"{"kernel": "k", "cmdline": {"a": "x\" init=\"y"}}"#, "quotes in the value of `a`"),
            (r#"{"kernel": "k", "cmdline": {"a": "x && shell y"}}"#, "lone `&&`"),
            (r#"{"kernel": "k", "cmdline": {"a": "x\nshell"}}"#, "line break"),
            (r#"{"kernel": "k", "cmdline": "{{ ID \"x\" }}"}"#, "{{ URL \"…\" }}"),
        ] {
            let error = read(reply).unwrap_err();
            assert!(error.contains(message), "{reply}: {error}");
        }
    }

    proptest! {
        #[test]
        fn a_value_without_quotes_arrives_as_it_was_given(value in "[a-z=,:/é]{1,5}( [a-z]{1,5})?") {
            let line = shown(&linux(json!({"kernel": "k", "cmdline": {"a": value}})).cmdline);
            prop_assert_eq!(line.contains('"'), value.contains(' '));
            prop_assert_eq!(line.replace('"', ""), format!("a={value}"));
        }
    }
}
