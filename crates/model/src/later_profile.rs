//! Profiles that a later release wrote, which may hold keys that this one does not know.

use serde_json::{Map, Value, json};

use crate::{PROFILE_FIELDS, Profile, image::IMAGE_FIELDS};

impl Profile {
    /// Reads what this release knows of a stored profile, and passes over the rest.
    ///
    /// If a known key has a value of a new shape, the result has only its name and boots nothing,
    /// since a kernel without its initrd is worse than none. `None` if no profile can have `name`.
    pub fn from_any_release(name: &str, stored: &Value) -> Option<Self> {
        let mut known = stored.as_object().cloned().unwrap_or_default();
        known.retain(|key, _| PROFILE_FIELDS.contains(&key.as_str()));
        if let Some(Value::Object(image)) = known.get_mut("image") {
            image.retain(|key, _| IMAGE_FIELDS.contains(&key.as_str()));
        }
        known.insert("name".into(), name.into());
        Self::from_stored(&known.into()).or_else(|_| Self::from_stored(&json!({"name": name}))).ok()
    }

    /// This profile as JSON, with the keys of `stored` that this release does not know. Whoever
    /// wrote it could neither see nor name those, and so did not mean to remove them.
    ///
    /// A stored profile that boots in an unknown way is replaced whole, or it would have two ways.
    pub fn written_over(&self, stored: &Value) -> serde_json::Result<Value> {
        let mut merged = serde_json::to_value(self)?;
        let old = Self::from_any_release(&self.name, stored);
        if old.is_none_or(|old| old.kernel.is_none() && old.image.is_none()) {
            return Ok(merged);
        }
        if let Some(profile) = merged.as_object_mut() {
            copy_unknown_keys(stored, &PROFILE_FIELDS, profile);
        }
        if let Some(Value::Object(image)) = merged.get_mut("image") {
            copy_unknown_keys(&stored["image"], &IMAGE_FIELDS, image);
        }
        Ok(merged)
    }
}

fn copy_unknown_keys(from: &Value, known: &[&str], to: &mut Map<String, Value>) {
    for (key, value) in from.as_object().into_iter().flatten() {
        if !known.contains(&key.as_str()) {
            to.insert(key.clone(), value.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_takes_what_it_knows() {
        for (stored, known) in [
            (json!({"kernel": "k", "files": {"a": 1}}), json!({"name": "p", "kernel": "k"})),
            (
                json!({"image": {"release": "r", "channel": []}}),
                json!({"name": "p", "image": {"release": "r"}}),
            ),
            (json!({"kernel": "k", "initrd": [{"url": "i"}]}), json!({"name": "p"})),
            (json!(7), json!({"name": "p"})),
        ] {
            assert_eq!(json!(Profile::from_any_release("p", &stored)), known);
        }
        assert_eq!(Profile::from_any_release("group/web", &json!({"kernel": "k"})), None);
    }

    #[test]
    fn a_writer_keeps_what_it_does_not_know() {
        let new = Profile::from_json(&json!({"name": "p", "image": {"release": "new"}})).unwrap();
        let stored = json!({"image": {"release": "old", "channel": 1}, "cmdline": "c", "files": 2});
        assert_eq!(
            new.written_over(&stored).unwrap(),
            json!({"name": "p", "image": {"release": "new", "channel": 1}, "files": 2})
        );
        assert_eq!(new.written_over(&json!({"recipe": {}})).unwrap(), json!(new));
    }
}
