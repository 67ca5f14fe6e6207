//! Fills in the flags that the command line leaves out: from `FIRSTLIGHT_*`, then from Hollow's
//! variables, then from the file. Each value goes through its flag's own parser.

mod file;
mod hollow;
pub mod values;

use std::{
    collections::HashSet,
    env,
    error::Error,
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser, parser::ValueSource};
use firstlight_model::closest;

use crate::{
    data_dir::{SYSTEM_DIRECTORY, TOKEN_VARIABLE, default_directory},
    streams, terminal,
};

const ENV_PREFIX: &str = "FIRSTLIGHT_";
/// The settings of the packaged service, which runs in their directory.
const SYSTEM_FILE: &str = "/etc/firstlight/firstlight.toml";

/// Settings that set no flag.
#[derive(Default)]
pub struct Leftovers {
    pub warnings: Vec<String>,
    /// Where Hollow's database is named.
    pub hollow_database: Vec<String>,
}

struct Setting {
    flag: String,
    values: Vec<String>,
    origin: String,
    /// Hollow splits a list at white space, outside of flags.
    is_hollows: bool,
}

/// Settings in order of precedence, as they are found.
struct Found<'a> {
    serve: &'a Command,
    settings: Vec<Setting>,
    leftovers: Leftovers,
    /// Gathered, so that one start names them all.
    errors: Vec<String>,
}

pub fn parse<T: Parser>(mut arguments: Vec<OsString>) -> anyhow::Result<(T, Leftovers)> {
    let mut cli = T::command();
    cli.build();
    let typed = cli
        .clone()
        .try_get_matches_from(&arguments)
        .unwrap_or_else(|error| terminal::exit_with_usage(&error));
    // The keyring of `ramdisk` is for Debian's archive, and the server's is for catalogs.
    let reads_catalogs = typed.subcommand_name() != Some("ramdisk");
    // Commands that have a data directory or a cloud region share the server's settings.
    let chosen = Some(innermost(&cli, &typed)).filter(|(command, _)| {
        ["data-dir", "region"].iter().any(|flag| find_flag(command, flag).is_some())
    });
    let (Some((command, typed)), Some(serve)) = (chosen, cli.find_subcommand("serve")) else {
        return Ok((T::from_arg_matches(&typed)?, Leftovers::default()));
    };

    let mut found =
        Found { serve, settings: Vec::new(), leftovers: Leftovers::default(), errors: Vec::new() };
    found.read_environment();
    if let Some(path) = typed.get_one::<PathBuf>("config").cloned().or_else(default_file) {
        found.read_file(&path, None)?;
    } else if found.data_directory(typed) == Path::new(SYSTEM_DIRECTORY) {
        // A server with a directory of its own must not pick up that service's database.
        let path = Path::new(SYSTEM_FILE);
        if path.exists() {
            found.read_file(path, path.parent())?;
        }
    }
    let mut filled = HashSet::new();
    for setting in &found.settings {
        let is_open = |flag: &&Arg| {
            typed
                .value_source(flag.get_id().as_str())
                .is_none_or(|source| source == ValueSource::DefaultValue)
        };
        // Another command's flag of the same name may mean something else.
        let is_shared = ["serve", "doctor"].contains(&command.get_name())
            || ["data-dir", "database"].contains(&setting.flag.as_str())
            || setting.flag.starts_with("ramdisk-")
            || (reads_catalogs && streams::SETTINGS.contains(&setting.flag.as_str()));
        if let Some(flag) = find_flag(command, &setting.flag).filter(is_open)
            && is_shared
            && filled.insert(&setting.flag)
        {
            match setting.added_to(&arguments, flag, &cli) {
                Ok(longer) => arguments = longer,
                Err(error) => found.errors.push(format!("{}: {error}", setting.origin)),
            }
        }
    }
    ensure!(found.errors.is_empty(), found.errors.join("\n"));
    Ok((T::parse_from(arguments), found.leftovers))
}

fn innermost<'a>(command: &'a Command, typed: &'a ArgMatches) -> (&'a Command, &'a ArgMatches) {
    let inner =
        typed.subcommand().and_then(|(name, typed)| Some((command.find_subcommand(name)?, typed)));
    inner.map_or((command, typed), |(command, typed)| innermost(command, typed))
}

fn default_file() -> Option<PathBuf> {
    let home = PathBuf::from(env::var_os("HOME")?);
    hollow::DEFAULT_FILES.iter().map(|name| home.join(name)).find(|path| path.exists())
}

fn takes_path(flag: &Arg) -> bool {
    let names = flag.get_value_names().unwrap_or_default();
    names.iter().any(|name| ["FILE", "DIR"].contains(&name.as_str()))
}

/// No shell has seen a file's paths, so `~/data` would make a directory named `~`.
fn expand_home(path: &mut String) -> anyhow::Result<()> {
    if path == "~" || path.starts_with("~/") {
        let home = env::var("HOME").ok().filter(|home| !home.is_empty());
        path.replace_range(..1, &home.context("HOME is not set, so write the path without ~")?);
    }
    Ok(())
}

/// Takes the flag's name or an alias, with any separator and in any letter case.
fn find_flag<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    let name = name.to_lowercase().replace(['_', '.'], "-");
    let has_name = |flag: &&Arg| {
        flag.get_long() == Some(&name)
            || flag.get_all_aliases().is_some_and(|all| all.contains(&name.as_str()))
    };
    command.get_arguments().filter(|flag| flag.get_action().takes_values()).find(has_name)
}

impl Found<'_> {
    fn read_environment(&mut self) {
        let variables = env::vars_os().filter_map(|(name, value)| {
            // An environment file that was saved on Windows leaves a CR after each value.
            let value = value.to_str()?.trim_end_matches('\r').to_owned();
            Some((name.into_string().ok()?, value))
        });
        let mut variables: Vec<_> = variables.filter(|(_, value)| !value.is_empty()).collect();
        // Ours sort before Hollow's, and so win.
        variables.sort();
        for (variable, value) in variables {
            if let Some(name) = variable.strip_prefix(ENV_PREFIX) {
                if !self.add_ours(name, vec![value], &variable) && self.meant(name).is_some() {
                    self.leftovers.warnings.push(self.unknown(name, &variable));
                }
            } else if let Some(name) = variable.strip_prefix(hollow::ENV_PREFIX)
                && !self.add_hollows(name, vec![value], &variable)
            {
                self.leftovers
                    .warnings
                    .push(format!("{variable} is not a known setting, and is ignored"));
            }
        }
    }

    fn data_directory(&self, typed: &ArgMatches) -> PathBuf {
        let typed = typed.try_get_one::<PathBuf>("data_dir").ok().flatten().cloned();
        let set = self.settings.iter().find(|setting| setting.flag == "data-dir");
        typed.or_else(|| set?.values.first().map(PathBuf::from)).unwrap_or_else(default_directory)
    }

    /// The file's relative paths start from `base`, or else from the working directory.
    fn read_file(&mut self, path: &Path, base: Option<&Path>) -> anyhow::Result<()> {
        let file = file::read(path)?;
        let first = self.settings.len();
        for (key, mut values) in file.entries {
            let origin = format!("{}: {key}", path.display());
            if values == [""] && hollow::flag_for(&key) != Some("oidc-roles-claim") {
                continue;
            }
            if find_flag(self.serve, &key).is_some_and(takes_path) {
                values.iter_mut().try_for_each(expand_home).with_context(|| origin.clone())?;
                if let Some(base) = base {
                    values.iter_mut().for_each(|it| *it = base.join(&it).display().to_string());
                }
            }
            let count = self.settings.len();
            if !self.add_hollows(&key, values.clone(), &origin)
                && !self.add_ours(&key, values, &origin)
            {
                let problem = self.unknown(&key, &origin);
                self.complain(problem, file.is_toml);
            } else if self.settings.len() > count
                && let Some((last, earlier)) = self.settings[first..].split_last()
                && earlier.iter().any(|setting| setting.flag == last.flag)
            {
                let problem =
                    format!("{origin}: `{}` is set twice, under two spellings", last.flag);
                self.complain(problem, file.is_toml);
            }
        }
        Ok(())
    }

    /// Hollow ignores keys that it does not know, so a file in its format still starts a server.
    fn complain(&mut self, problem: String, is_toml: bool) {
        if is_toml {
            self.errors.push(problem);
        } else {
            self.leftovers.warnings.push(problem);
        }
    }

    fn add_ours(&mut self, name: &str, values: Vec<String>, origin: &str) -> bool {
        let spelt = name.to_lowercase().replace('_', "-");
        let of_streams = streams::SETTINGS.into_iter().find(|flag| *flag == spelt);
        let Some(flag) = find_flag(self.serve, name).and_then(Arg::get_long).or(of_streams) else {
            return false;
        };
        self.settings.push(Setting {
            flag: flag.into(),
            values,
            origin: origin.into(),
            is_hollows: false,
        });
        true
    }

    fn add_hollows(&mut self, name: &str, values: Vec<String>, origin: &str) -> bool {
        if let Some(flag) = hollow::flag_for(name) {
            self.settings.push(Setting {
                flag: flag.into(),
                values,
                origin: origin.into(),
                is_hollows: true,
            });
        } else if hollow::names_database(name) {
            self.leftovers.hollow_database.push(origin.into());
        } else if hollow::is_harmless(name) {
            self.leftovers.warnings.push(format!("{origin} has no meaning here, and is ignored"));
        } else {
            return false;
        }
        true
    }

    fn meant(&self, name: &str) -> Option<&str> {
        // These two are read where they are used.
        let flags = self.serve.get_arguments().filter_map(Arg::get_long);
        closest(&name.replace('_', "-"), flags)
            .filter(|_| !["ADMIN_TOKEN", "SERVER"].contains(&name))
    }

    fn unknown(&self, name: &str, origin: &str) -> String {
        if ["admin-token", "admin_token"].contains(&name) {
            return format!("{origin} is not read from a file; set {TOKEN_VARIABLE}");
        }
        let hint = self.meant(name).map(|flag| format!("; did you mean `{flag}`?"));
        format!("{origin} is not a known setting{}", hint.unwrap_or_default())
    }
}

impl Setting {
    /// The arguments with this setting among them, if its flag's parser takes it.
    fn added_to(
        &self,
        arguments: &[OsString],
        flag: &Arg,
        cli: &Command,
    ) -> anyhow::Result<Vec<OsString>> {
        let mut arguments = arguments.to_vec();
        let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
        arguments.splice(end..end, self.as_arguments(flag)?);
        cli.clone().try_get_matches_from(&arguments).map_err(|error| {
            anyhow!(error.source().map_or(error.kind().to_string(), ToString::to_string))
        })?;
        Ok(arguments)
    }

    fn as_arguments(&self, flag: &Arg) -> anyhow::Result<Vec<OsString>> {
        let items: Vec<&str> = match (flag.get_action(), self.values.as_slice()) {
            (ArgAction::Append, [list]) => {
                let is_separator = |c: char| c == ',' || self.is_hollows && c.is_whitespace();
                list.split(is_separator).map(str::trim).filter(|item| !item.is_empty()).collect()
            }
            (ArgAction::Append, items) | (_, items @ [_]) => {
                items.iter().map(String::as_str).collect()
            }
            _ => bail!("expected one value, found a list"),
        };
        Ok(items.iter().map(|item| format!("--{}={item}", self.flag).into()).collect())
    }
}
