//! No template, and no value in a record, makes a command line that iPXE would act on. No value
//! changes the structure of a document.

#![no_main]

use std::collections::BTreeMap;

use firstlight_dialects::{Template, Templates};
use firstlight_model::{
    DocumentTemplate, Instance, JsonText, Limits, Mac, Variables,
    cmdline::{CmdlineTemplate, check_characters, check_words},
};
use firstlight_netboot::{Booter, Linux, Plan, Query, Stage, StaticBooter};
use futures_util::FutureExt;
use serde_json::json;

fn render(source: &str, instance: &Instance) -> Option<String> {
    let template = CmdlineTemplate::new(source).ok()?;
    let line = template.render(Some(instance), Mac([2; 6]), "http://s", &BTreeMap::new()).ok()?;
    assert_eq!((check_characters(&line), check_words(&line)), (Ok(()), Ok(())));
    Some(line)
}

libfuzzer_sys::fuzz_target!(|input: (&str, &str)| {
    let (source, value) = input;
    let metadata = JsonText::new(&json!({"a": value, "b": [value, 1, {"c": null}]}));
    let mut instance = Instance::new(Default::default());
    instance.metadata = Some(metadata.clone());

    // A profile's cmdline.
    for source in [source, &format!("{{{{ metadata.a {source} }}}}")] {
        _ = CmdlineTemplate::check(source);
        render(source, &instance);
    }
    if let Some(line) = render("a={{ metadata.a }} last", &instance) {
        assert_eq!(line.split_whitespace().count(), 2, "{line}");
    }

    // A document.
    let mut variables = Variables::default();
    variables.instance = Some(&instance);
    let document = |text: &str| DocumentTemplate::new(text).render(&variables, &Limits::default());
    _ = DocumentTemplate::new(source).check("", &Limits::default());
    _ = document(source);
    for tag in
        ["{{ metadata.a | tojson }}", "{{ metadata.a }}", "echo {{ metadata.a | shell_quote }}"]
    {
        if let Ok(text) = document(&format!("#cloud-config\na: {tag}\nb: 1\n"))
            && let Ok(parsed) = firstlight_manifest::parse_yaml(&text)
        {
            assert!(
                parsed["b"] == 1 && !parsed["a"].is_object() && !parsed["a"].is_array(),
                "{text}"
            );
            assert_eq!(parsed.as_object().unwrap().len(), 2, "{text}");
        }
    }

    // Pixiecore's.
    if let Ok(booter) = StaticBooter::new("http://s/kernel", &[], source, "") {
        let query = Query { mac: Mac([2; 6]), arch: None, stage: Stage::Script, caller: None };
        let plan = booter.plan(query, "s").now_or_never().unwrap().unwrap();
        let Plan::Linux(Linux { cmdline, .. }) = &*plan else { panic!("no kernel") };
        let mut line = String::new();
        cmdline.write(&mut line, |out, _| out.push_str("http://s/file"));
        assert_eq!((check_characters(&line), check_words(&line)), (Ok(()), Ok(())));
    }

    // Hollow's.
    if let Ok(template) = source.parse::<Template>() {
        let document = Templates(vec![("api_url", template)]).applied_to(&metadata).to_value();
        assert_eq!(document["a"], value);
    }
});
