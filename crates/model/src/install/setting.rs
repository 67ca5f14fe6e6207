//! A profile's `install`: which image goes to which disk.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::Value;
use url::Url;
use utoipa::ToSchema;

use super::{DiskHints, ImageDigest};
use crate::{FieldError, ImageQuery, fields::Fields, profile::check_location};

const KEYS: [&str; 3] = ["image", "checksum", "disk"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InstallSetting {
    #[schema(inline)]
    pub image: DiskImage,
    /// `sha256:HEX`, `sha512:HEX`, the URL or path of a list such as `SHA512SUMS`, or `none`. An
    /// image from the catalog has its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub checksum: Option<Checksum>,
    #[serde(skip_serializing_if = "DiskHints::is_empty")]
    #[schema(inline, required = false)]
    pub disk: DiskHints,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum DiskImage {
    /// A URL, or a path under a `--file-root`.
    File(String),
    Catalog(ImageQuery),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Checksum {
    Unchecked,
    Digest(ImageDigest),
    /// Where a list of files and their digests is.
    List(String),
}

impl InstallSetting {
    pub fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &KEYS)?;
        let image = match fields.get("image") {
            Some(Value::Object(_)) => {
                fields.nested("image", ImageQuery::from_json)?.map(DiskImage::Catalog)
            }
            _ => fields.line("image")?.map(DiskImage::File),
        };
        let checksum = fields.line("checksum")?.map(|text| Checksum::parse(&text)).transpose();
        Ok(Self {
            image: image.ok_or_else(|| FieldError::missing("image"))?,
            checksum: checksum.map_err(|problem| FieldError::new("checksum", problem))?,
            disk: fields.nested("disk", DiskHints::from_json)?.unwrap_or_default(),
        })
    }

    pub(crate) fn validate(&self) -> Result<(), FieldError> {
        let refuse = |problem| Err(FieldError::new("checksum", problem));
        match (&self.image, &self.checksum) {
            (DiskImage::Catalog(_), None) => Ok(()),
            (DiskImage::Catalog(_), Some(_)) => refuse("leave it out; the catalog has the image's"),
            (DiskImage::File(_), None) => refuse(
                "missing; give sha256:HEX, sha512:HEX or a list such as SHA512SUMS, or say `none`",
            ),
            (DiskImage::File(image), Some(checksum)) => {
                if let Checksum::List(list) = checksum {
                    check_location("checksum", list)?;
                }
                check_location("image", image)
            }
        }
    }
}

impl Checksum {
    /// A digest's length says its algorithm, so the prefix may be left out.
    pub fn parse(text: &str) -> Result<Self, String> {
        const MD5_DIGITS: usize = 32;
        let prefix = text.split_once(':').map(|(prefix, _)| prefix.to_ascii_lowercase());
        let has_algorithm = prefix.is_some_and(|it| it.starts_with("sha") || it == "md5");
        let is_hex = text.len() >= MD5_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match text {
            _ if text.eq_ignore_ascii_case("none") => Ok(Self::Unchecked),
            _ if has_algorithm || is_hex => text.parse().map(Self::Digest),
            _ => Ok(Self::List(text.to_owned())),
        }
    }
}

impl Serialize for Checksum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unchecked => serializer.serialize_str("none"),
            Self::Digest(digest) => serializer.collect_str(digest),
            Self::List(location) => serializer.serialize_str(location),
        }
    }
}

/// Without the parts of a URL that may hold a secret.
impl fmt::Display for DiskImage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(text) => match Url::parse(text).ok().filter(Url::has_host) {
                Some(url) => write!(f, "{}{}", url.origin().ascii_serialization(), url.path()),
                None => f.write_str(text),
            },
            Self::Catalog(query) => write!(f, "the catalog's image of {}", query.release),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(value: &Value) -> Result<InstallSetting, FieldError> {
        let setting = InstallSetting::from_json(value)?;
        setting.validate().map(|()| setting)
    }

    #[test]
    fn a_checksum_is_stored_in_one_form() {
        let sha256 = format!("sha256:{}", "ab".repeat(32));
        for (typed, stored) in [
            ("None", "none"),
            (&*sha256.to_uppercase(), &*sha256),
            (&"ab".repeat(32), &sha256),
            ("SHA512SUMS", "SHA512SUMS"),
            ("https://h/SHA256SUMS", "https://h/SHA256SUMS"),
        ] {
            let setting = read(&json!({"image": "i", "checksum": typed})).unwrap();
            assert_eq!(json!(setting), json!({"image": "i", "checksum": stored}));
        }
    }

    #[test]
    fn each_fault_names_its_field() {
        for (setting, message) in [
            (json!({}), "image: missing"),
            (json!({"image": "i"}), "checksum: missing; give sha256:HEX"),
            (json!({"image": "i", "checksum": "sha256:ab"}), "checksum: expected sha256:"),
            (json!({"image": "i", "checksum": "a".repeat(32)}), "checksum: expected sha256:"),
            (json!({"image": "ftp://h/i", "checksum": "none"}), "image: the scheme `ftp`"),
            (json!({"image": {"release": "r"}, "checksum": "none"}), "checksum: leave it out"),
            (json!({"image": {"release": "r"}, "disk": {"seral": 1}}), "disk.seral: unknown key"),
        ] {
            let error = read(&setting).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn an_image_is_shown_without_its_secrets() {
        let image = DiskImage::File("https://ops:hunter2@h/a.qcow2?signature=x".into());
        assert_eq!(image.to_string(), "https://h/a.qcow2");
    }
}
