//! Finds the faults of a cmdline before a machine does. Its instructions are read for names, in
//! every branch, and then it is run once for what only a run shows.

use std::collections::BTreeMap;

use minijinja::machinery::get_compiled_template;

use super::{CmdlineTemplate, FIELD, as_word, explain, one_line};
use crate::{
    FieldError, Instance, Mac, Variables,
    template::lint::{is_fault_of_the_text, listed, misuse},
};

/// Stands for a value that only a real machine has. It is as short as a value can be.
const PLACEHOLDER: &str = "x";

pub fn check(source: &str, initrds: usize) -> Result<(), FieldError> {
    let template = CmdlineTemplate::new(source)?;
    check_instructions(&template)?;
    check_by_running(template, initrds)
}

fn check_instructions(cmdline: &CmdlineTemplate) -> Result<(), FieldError> {
    let template = cmdline.template()?;
    let instructions = listed(&get_compiled_template(&template).instructions);
    match misuse(&cmdline.environment, &instructions) {
        Some((_, problem)) => Err(FieldError::new(FIELD, problem)),
        None => Ok(()),
    }
}

fn check_by_running(mut cmdline: CmdlineTemplate, initrds: usize) -> Result<(), FieldError> {
    cmdline.environment.set_formatter(|out, _, value| {
        let word = as_word(value).ok().filter(|word| !word.is_empty());
        Ok(out.write_str(word.as_deref().unwrap_or(PLACEHOLDER))?)
    });
    let mac = Mac([2; 6]);
    let instance =
        Instance { name: Some(PLACEHOLDER.into()), macs: vec![mac], ..Instance::default() };
    let context = cmdline.context(&Variables {
        instance: Some(&instance),
        server_url: "http://x",
        metadata_url: "http://x",
        image: Some(&BTreeMap::new()),
        ..Variables::default()
    });
    let template = cmdline.template()?;
    match template.render(context) {
        Ok(text) => {
            let added: String = (0..initrds).map(|it| format!("initrd=initrd{it} ")).collect();
            one_line(&(added + &text)).map(drop)
        }
        Err(error) if is_fault_of_the_text(error.kind()) => Err(explain(&error, template.source())),
        // A filter may well fail for want of metadata, which says nothing about the template.
        Err(_) => Ok(()),
    }
}
