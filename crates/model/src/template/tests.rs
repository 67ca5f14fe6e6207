use std::process::Command;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{ByteSize, JsonText};

fn render(source: &str, metadata: Value) -> Result<String, String> {
    let instance = Instance {
        name: Some("web".into()),
        macs: vec![crate::Mac([2, 0, 0, 0, 0, 1])],
        metadata: Some(JsonText::new(&metadata)),
        ..Instance::default()
    };
    let from_group = json!({"domain": "example.com", "disk": {"gb": 20, "kind": "ssd"}});
    let machine = Variables {
        instance: Some(&instance),
        groups: &["all", "web"],
        group_metadata: &[from_group.as_object().unwrap()],
        server_url: "http://[::1]",
        metadata_url: "http://[::1]/t/x",
        files: &["preseed"],
        ..Variables::default()
    };
    let limits = Limits { document_size: ByteSize(1000), ..Limits::default() };
    let template = DocumentTemplate::new(source);
    template.check("t", &limits).map_err(|error| error.problem)?;
    template.render(&machine, &limits).map_err(|error| error.to_string())
}

#[test]
fn a_template_reads_the_machine_with_its_groups() {
    let metadata = json!({"disk": {"gb": 40}, "keys": ["a b", "c"], "on": true, "n": -1});
    for (source, document) in [
        ("\u{feff}{{ hostname }}.{{ metadata.domain }}\r\n", "web.example.com\n"),
        ("{{ metadata.disk.gb }} {{ instance.metadata['disk'].kind }}", "40 ssd"),
        ("{{ metadata.on }} {{ metadata.n }} {{ mac }}", "true -1 02:00:00:00:00:01"),
        ("{{ groups | join(', ') }} {{ 'web' in groups }}", "all, web true"),
        ("{{ server_url }} {{ files.preseed }}", "http://[::1] http://[::1]/t/x/files/preseed"),
        ("{{ metadata.no | default('two ' 'words') }}{{ 'x y' if metadata.no }}", "two words"),
        ("k: {{ metadata['keys'] | tojson }}", r#"k: ["a b", "c"]"#),
        ("k: {{ ('to ' ~ metadata.keys[0]) | tojson }}", r#"k: "to a b""#),
        ("{{ metadata.keys | map('shell_quote') | join(' ') }}", "'a b' 'c'"),
        ("{{ metadata.keys[0] | safe }} {{ '%03d' | format(7) }}", "a b 007"),
        ("{% for key in metadata.keys %}{{ loop.index }}{% endfor %}", "12"),
        ("{% raw %}{{ v1.region }} 'a'{% endraw %}", "{{ v1.region }} 'a'"),
    ] {
        assert_eq!(render(source, metadata.clone()).as_deref(), Ok(document), "{source}");
    }
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (source, message) in [
        ("a\n{% if false %}{{ hostnme }}{% endif %}", "line 2: `hostnme` is not known; did you"),
        ("a\n\n{{ 'a' ~ name | uper }}", "line 3: there is no filter `uper`"),
        ("{{ 'a' }}\n{{ 'b' ~ metadata.rack }}", "line 2: {{ 'b' ~ metadata.rack }}: this machine"),
        ("{{ metadata.rack | tojson }}", "no such value"),
        ("{% for a in metadata.rack %}{% endfor %}", "no such value"),
        ("{{ files.kickstart }}", "no such value"),
        ("a\n{{ name", "line 2: unexpected end of input"),
        ("{% include '/etc/passwd' %}", "line 1: {% include '/etc/passwd' %}: unknown statement"),
        ("{% autoescape true %}{% endautoescape %}", "not supported"),
        ("{{ debug() }}", "no function `debug`"),
        ("{{ metadata.disk }}", "a list or a mapping"),
        ("{{ 'a' * 1001 }}", "1001 bytes is over the limit"),
    ] {
        let error = render(source, json!({})).unwrap_err();
        assert!(error.contains(message), "{source}: {error}");
    }
}

#[test]
fn rendering_is_bounded() {
    for source in [
        "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}",
        "{{ (name * 99999999) | length }}",
        "{% set s = namespace(a=[1]) %}{% for _ in range(60) %}{% set s.a = [s.a, s.a] %}\
         {% endfor %}{{ s.a | tojson }}",
    ] {
        let error = render(source, json!({})).unwrap_err();
        assert!(error.contains("too many steps"), "{source}: {error}");
    }
}

#[test]
fn no_filter_lets_a_value_out_unquoted() {
    for expression in [
        "metadata.v",
        "'a' ~ metadata.v",
        "'%s' | format(metadata.v)",
        "'a' | replace('a', metadata.v)",
        "[metadata.v] | join",
        "['a', 'b'] | join(metadata.v)",
        "[metadata] | join(attribute='v')",
        "metadata.v | e",
        "metadata.v | trim | indent | upper",
        "metadata.no | default(metadata.v)",
    ] {
        let result = render(&format!("{{{{ {expression} }}}}"), json!({"v": "secret\nb: c"}));
        assert!(!result.unwrap_err().contains("secret"), "{expression}");
    }
    for value in ["", "-rf", "a:", "%post", "...", "a,b", "a#", "$a", "a\u{85}"] {
        assert!(render("{{ metadata.v }}", json!({"v": value})).is_err(), "{value}");
    }
}

#[test]
fn a_quoting_filter_in_the_wrong_place_is_refused() {
    for (source, value) in [
        ("#cloud-config\nruncmd:\n- echo {{ metadata.v | shell_quote }}", "a: b"),
        ("#cloud-config\na: [\"{{ metadata.v | tojson }}\"]", ", b, "),
        ("d-i preseed/late_command string echo {{ metadata.v | shell_quote }}", "a\nd-i b"),
    ] {
        assert!(render(source, json!({"v": value})).is_err(), "{source}");
    }
}

const HOSTILE: &str = r#"[ab :#,'"\\$`{}%\[\]\n\t\u{85}\u{2028}-]{0,8}"#;

proptest! {
    #[test]
    fn tojson_gives_the_value_back(value in HOSTILE, header in "(#!/bin/sh\n)?") {
        let source = format!("{header}{{\"k\": {{{{ metadata.v | tojson }}}}}}");
        let document = render(&source, json!({"v": value})).unwrap();
        let has_jinja = ["{{", "{%", "{#"].iter().any(|start| document.contains(start));
        prop_assert!(!has_jinja);
        prop_assert_eq!(document[header.len()..].parse::<Value>().unwrap(), json!({"k": value}));
    }

    #[test]
    fn a_shell_gets_a_quoted_value_as_one_word(value in HOSTILE) {
        let source = "#!/bin/sh\nprintf '<%s>' {{ metadata.v | shell_quote }}";
        match render(source, json!({"v": value})) {
            Ok(script) => {
                let output = Command::new("sh").args(["-c", &script]).output().unwrap();
                prop_assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("<{value}>"));
            }
            Err(_) => prop_assert!(value.contains(['\u{85}', '\u{2028}']), "{:?}", value),
        }
    }
}
