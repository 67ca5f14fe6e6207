//! The release's flags, routes and client commands.

use std::collections::BTreeSet;

use firstlight_testkit::run;
use serde_json::Value;

use crate::{
    data::fill,
    program::{Program, sqlite_in},
};

/// What a command's `--help` promises: each flag with whether it takes a value, and its variable,
/// default and choices. Also returns its subcommands.
fn read_help(help: &str) -> (BTreeSet<String>, Vec<String>) {
    let mut entries: Vec<String> = Vec::new();
    let mut commands = Vec::new();
    let mut heading = "";
    for line in help.lines() {
        let text = line.trim_start();
        let indent = line.len() - text.len();
        if indent == 0 && !text.is_empty() {
            heading = text;
        } else if heading == "Commands:" && indent == 2 {
            commands.extend(text.split(' ').next().map(str::to_owned));
        } else if indent <= 6 && text.starts_with('-') {
            entries.push(text.to_owned());
        } else if let Some(entry) = entries.last_mut().filter(|_| heading != "Commands:") {
            *entry += &format!("\n{text}");
        }
    }
    commands.retain(|command| command != "help");
    (entries.iter().flat_map(|entry| read_flag(entry)).collect(), commands)
}

fn read_flag(entry: &str) -> Vec<String> {
    let usage = entry.lines().next().unwrap().split("  ").next().unwrap();
    let names = usage.split([' ', ',', '[', '.']).filter(|word| word.starts_with('-'));
    let value = if usage.contains(" <") { " VALUE" } else { "" };
    let name = names.clone().next_back().unwrap();
    let mut promises: Vec<_> = names.map(|name| format!("{name}{value}")).collect();
    let text = entry.split_whitespace().collect::<Vec<_>>().join(" ");
    for note in text.split('[').filter_map(|part| Some(part.split_once(']')?.0)) {
        match note.split_once(": ") {
            // A default of several words is prose, which may be reworded.
            Some((kind @ ("default" | "env"), word)) if !word.contains(' ') => {
                promises.push(format!("{name} {kind} {word}"));
            }
            Some(("possible values", words)) => {
                promises.extend(words.split(", ").map(|word| format!("{name} takes {word}")));
            }
            _ => {}
        }
    }
    let choices = entry.lines().filter_map(|line| line.strip_prefix("- ")?.split(':').next());
    promises.extend(choices.map(|word| format!("{name} takes {word}")));
    promises
}

fn flags(program: &Program, command: &[String]) -> BTreeSet<String> {
    let (own, subcommands) = read_help(&run(program.command().args(command).arg("--help")));
    let mut all: BTreeSet<_> = own.iter().map(|it| format!("{} {it}", command.join(" "))).collect();
    for subcommand in subcommands {
        all.extend(flags(program, &[command, &[subcommand]].concat()));
    }
    all
}

#[test]
fn help_is_read_in_both_of_its_layouts() {
    let help = "Commands:\n  get  Show\n  help  Print\n\nOptions:\n  \
                -o, --output <FORMAT>  How [default: a] [possible values: a,\n          b]\n      \
                --dhcp[=<M>]\n          Mode\n\n          - proxy: Another does\n";
    let (promises, commands) = read_help(help);
    assert_eq!(commands, ["get"]);
    assert_eq!(
        Vec::from_iter(promises).join("; "),
        "--dhcp; --dhcp takes proxy; --output VALUE; --output default a; --output takes a; \
         --output takes b; -o VALUE"
    );
}

#[test]
#[ignore = "scripts/compat runs it"]
fn every_command_and_flag_is_there_with_its_default() {
    let [old, new] = [Program::released(), Program::current()].map(|program| flags(&program, &[]));
    assert!(old.contains("serve --listen default 0.0.0.0:8000"));
    assert_eq!(old.difference(&new).collect::<Vec<_>>(), [""; 0]);
}

/// Each operation of an OpenAPI description, with its parameters and statuses, and each field.
fn operations(description: &Value) -> BTreeSet<String> {
    let members = |value: &Value| value.as_object().cloned().into_iter().flatten();
    let mut found = BTreeSet::new();
    for (path, methods) in members(&description["paths"]) {
        for (method, operation) in members(&methods) {
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            let names = parameters.map(|parameter| parameter["name"].to_string());
            let statuses = members(&operation["responses"]).map(|(status, _)| status);
            found.extend(names.chain(statuses).map(|part| format!("{method} {path} {part}")));
        }
    }
    for (name, schema) in members(&description["components"]["schemas"]) {
        found.extend(members(&schema["properties"]).map(|(field, _)| format!("{name}.{field}")));
    }
    found
}

#[test]
#[ignore = "scripts/compat runs it"]
fn every_admin_route_is_there_with_its_parameters_and_fields() {
    let [old, new] = [Program::released(), Program::current()].map(|program| {
        let directory = tempfile::tempdir().unwrap();
        let server = program.serve(&sqlite_in(directory.path()));
        operations(&server.admin().get("/openapi.json").is(200).json())
    });
    assert!(old.contains("post /admin/v1/apply \"dry_run\"") && old.contains("Instance.macs"));
    assert_eq!(old.difference(&new).collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "scripts/compat runs it"]
fn each_programs_client_commands_work_against_the_others_server() {
    let released = Program::released();
    let current = Program::current();
    for (client, other) in [(&released, &current), (&current, &released)] {
        let directory = tempfile::tempdir().unwrap();
        let server = other.serve(&sqlite_in(directory.path()));
        fill(client, &server);
        for (line, expected) in [
            ("apply --dry-run -f export.yaml", "unchanged"),
            ("get instances --tag web", "127.0.1.1"),
            ("get instance whole -o json", "blåbær"),
            ("get instances -o yaml --mac 52:54:00:00:00:01", "name: whole"),
            ("get profiles", "rescue"),
            ("export", "spent_profile: install"),
            ("export -o json", "123456789012345678901234567890"),
            ("events whole", "phone-home"),
            ("events -o json", "\"step\":\"userdata\""),
            ("explain 127.0.1.1", "phoned home"),
            ("unknown", "127.0.9.9"),
            ("adopt 127.0.9.9 found", "found"),
            ("boot found --profile install --once", "once"),
            ("get instance found -o json", "\"netboot\": \"install\""),
            ("delete instance found rescued", "rescued deleted"),
            ("delete profile rescue", "rescue deleted"),
        ] {
            let output = client.call(&server, line);
            assert!(output.contains(expected), "{line}: {output}");
        }
    }
}
