//! Finds the faults of a template's text, in every branch.
//!
//! MiniJinja looks a name up only when it runs it, so this reads the compiled instructions.

use minijinja::{
    Environment, ErrorKind,
    machinery::{Instruction, Instructions},
    tests::{is_filter, is_test},
};

use super::variables::{FILES, IMAGE, INSTANCE_VARIABLES, METADATA, known_variables};
use crate::closest;

/// The methods of `loop`. No other value has any.
const LOOP_METHODS: [&str; 2] = ["cycle", "changed"];

/// What is wrong, and at which instruction.
pub(crate) type Finding = (u32, String);

pub(crate) fn listed<'a>(compiled: &'a Instructions<'a>) -> Vec<&'a Instruction<'a>> {
    (0..).map_while(|index| compiled.get(index)).collect()
}

fn is_assigned(variable: &str, instructions: &[&Instruction]) -> bool {
    instructions.iter().any(|it| matches!(it, Instruction::StoreLocal(it) if *it == variable))
}

pub(crate) fn not_known(variable: &str) -> String {
    let hint = closest(variable, known_variables()).map_or_else(
        || format!("the variables are {}", known_variables().collect::<Vec<_>>().join(", ")),
        |meant| format!("did you mean `{meant}`?"),
    );
    format!("`{variable}` is not known; {hint}")
}

/// The first name that is neither ours, nor Jinja's, nor set anywhere in the template.
pub(crate) fn unknown_name(
    environment: &Environment,
    instructions: &[&Instruction],
) -> Option<Finding> {
    let is_known = |name: &str| {
        name == "loop"
            || known_variables().any(|known| known == name)
            || environment.globals().any(|(function, _)| function == name)
            || is_assigned(name, instructions)
    };
    (0..).zip(instructions).find_map(|(index, instruction)| match instruction {
        Instruction::Lookup(name) if !is_known(name) => Some((index, not_known(name))),
        Instruction::CallFunction(name, _) if !is_known(name) => {
            Some((index, format!("there is no function `{name}`")))
        }
        _ => None,
    })
}

/// The first filter, test, method or member that does not exist, or value that cannot be printed.
pub(crate) fn misuse(environment: &Environment, instructions: &[&Instruction]) -> Option<Finding> {
    let is_ours = |variable: &str| {
        known_variables().any(|known| known == variable) && !is_assigned(variable, instructions)
    };
    (0..).zip(0..instructions.len()).find_map(|(index, start)| {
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
            _ => unknown_call(environment, instructions[start]),
        };
        Some((index, problem?))
    })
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
    matches!(variable, "addresses" | "macs" | "groups" | "instance" | FILES | IMAGE)
        .then(|| format!("`{variable}` is a list or a mapping; pick a member, or add `| join(…)`"))
}

fn unknown_member(variable: &str, member: &str) -> Option<String> {
    let is_image_member = matches!(member, "product" | "version")
        || member.ends_with("_url")
        || member.ends_with("_sha256");
    let members = match variable {
        METADATA | FILES => return None,
        "instance" if INSTANCE_VARIABLES.contains(&member) => return None,
        "instance" => INSTANCE_VARIABLES.join(", "),
        IMAGE if is_image_member => return None,
        IMAGE => "product, version, FTYPE_url and FTYPE_sha256".to_owned(),
        _ => "none".to_owned(),
    };
    Some(format!("`{variable}` has no member `{member}`; it has {members}"))
}

/// Whether a failed run says something of the template, and not only of the machine's values.
pub(crate) fn is_fault_of_the_text(kind: ErrorKind) -> bool {
    use ErrorKind::{MissingArgument, OutOfFuel, TooManyArguments, UnknownFilter, UnknownTest};
    matches!(kind, MissingArgument | OutOfFuel | TooManyArguments | UnknownFilter | UnknownTest)
}
