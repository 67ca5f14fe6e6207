//! What a machine boots from the network.

use serde::Serialize;
use serde_json::Value;
use url::Url;
use utoipa::ToSchema;

use crate::{
    FieldError, ImageQuery,
    cmdline::CmdlineTemplate,
    fields::{Fields, line},
};

/// Every key of a profile, in the order in which they are written out.
pub const PROFILE_FIELDS: [&str; 5] = ["name", "kernel", "initrd", "image", "cmdline"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    pub name: String,
    /// A URL, or a path under a `--file-root`. A profile has this or `image`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub initrd: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<ImageQuery>,
    /// A template over the instance and `metadata_url`.
    #[serde(skip_serializing_if = "String::is_empty")]
    #[schema(required = false)]
    pub cmdline: String,
}

impl Profile {
    /// Reads a profile from outside.
    pub fn from_json(value: &Value) -> Result<Self, FieldError> {
        let profile = Self::from_stored(value)?;
        profile.validate().map(|()| profile)
    }

    pub(crate) fn validate(&self) -> Result<(), FieldError> {
        self.check_cmdline()?;
        self.kernel.iter().try_for_each(|kernel| check_location("kernel", kernel))?;
        for (position, initrd) in self.initrd.iter().enumerate() {
            check_location(&format!("initrd[{position}]"), initrd)?;
        }
        match (&self.kernel, &self.image) {
            (None, None) => {
                Err(FieldError::new("", "needs a `kernel` or an `image`, or else an `install`"))
            }
            (_, Some(_)) if self.kernel.is_some() || !self.initrd.is_empty() => {
                Err(FieldError::new("image", "give this, or else `kernel` and `initrd`"))
            }
            (_, None) if CmdlineTemplate::new(&self.cmdline)?.has_image() => {
                Err(FieldError::new("cmdline", "it uses `image`, so the profile needs an `image`"))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a cmdline that cannot work, which a stored profile may have.
    pub fn check_cmdline(&self) -> Result<(), FieldError> {
        CmdlineTemplate::check_with_initrds(&self.cmdline, self.initrd.len())
    }

    /// Checks only the shape, so that a stricter release still opens what an earlier one stored.
    pub fn from_stored(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &PROFILE_FIELDS)?;
        let initrd = match fields.get("initrd") {
            Some(Value::Array(items)) => (items.iter().enumerate())
                .map(|(position, item)| line(&format!("initrd[{position}]"), item))
                .collect::<Result<_, _>>()?,
            _ => fields.line("initrd")?.into_iter().collect(),
        };
        Ok(Self {
            name: fields.name("name")?.ok_or_else(|| FieldError::missing("name"))?,
            kernel: fields.line("kernel")?,
            initrd,
            image: fields.nested("image", ImageQuery::from_json)?,
            cmdline: fields.text("cmdline")?.unwrap_or_default(),
        })
    }
}

/// A URL may hold a password, so no message repeats it.
pub(crate) fn check_location(field: &str, location: &str) -> Result<(), FieldError> {
    let problem = match location.contains("://").then(|| Url::parse(location)) {
        _ if location.contains("{{") => "only `cmdline` is a template".to_owned(),
        Some(Err(error)) => format!("not a valid URL: {error}"),
        Some(Ok(url)) if !matches!(url.scheme(), "http" | "https" | "file") => {
            format!("the scheme `{}` is not supported; use http, https or a path", url.scheme())
        }
        _ => return Ok(()),
    };
    Err(FieldError::new(field, problem))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_cmdline_that_is_refused_when_written_still_opens_when_stored() {
        let profile =
            |cmdline| json!({"name": "p", "kernel": "k", "initrd": "i", "cmdline": cmdline});
        assert!(Profile::from_json(&profile("a".repeat(2032))).is_ok());
        for cmdline in ["a".repeat(2033), "{{ name | uper }}".to_owned()] {
            let profile = profile(cmdline);
            let refusal = Profile::from_json(&profile).unwrap_err();
            assert_eq!(Profile::from_stored(&profile).unwrap().check_cmdline(), Err(refusal));
        }
    }
}
