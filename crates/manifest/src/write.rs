//! Writes a manifest one record at a time.

use std::io::{self, Write};

use firstlight_model::{
    ResourceKind, STATUS_KEY, Section, controls::escape, instance_keys, json::Portable,
};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use crate::{parse_yaml, yaml::json_as_yaml};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    Yaml,
}

pub struct ManifestWriter<W> {
    out: W,
    format: Format,
    open: Option<String>,
}

impl<W: Write> ManifestWriter<W> {
    pub fn new(out: W, format: Format) -> Self {
        Self { out, format, open: None }
    }

    /// Adds a record in the admin API's form. Those of one section must come together.
    pub fn add(&mut self, section: Section, record: &Map<String, Value>) -> io::Result<()> {
        self.add_to(section.key(), record)
    }

    /// Like [`Self::add`], for the section with any key.
    pub fn add_to(&mut self, key: &str, record: &Map<String, Value>) -> io::Result<()> {
        let lead = match (self.format, self.open.replace(key.to_owned())) {
            (Format::Json, Some(open)) if open == key => ",\n".into(),
            (Format::Json, Some(_)) => format!("\n], \"{key}\": [\n"),
            (Format::Json, None) => format!("{{\"{key}\": [\n"),
            (Format::Yaml, Some(open)) if open == key => String::new(),
            (Format::Yaml, _) => format!("{key}:\n"),
        };
        let fields = in_order(key, record);
        let text = match self.format {
            Format::Json => serde_json::to_string_pretty(&AsMap(&fields, |value| value))?,
            Format::Yaml => yaml_item(record, &fields)?,
        };
        write!(self.out, "{lead}{text}")
    }

    /// A manifest with no records gets that section, empty.
    pub fn finish(self, section: Section) -> io::Result<()> {
        self.finish_as(section.key())
    }

    /// Like [`Self::finish`], for the section with any key.
    pub fn finish_as(mut self, key: &str) -> io::Result<()> {
        match (self.format, self.open) {
            (Format::Json, None) => writeln!(self.out, "{{\"{key}\": []}}")?,
            (Format::Json, Some(_)) => writeln!(self.out, "\n]}}")?,
            (Format::Yaml, None) => writeln!(self.out, "{key}: []")?,
            (Format::Yaml, Some(_)) => {}
        }
        self.out.flush()
    }
}

/// Block style where that reads back the same. The emitter cannot write every number digit for
/// digit, and leaves bare some controls that a terminal would act on. Such an instance is written as
/// JSON, which is YAML too.
fn yaml_item(instance: &Map<String, Value>, fields: &[Field<'_>]) -> io::Result<String> {
    let options = serde_saphyr::ser_options! { folded_wrap_chars: usize::MAX };
    let reads_back =
        |text: &String| parse_yaml(text).is_ok_and(|list| list[0].as_object() == Some(instance));
    match serde_saphyr::to_string_with_options(&[AsMap(fields, Portable)], options) {
        Ok(text) if escape(&text) == text && reads_back(&text) => Ok(text),
        _ => {
            let json = serde_json::to_string(&AsMap(fields, |value| value))?;
            Ok(format!("- {}\n", escape(&json_as_yaml(&json))))
        }
    }
}

type Field<'a> = (&'a String, &'a Value);

/// The fields of a record of that section, in reading order. Unknown ones come before its status.
fn in_order<'a>(section: &str, record: &'a Map<String, Value>) -> Vec<Field<'a>> {
    let position = |key: &str| match ResourceKind::named(section) {
        Some(kind) => kind.keys.iter().position(|known| *known == key),
        None => instance_keys().position(|known| known == key),
    };
    let mut fields: Vec<_> = record.iter().collect();
    fields.sort_by_key(|(key, _)| (*key == STATUS_KEY, position(key).unwrap_or(usize::MAX)));
    fields
}

/// Writes the fields as a mapping, each value passed through a wrapper.
struct AsMap<'a, T>(&'a [Field<'a>], fn(&'a Value) -> T);

impl<T: Serialize> Serialize for AsMap<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, self.1(value))))
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use firstlight_model::{InstanceSpec, Limits};
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::Manifest;

    fn written(instances: &[Value], format: Format) -> String {
        let mut out = Vec::new();
        let mut writer = ManifestWriter::new(&mut out, format);
        instances
            .iter()
            .for_each(|value| writer.add(Section::Instances, value.as_object().unwrap()).unwrap());
        writer.finish(Section::Instances).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn ordinary_records_are_written_in_block_style() {
        let instance = json!({"userdata": "#!/bin/sh\ntrue\n", "metadata": {"n": 1}, "name": "a"});
        assert_eq!(
            written(&[instance], Format::Yaml),
            "instances:\n- name: a\n  metadata:\n    \"n\": 1\n  userdata: |\n    #!/bin/sh\n    true\n"
        );
    }

    fn any_text() -> impl Strategy<Value = String> {
        prop_oneof![
            "(?s).{0,12}",
            "[ \n\r\t#:'\"\\\\a<|\u{7f}\u{85}\u{2028}\u{feff}-]{0,8}",
            "[0-9e.]{1,4}"
        ]
    }

    fn any_json() -> impl Strategy<Value = Value> {
        let number = "-?(0|[1-9][0-9]{0,45})(\\.[0-9]{1,3})?([eE][+-]?[0-9]{1,3})?";
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<bool>().prop_map(Value::from),
            number.prop_map(|text| serde_json::from_str(&text).unwrap()),
            any_text().prop_map(Value::from),
        ];
        leaf.prop_recursive(3, 12, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((any_text(), inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #[test]
        fn what_is_written_reads_back(
            documents in prop::collection::vec((any_json(), any_text()), 0..3),
        ) {
            let instances: Vec<Value> = (documents.into_iter().enumerate())
                .map(|(n, (metadata, userdata))| {
                    json!({"name": n.to_string(), "metadata": metadata, "userdata": userdata})
                })
                .collect();
            let expected: Vec<_> = (instances.iter())
                .map(|value| InstanceSpec::from_json(value, &Limits::WIDEST).unwrap())
                .collect();
            for format in [Format::Json, Format::Yaml] {
                let (text, mut manifest) = (written(&instances, format), Manifest::default());
                manifest.add(Path::new("m"), text.as_bytes(), &Limits::WIDEST).unwrap();
                prop_assert_eq!(manifest.batch.specs(), expected.as_slice(), "{}", text);
            }
        }
    }
}
