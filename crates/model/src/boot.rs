//! What a machine is set to boot, and whether a `once` has been spent.

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{FieldError, fields::Fields};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Boot {
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    pub profile: String,
    /// Netboot only until the guest phones home.
    #[schema(required = false)]
    pub once: bool,
    /// The guest has phoned home since. `export` writes it, so that a restored machine is not
    /// installed again. Leaving it out keeps the state that the server has.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub spent: bool,
}

/// The profile that a manifest last named. It outlives a `firstlight boot` into another one, so
/// that applying the same manifest after a rescue does not count as naming a new profile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declared {
    pub profile: String,
    pub spent: bool,
}

impl Boot {
    pub fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &["profile", "once", "spent"])?;
        let profile = fields.name("profile")?.ok_or_else(|| FieldError::missing("profile"))?;
        let once = fields.flag("once")?;
        Ok(Self { profile, once, spent: fields.flag("spent")? && once })
    }

    /// Settles whether this setting, from a manifest or the admin API, is spent.
    pub fn declare(&mut self, current: Option<&Self>, declared: Option<&Declared>) -> Declared {
        let current = current.filter(|boot| boot.profile == self.profile);
        let same = declared.filter(|declared| declared.profile == self.profile);
        let was_spent = current
            .filter(|boot| boot.once)
            .map_or(same.is_some_and(|it| it.spent), |boot| boot.spent);
        self.spent = self.once && (self.spent || was_spent);
        // A patch of some other field writes the rescue's setting back, and declares nothing.
        let kept = declared.filter(|_| current.is_some() && same.is_none()).cloned();
        kept.unwrap_or_else(|| Declared { profile: self.profile.clone(), spent: self.spent })
    }
}
