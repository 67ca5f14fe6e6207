//! Reads rustdoc's JSON into what a library promises, one line of text for each promise.
//!
//! A later version is compatible if it has every line of an earlier one. So what may not grow, such
//! as the variants of an exhaustive enum, is one line. Lines hold no item ids, private paths or
//! parameter names, which callers cannot see.

use std::collections::BTreeSet;

use serde_json::{Value, json};

/// The compiler's own, which no program can name.
const UNSTABLE_TRAITS: [&str; 4] = ["Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone"];

pub fn promises(json: &str) -> BTreeSet<String> {
    let document: Value = serde_json::from_str(json).unwrap();
    let mut library = Library { document: &document, promises: BTreeSet::new() };
    let root = library.item(&document["root"]);
    library.add(root["name"].as_str().unwrap(), root);
    library.promises
}

struct Library<'a> {
    document: &'a Value,
    promises: BTreeSet<String>,
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// An item's kind, such as `struct`, and what that kind has.
fn inner(item: &Value) -> (&str, &Value) {
    let (kind, details) = item["inner"].as_object().and_then(|it| it.iter().next()).unwrap();
    (kind, details)
}

fn is_exhaustive(item: &Value) -> bool {
    !list(&item["attrs"]).any(|attribute| attribute == "non_exhaustive")
}

impl<'a> Library<'a> {
    /// Null for a private item, or one of another crate.
    fn item(&self, id: &Value) -> &'a Value {
        &self.document["index"][id.to_string()]
    }

    fn promise(&mut self, path: &str, what: impl std::fmt::Display) {
        self.promises.insert(format!("{path}: {what}"));
    }

    fn add(&mut self, path: &str, item: &'a Value) {
        let (kind, details) = inner(item);
        match kind {
            "module" => self.add_all(path, &details["items"]),
            "struct" | "variant" => self.add_fields(path, item),
            "enum" => {
                self.add_all(path, &details["variants"]);
                if is_exhaustive(item) {
                    let variants = self.names(&details["variants"], |_| true);
                    self.promise(path, format!("has only the variants {variants}"));
                }
            }
            "trait" => {
                self.add_all(path, &details["items"]);
                let is_required = |item: &Value| match inner(item) {
                    ("function", function) => function["has_body"] == false,
                    ("assoc_const", constant) => constant["value"].is_null(),
                    (_, other) => other["type"].is_null(),
                };
                let required = self.names(&details["items"], is_required);
                let bounds = self.portable(&details["bounds"]);
                self.promise(path, format!("requires only {required} and {bounds}"));
                if details["is_dyn_compatible"] == true {
                    self.promise(path, "can be dyn");
                }
            }
            "function" => self.add_function(path, details),
            "struct_field" => self.promise(path, self.portable(details)),
            "constant" | "assoc_const" | "assoc_type" | "static" | "type_alias" => {
                self.promise(path, self.portable(&details["type"]));
            }
            "macro" => {}
            other => panic!("{path} is a {other}, which this reader does not know"),
        }
        self.promise(path, format!("{kind} {}", self.portable(&details["generics"])));
        for id in list(&details["impls"]).chain(list(&details["implementations"])) {
            self.add_impl(path, inner(self.item(id)).1);
        }
    }

    fn add_all(&mut self, parent: &str, ids: &'a Value) {
        for id in list(ids).filter(|id| !id.is_null()) {
            let item = self.item(id);
            let ("use", import) = inner(item) else {
                self.add(&format!("{parent}::{}", item["name"].as_str().unwrap()), item);
                continue;
            };
            let target = self.item(&import["id"]);
            let path = format!("{parent}::{}", import["name"].as_str().unwrap());
            if target.is_null() {
                self.promise(&path, format!("is {}", self.name_of(&import["id"])));
            } else if import["is_glob"] == true {
                self.add(parent, target);
            } else {
                self.add(&path, target);
            }
        }
    }

    /// If all fields are public, callers may build the value and take it apart, so none may be added.
    fn add_fields(&mut self, path: &str, item: &'a Value) {
        let shape = &inner(item).1["kind"];
        let named = shape.get("plain").or(shape.get("struct"));
        let fields = named.map_or(&shape["tuple"], |named| &named["fields"]);
        self.add_all(path, fields);
        let has_private = named.is_some_and(|named| named["has_stripped_fields"] == true)
            || list(fields).any(Value::is_null);
        if is_exhaustive(item) && !has_private {
            self.promise(path, format!("has only the fields {}", self.names(fields, |_| true)));
        }
    }

    fn add_function(&mut self, path: &str, function: &Value) {
        let signature = &function["sig"];
        let is_method = signature["inputs"][0][0] == "self";
        let inputs: Value =
            list(&signature["inputs"]).map(|input| self.portable(&input[1])).collect();
        let output = self.portable(&signature["output"]);
        let header = &function["header"];
        let marks =
            json!({"async": header["is_async"], "unsafe": header["is_unsafe"], "self": is_method});
        self.promise(path, format!("{marks} {inputs} -> {output}"));
        if header["is_const"] == true {
            self.promise(path, "is const");
        }
    }

    fn add_impl(&mut self, path: &str, block: &'a Value) {
        if block["trait"].is_null() {
            return self.add_all(path, &block["items"]);
        }
        let name = self.name_of(&block["trait"]["id"]);
        let is_unstable = UNSTABLE_TRAITS.iter().any(|it| name == format!("core::{it}"));
        if is_unstable || block["is_negative"] == true || !block["blanket_impl"].is_null() {
            return;
        }
        let [implemented, target] = ["trait", "for"].map(|part| self.portable(&block[part]));
        let implementation = format!("impl {implemented} for {target}");
        self.promise(path, &implementation);
        for id in list(&block["items"]) {
            if let ("assoc_type", associated) = inner(self.item(id)) {
                let (name, kind) = (&self.item(id)["name"], self.portable(&associated["type"]));
                self.promise(path, format!("{implementation} has {name} = {kind}"));
            }
        }
    }

    fn names(&self, ids: &Value, is_wanted: impl Fn(&Value) -> bool) -> String {
        let items = list(ids).map(|id| self.item(id)).filter(|item| is_wanted(item));
        let names: BTreeSet<_> = items.filter_map(|item| item["name"].as_str()).collect();
        format!("{names:?}")
    }

    /// An item's crate and its own name. The modules between may be private, and free to change.
    fn name_of(&self, id: &Value) -> String {
        let path = &self.document["paths"][id.to_string()]["path"];
        let segments: Vec<_> = list(path).filter_map(Value::as_str).collect();
        format!("{}::{}", segments.first().unwrap_or(&""), segments.last().unwrap_or(&""))
    }

    /// A type, a bound or generics, with each id replaced by the name that it stands for.
    fn portable(&self, value: &Value) -> Value {
        match value {
            Value::Array(items) => items.iter().map(|item| self.portable(item)).collect(),
            Value::Object(members) if members.contains_key("id") => {
                json!([self.name_of(&value["id"]), self.portable(&value["args"])])
            }
            Value::Object(members) => {
                members.iter().map(|(key, member)| (key.clone(), self.portable(member))).collect()
            }
            scalar => scalar.clone(),
        }
    }
}
