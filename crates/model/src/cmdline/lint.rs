//! Finds the faults of a template before a machine does.
//!
//! MiniJinja looks a filter up only when it runs it. So the instructions are read for names, in
//! every branch, and then the template is run once for what only a run shows.

use std::collections::BTreeMap;

use minijinja::{
    Environment, ErrorKind,
    machinery::{Instruction, get_compiled_template},
    tests::{is_filter, is_test},
};

use super::{CmdlineTemplate, FIELD, IMAGE, INSTANCE_VARIABLES, as_word, explain, one_line};
use crate::{FieldError, Instance, Mac};

/// The methods of `loop`. No other value has any.
const LOOP_METHODS: [&str; 2] = ["cycle", "changed"];

/// Stands for a value that only a real machine has. It is as short as a value can be.
const PLACEHOLDER: &str = "x";

pub fn check(source: &str, initrds: usize) -> Result<(), FieldError> {
    let template = CmdlineTemplate::new(source)?;
    check_instructions(&template)?;
    check_by_running(template, initrds)
}

fn check_instructions(cmdline: &CmdlineTemplate) -> Result<(), FieldError> {
    let template = cmdline.template()?;
    let compiled = &get_compiled_template(&template).instructions;
    let instructions: Vec<&Instruction> = (0..).map_while(|index| compiled.get(index)).collect();
    let is_ours = |variable: &str| {
        let assigns =
            |it: &&Instruction| matches!(it, Instruction::StoreLocal(it) if *it == variable);
        cmdline.variables.contains(variable) && !instructions.iter().any(assigns)
    };
    for start in 0..instructions.len() {
        let problem = match instructions[start..] {
            [Instruction::Lookup(variable), Instruction::Emit, ..] if is_ours(variable) => {
                unprintable(variable)
            }
            [
                Instruction::Lookup(variable),
                Instruction::GetAttr(member),
                Instruction::Emit,
                ..,
            ] if is_ours(variable) => unknown_member(variable, member),
            _ => unknown_call(&cmdline.environment, instructions[start]),
        };
        if let Some(problem) = problem {
            return Err(FieldError::new(FIELD, problem));
        }
    }
    Ok(())
}

fn unknown_call(environment: &Environment, instruction: &Instruction) -> Option<String> {
    let state = environment.empty_state();
    match instruction {
        Instruction::ApplyFilter(name, ..) if !is_filter(&state, name) => {
            Some(format!("there is no filter `{name}`"))
        }
        Instruction::PerformTest(name, ..) if !is_test(&state, name) => {
            Some(format!("there is no test `{name}`"))
        }
        Instruction::CallMethod(name, _) if !LOOP_METHODS.contains(name) => {
            let filter = if is_filter(&state, name) { name } else { "upper" };
            Some(format!("there is no method `{name}`; use a filter, as in `| {filter}`"))
        }
        _ => None,
    }
}

fn unprintable(variable: &str) -> Option<String> {
    matches!(variable, "addresses" | "macs" | "instance" | IMAGE)
        .then(|| format!("`{variable}` is a list or a mapping; pick a member, or add `| join(…)`"))
}

fn unknown_member(variable: &str, member: &str) -> Option<String> {
    let is_image_member = matches!(member, "product" | "version")
        || member.ends_with("_url")
        || member.ends_with("_sha256");
    let members = match variable {
        "metadata" => return None,
        "instance" if INSTANCE_VARIABLES.contains(&member) => return None,
        "instance" => INSTANCE_VARIABLES.join(", "),
        IMAGE if is_image_member => return None,
        IMAGE => "product, version, FTYPE_url and FTYPE_sha256".to_owned(),
        _ => "none".to_owned(),
    };
    Some(format!("`{variable}` has no member `{member}`; it has {members}"))
}

fn check_by_running(mut cmdline: CmdlineTemplate, initrds: usize) -> Result<(), FieldError> {
    cmdline.environment.set_formatter(|out, _, value| {
        let word = as_word(value).ok().filter(|word| !word.is_empty());
        Ok(out.write_str(word.as_deref().unwrap_or(PLACEHOLDER))?)
    });
    let mac = Mac([2; 6]);
    let instance =
        Instance { name: Some(PLACEHOLDER.into()), macs: vec![mac], ..Instance::default() };
    let context = cmdline.context(Some(&instance), mac, "http://x", &BTreeMap::new());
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

fn is_fault_of_the_text(kind: ErrorKind) -> bool {
    use ErrorKind::{MissingArgument, OutOfFuel, TooManyArguments, UnknownFilter, UnknownTest};
    matches!(kind, MissingArgument | OutOfFuel | TooManyArguments | UnknownFilter | UnknownTest)
}
