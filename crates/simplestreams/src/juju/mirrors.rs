//! `mirrors:1.0`, by which an agent stream sends each cloud to a copy near it.
//!
//! `mirrors.json` refers to a second file, and that names each cloud's mirror.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::agents::DATATYPE;
use crate::{
    Cloud, Error, FormatError, Location, Result, Source, Tree, TreePath,
    error::At,
    format::{self, document::to_json},
    read::fetch::if_present,
    write::edit::Edit,
};

const FORMAT: &str = "mirrors:1.0";

/// The file of references, and the file that Juju's generator makes it refer to.
pub fn paths() -> [TreePath; 2] {
    ["mirrors", "cpc-mirrors"].map(TreePath::metadata)
}

/// Either file.
#[derive(Deserialize)]
struct File {
    #[serde(default)]
    mirrors: BTreeMap<String, Vec<Choice>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    datatype: String,
    mirror: String,
    path: String,
    clouds: Option<Vec<Cloud>>,
}

impl Choice {
    fn lists(&self, cloud: &Cloud) -> bool {
        self.clouds.iter().flatten().any(|listed| cloud.matches(listed))
    }
}

/// The mirror of some content for a cloud, and the path of its products file there.
pub async fn find(
    tree: &Tree,
    content_id: &str,
    cloud: &Cloud,
) -> Result<Option<(Tree, TreePath)>> {
    let [references, _] = paths();
    // An unsigned file could send us anywhere, so a signed tree does not look for one.
    let references = if tree.is_signed() { references.signed() } else { references };
    let (url, mut references) = choices(tree, &references, content_id).await?;
    references.retain(|reference| reference.datatype == DATATYPE);
    let for_all = || references.iter().find(|r| r.clouds.as_ref().is_none_or(Vec::is_empty));
    let Some(reference) = references.iter().find(|r| r.lists(cloud)).or_else(for_all) else {
        return Ok(None);
    };
    let (url, mirrors) =
        choices(tree, &reference.path.parse::<TreePath>().at(&url)?, content_id).await?;
    let Some(choice) = mirrors.iter().find(|choice| choice.lists(cloud)) else { return Ok(None) };
    let location: Location = choice.mirror.parse()?;
    if let (Location::Web(_), Location::Directory(_)) = (&tree.source.location, &location) {
        return Err(Error::Refused(format!(
            "{url}: a web source cannot name {location} as a mirror"
        )));
    }
    let mirror = Tree { source: Source { location, ..tree.source.clone() }, ..tree.clone() };
    Ok(Some((mirror, choice.path.parse::<TreePath>().at(&url)?)))
}

async fn choices(tree: &Tree, path: &TreePath, content_id: &str) -> Result<(String, Vec<Choice>)> {
    let Some(file) = if_present(tree.read(path).await)? else { return Ok(Default::default()) };
    let mut parsed: File =
        serde_json::from_str(&file.json).map_err(FormatError::from).at(&file.url)?;
    Ok((file.url, parsed.mirrors.remove(content_id).unwrap_or_default()))
}

/// Makes `mirrors.json` refer this content to `cpc-mirrors.json`.
pub(super) fn refer(edit: &mut Edit, content_id: &str, now: Timestamp) -> Result<()> {
    let [references, mirrors] = paths();
    let text = edit.text(&references)?.unwrap_or_else(|| "{}".into());
    let name = edit.disk.name(&references);
    let mut file: BTreeMap<String, Value> =
        serde_json::from_str(&text).map_err(FormatError::from).at(&name)?;
    let Value::Object(contents) = file.entry("mirrors".into()).or_insert(json!({})) else {
        return Err(Error::Refused(format!("{name}: expected \"mirrors\" to be an object")));
    };
    contents.entry(content_id).or_insert(json!([{
        "datatype": DATATYPE, "format": FORMAT, "path": mirrors.as_str(), "updated": format::day(now)
    }]));
    edit.put(references, to_json(&file));
    Ok(())
}

/// If `text` is a file of references, the same with each pointing at a signed file.
pub fn with_signed_paths(text: &str) -> Option<String> {
    let mut file: Value = serde_json::from_str(text).ok()?;
    let contents = file.get_mut("mirrors")?.as_object_mut()?.values_mut();
    for reference in
        contents.filter_map(Value::as_array_mut).flatten().filter(|r| r["format"] == FORMAT)
    {
        let path: TreePath = reference["path"].as_str()?.parse().ok()?;
        reference["path"] = path.signed().as_str().into();
    }
    Some(to_json(&file))
}
