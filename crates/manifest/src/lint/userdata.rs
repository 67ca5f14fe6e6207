//! Userdata that its guest will not take as meant. It is never mended, since some guest may want
//! just these bytes.
//!
//! cloud-init goes by how the text starts, in any letter case and after any white space:
//! <https://github.com/canonical/cloud-init/blob/main/cloudinit/handlers/__init__.py>.

use firstlight_model::{decode_base64, text};
use serde::de::IgnoredAny;

use super::{cloud_config, json_userdata, squeezed};

const JINJA_HEADER: &str = "## template: jinja";
const CLOUD_INIT_HEADERS: [&str; 6] =
    ["#!", "#cloud-config", "#cloud-boothook", "#include", "#part-handler", JINJA_HEADER];
/// For cloudbase-init and EC2Launch.
const WINDOWS_HEADERS: [&str; 4] = ["#ps1", "rem cmd", "<powershell>", "<script>"];
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// How far cloud-init looks for `MIME-Version`.
const MIME_SEARCH_SIZE: usize = 4096;

pub(super) fn flaws(bytes: &[u8]) -> Vec<String> {
    if bytes.starts_with(GZIP_MAGIC) {
        return Vec::new();
    }
    let decoded = match text::decode(bytes) {
        Ok(decoded) => decoded,
        Err(error) => {
            let lossy = String::from_utf8_lossy(bytes);
            if !has_header(&lossy) && !lossy.starts_with("{\"") {
                return Vec::new();
            }
            let mut flaws = text_flaws(&lossy);
            flaws.push(format!("its line {} is {error}", error.line));
            return flaws;
        }
    };
    let mut flaws = text_flaws(&decoded);
    let is_plain_utf8 = decoded.as_bytes() == bytes;
    let has_mark = matches!(bytes, [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let takes_any_encoding = || {
        WINDOWS_HEADERS.iter().any(|header| starts_with(&decoded, header))
            || json_userdata::is_agent_tree(&decoded)
    };
    if !is_plain_utf8 && (has_mark || has_header(&decoded)) && !takes_any_encoding() {
        let flaw = "cloud-init and Ignition do not read UTF-16, or text that starts with a \
                    byte-order mark; save it as UTF-8 without one";
        flaws.insert(0, flaw.into());
    }
    flaws
}

fn text_flaws(text: &str) -> Vec<String> {
    let first_line = text.trim_start().lines().next().unwrap_or_default().trim_end();
    let mut flaws = Vec::new();
    if starts_with(text, JINJA_HEADER) {
        // What follows is not YAML until it is rendered, but it needs a header of its own.
        let body = text.trim_start().split_once('\n').map_or("", |(_, body)| body);
        if !has_header(body) && !starts_with(body, "{") {
            flaws.push(format!("`#cloud-config` or `#!` must follow the line `{JINJA_HEADER}`"));
        }
        return flaws;
    }
    if starts_with(text, "#!") {
        flaws.extend(script_flaws(text, first_line).into_iter().map(str::to_owned));
    } else if starts_with(text, "#cloud-config") && !starts_with(text, "#cloud-config-") {
        flaws.extend(cloud_config::flaws(text));
    } else if starts_with(text, "{") {
        return json_userdata::flaws(text);
    } else if !has_header(text) {
        return Vec::from_iter(missing_header(text, first_line).map(str::to_owned));
    }
    let is_template = |line: &str| {
        !starts_with(line, "#")
            && ["{{ ds.", "{{ds.", "{{ v1.", "{{v1."].iter().any(|start| line.contains(start))
    };
    let uses_template = text.lines().any(is_template);
    // A script may write a template for later use, header and all.
    if uses_template && !text.lines().skip(2).any(|line| starts_with(line, JINJA_HEADER)) {
        flaws.push(format!("cloud-init fills in `{{{{ … }}}}` only if line 1 is `{JINJA_HEADER}`"));
    }
    if text.lines().any(|line| line.starts_with("require_token:")) {
        flaws.push("`require_token` is a line of this text; indent it less".into());
    }
    flaws
}

fn script_flaws(text: &str, first_line: &str) -> Vec<&'static str> {
    let mut flaws = Vec::new();
    if !text.starts_with("#!") {
        flaws.push("a script runs only if `#!` is its very first two characters");
    }
    let mut words = first_line.trim_start_matches("#!").split_whitespace();
    let is_shell = words.next().is_some_and(|it| it.ends_with("/sh") || it.ends_with("/bash"));
    let mut lines = text.trim_start().split('\n');
    let starts_with_cr = lines.next().is_some_and(|line| line.contains('\r'));
    // cloud-init converts the line ends, but only if the first is CRLF. Our agent never does.
    if starts_with_cr && !first_line.starts_with("#!ipxe") || is_shell && text.contains("\r\n") {
        flaws.push("a script with CRLF line ends does not run on Linux as it is; save it with LF");
        return flaws;
    }
    let has_bare_nbsp = |line: &str| {
        line.split(['#', '"', '\'']).next().is_some_and(|command| command.contains('\u{a0}'))
    };
    if is_shell && lines.clone().any(has_bare_nbsp) {
        flaws.push("a shell does not split words at a no-break space; type a plain one");
    }
    let has_command = is_shell && words.next().is_some_and(|word| !word.starts_with(['-', '+']));
    let is_one_line = lines.all(|line| line.trim().is_empty());
    if has_command || is_one_line && first_line.contains([' ', '\\']) {
        flaws.push("the script's commands are on its `#!` line; in YAML, start the text with `|`");
    }
    flaws
}

/// Text without a header may be for any program, unless it shows what it was meant to be.
fn missing_header(text: &str, first_line: &str) -> Option<&'static str> {
    let head = text[..text.floor_char_boundary(MIME_SEARCH_SIZE)].to_ascii_lowercase();
    if head.contains("mime-version:") {
        return None;
    }
    let has_key = |key: &str| {
        text.lines().any(|line| line.strip_prefix(key).is_some_and(|rest| rest.starts_with(':')))
    };
    let is_preamble = |line: &&str| {
        line.trim().is_empty() || ["#", "---"].iter().any(|start| line.starts_with(start))
    };
    let is_late_header = |line: &str| line.starts_with("#!/") || starts_with(line, "#cloud-config");
    let is_one_word = text.trim() == first_line && !first_line.contains(' ');
    let extension = first_line.rsplit_once('.').map_or("", |(_, extension)| extension);
    let first_word = first_line.split(' ').next().unwrap_or_default();

    Some(if head.starts_with("content-type: multipart/") {
        "cloud-init reads a multipart message only if it has a `MIME-Version` header"
    } else if first_line.starts_with("```") {
        "its first line is a Markdown fence; delete it, and the last"
    } else if ["//", "/*", "#"].iter().any(|it| first_line.starts_with(it)) && is_json_below(text) {
        "JSON has no comments, so delete the lines above the first `{`"
    } else if text.lines().take_while(is_preamble).any(is_late_header) {
        "cloud-init ignores this, since `#cloud-config` or `#!` is not its first line"
    } else if ["cloudconfig", "cloudinit"].contains(&squeezed(first_line).as_str()) {
        "cloud-init ignores this, since its first line is not spelt `#cloud-config`"
    } else if squeezed(first_line) == "templatejinja" {
        "cloud-init ignores this, since its first line is not spelt `## template: jinja`"
    } else if ["!#/", "!/", "# !/", "#/bin/", "#/usr/"].iter().any(|it| first_line.starts_with(it))
    {
        "the script will not run, since it does not start with `#!`"
    } else if has_key("instances") {
        "this looks like a manifest; as userdata, its instances are not applied"
    } else if has_key("variant") && has_key("version") {
        "this is a Butane config, and Ignition reads only the JSON that `butane` makes of it"
    } else if cloud_config::TELLING_KEYS.into_iter().any(has_key) {
        "cloud-init ignores this, since its first line is not `#cloud-config`"
    } else if ["set", "echo", "sudo", "apt", "apt-get", "dnf", "yum", "curl", "systemctl", "mkdir"]
        .contains(&first_word)
    {
        "cloud-init runs a script only if its first line starts with `#!`"
    } else if is_one_word && (head.starts_with("http://") || head.starts_with("https://")) {
        "cloud-init fetches a URL only if the line above it is `#include`"
    } else if is_one_word && ["sh", "yaml", "yml", "json", "ign", "cfg"].contains(&extension) {
        "this text is the name of a file; to send the file, use the key that ends in `_file`"
    } else if is_encoded(text) {
        "this is still in base64; decode it, or give it once to the key that ends in `_base64`"
    } else {
        return None;
    })
}

fn is_json_below(text: &str) -> bool {
    text.find("\n{").is_some_and(|at| serde_json::from_str::<IgnoredAny>(&text[at..]).is_ok())
}

fn is_encoded(text: &str) -> bool {
    decode_base64(text.trim()).is_some_and(|bytes| {
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(64)]);
        bytes.starts_with(GZIP_MAGIC) || has_header(&start) || start.starts_with("{\"ignition")
    })
}

fn has_header(text: &str) -> bool {
    CLOUD_INIT_HEADERS.iter().any(|header| starts_with(text, header))
}

fn starts_with(text: &str, header: &str) -> bool {
    text.trim_start().get(..header.len()).is_some_and(|start| start.eq_ignore_ascii_case(header))
}
