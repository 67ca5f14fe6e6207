//! A profile, with the files that are rendered for each machine that boots it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{PartialSchema, ToSchema};

use crate::{
    Column, DocumentTemplate, FieldError, Limits, Profile, Resource, cmdline::CmdlineTemplate,
    fields, install::InstallSetting, json::scalar_text, profile::check_location,
    resource::from_value,
};

const FILES: &str = "files";
const INSTALL: &str = "install";

/// All of a profile. [`Profile`] holds the keys that every release knows.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BootProfile {
    #[serde(flatten)]
    pub profile: Profile,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub files: BTreeMap<String, ProfileFile>,
    /// With this, the machine boots our RAM system, and `cmdline` is added to that one's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub install: Option<InstallSetting>,
}

/// A preseed, a kickstart or the like. It has exactly one of these keys.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ProfileFile {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub template: Option<DocumentTemplate>,
    /// Where the template is: a URL, or a path under a `--file-root`. It is read at each request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "fields::optional_line")]
    pub url: Option<String>,
}

impl From<Profile> for BootProfile {
    fn from(profile: Profile) -> Self {
        Self { profile, files: BTreeMap::new(), install: None }
    }
}

impl BootProfile {
    pub fn file_names(&self) -> Vec<&str> {
        self.files.keys().map(String::as_str).collect()
    }

    fn parse_files(value: &Value) -> Result<BTreeMap<String, ProfileFile>, FieldError> {
        let files: Option<_> = from_value(&value[FILES]).map_err(|error| error.within(FILES))?;
        Ok(files.unwrap_or_default())
    }

    fn parse_install(value: &Value) -> Result<Option<InstallSetting>, FieldError> {
        let given = Some(&value[INSTALL]).filter(|install| !install.is_null());
        given.map(InstallSetting::from_json).transpose().map_err(|error| error.within(INSTALL))
    }

    fn check_install(&self, install: &InstallSetting) -> Result<(), FieldError> {
        let Profile { kernel, initrd, image, cmdline, .. } = &self.profile;
        if kernel.is_some() || !initrd.is_empty() || image.is_some() || !self.files.is_empty() {
            let problem = "it brings its own installer, so leave out `kernel`, `initrd`, `files` \
                           and the profile's own `image`";
            return Err(FieldError::new(INSTALL, problem));
        }
        if CmdlineTemplate::new(cmdline)?.has_image() {
            return Err(FieldError::new("cmdline", "it cannot use `image` beside an `install`"));
        }
        self.profile.check_cmdline()?;
        install.validate().map_err(|error| error.within(INSTALL))
    }

    fn check_file(
        &self,
        name: &str,
        file: &ProfileFile,
        limits: &Limits,
    ) -> Result<(), FieldError> {
        fields::name("", &name.into())?;
        match (&file.template, &file.url) {
            (None, Some(url)) => check_location("url", url),
            (Some(template), None) => {
                template.check("template", limits)?;
                if template.has_image() && self.profile.image.is_none() {
                    let problem = "it uses `image`, so the profile needs an `image`";
                    return Err(FieldError::new("template", problem));
                }
                self.check_named_files("template", template.named_files())
            }
            _ => Err(FieldError::new("", "needs one of `template`, `template_file` and `url`")),
        }
    }

    fn check_named_files(&self, field: &str, named: &[String]) -> Result<(), FieldError> {
        match named.iter().find(|name| !self.files.contains_key(*name)) {
            Some(name) => {
                let problem = format!("it uses `files.{name}`, and the profile has no such file");
                Err(FieldError::new(field, problem))
            }
            None => Ok(()),
        }
    }
}

impl Resource for BootProfile {
    const SINGULAR: &'static str = "profile";
    const PLURAL: &'static str = "profiles";
    const KEYS: &'static [&'static str] =
        &["name", "kernel", "initrd", "image", INSTALL, "cmdline", FILES];
    const DOCUMENTS: &'static [&'static str] = &["files.*.template"];
    const COLUMNS: &'static [Column] = &[
        ("BOOTS", |profile| {
            let image = || Some(format!("image {}", scalar_text(&profile["image"]["release"])?));
            let install = || Some(format!("install {}", Self::parse_install(profile).ok()??.image));
            scalar_text(&profile["kernel"]).or_else(image).or_else(install)
        }),
        ("CMDLINE", |profile| scalar_text(&profile["cmdline"])),
    ];

    fn parse(value: &Value) -> Result<Self, FieldError> {
        let mut rest = value.clone();
        if let Some(fields) = rest.as_object_mut() {
            fields.remove(FILES);
            fields.remove(INSTALL);
        }
        Ok(Self {
            profile: Profile::from_stored(&rest)?,
            files: Self::parse_files(value)?,
            install: Self::parse_install(value)?,
        })
    }

    fn validate(&self, limits: &Limits) -> Result<(), FieldError> {
        limits.check_size("", json!(self.profile).to_string().as_bytes())?;
        match &self.install {
            Some(install) => self.check_install(install)?,
            None => self.profile.validate()?,
        }
        let cmdline = CmdlineTemplate::new(&self.profile.cmdline)?;
        self.check_named_files("cmdline", cmdline.named_files())?;
        for (name, file) in &self.files {
            let checked = self.check_file(name, file, limits);
            checked.map_err(|error| error.within(&format!("{FILES}.{name}")))?;
        }
        Ok(())
    }

    fn name(&self) -> &str {
        &self.profile.name
    }

    fn schema() -> Value {
        let mut schema = json!(Profile::schema());
        schema["properties"][FILES] = json!({
            "type": "object",
            "description": "By name. Each is rendered for the machine, and fetched by its ticket.",
            "additionalProperties": ProfileFile::schema(),
        });
        schema["properties"][INSTALL] = json!(InstallSetting::schema());
        schema
    }

    fn from_any_release(name: &str, stored: &Value) -> Option<Self> {
        match (Self::parse_files(stored), Self::parse_install(stored)) {
            (Ok(files), Ok(install)) => {
                Some(Self { profile: Profile::from_any_release(name, stored)?, files, install })
            }
            // An installer without all of its answers is worse than none.
            _ => Profile::from_any_release(name, &Value::Null).map(Self::from),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ResourceKind;

    #[test]
    fn each_fault_names_its_field() {
        for (cmdline, files, message) in [
            ("{{ files.ks }}", json!({}), "cmdline: it uses `files.ks`, and the profile has no"),
            ("", json!({"a": {"templat": ""}}), "files.a.templat: unknown key; did you mean"),
            ("", json!({"a": {}}), "files.a: needs one of"),
            ("", json!({"a": "text"}), "files.a: expected a mapping"),
            ("", json!({"a/b": {"url": "u"}}), "files.a/b: \"a/b\" must start"),
            ("", json!({"a": {"url": "ftp://h/a"}}), "files.a.url: the scheme `ftp`"),
            ("", json!({"a": {"template": "\n{{ nam }}"}}), "files.a.template: line 2: `nam`"),
            ("", json!({"a": {"template": "{{ image.version }}"}}), "needs an `image`"),
        ] {
            let profile = json!({"name": "p", "kernel": "k", "cmdline": cmdline, "files": files});
            let error = ResourceKind::profile().read(&profile, &Limits::default()).unwrap_err();
            assert!(error.to_string().contains(message), "{error}");
        }
    }
}
