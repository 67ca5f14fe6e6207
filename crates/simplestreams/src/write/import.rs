//! Takes the trees of a `--metadata-source` directory into a catalog.
//!
//! A tree that only imports from one directory have written follows that directory exactly, and so
//! keeps its signatures. Once anything else has written to it, an import adds and never removes.

use std::{fs, path::Path, sync::Arc};

use super::disk::measure;
use crate::{
    Error, Fetcher, Result, Source, Trust,
    catalog::{Half, directory, trees},
    error::At,
    mirror::{Changes, Mirror, Options},
};

/// Holds where the last import came from, and the hash of the metadata that it left.
const RECEIPT: &str = ".imported";

/// Every signature and hash is checked, as by a mirror.
pub async fn import(
    from: &Path,
    catalog: &Path,
    trust: &Trust,
    fetcher: &Fetcher,
) -> Result<Vec<(Half, Changes)>> {
    from.metadata().at(from)?;
    let trees = trees(from);
    if trees.is_empty() {
        let from = from.display();
        return Err(Error::Refused(format!(
            "{from} has no images/streams, tools/streams or streams directory"
        )));
    }
    let mut plans = Vec::new();
    for (half, root) in trees {
        let source =
            Source { location: directory(&root)?, trust: trust.clone(), fetcher: fetcher.clone() };
        let target = catalog.join(half.name());
        let mut options = Options::default();
        let mut plan = Mirror::plan(&source, &target, &options).await?;
        // Asked only now, under the plan's lock.
        let follows = receipt(&source, &target)?.is_none_or(|due| {
            fs::read_to_string(target.join(RECEIPT)).is_ok_and(|held| held == due)
        });
        if !follows {
            drop(plan);
            options.selection.keep = true;
            plan = Mirror::plan(&source, &target, &options).await?;
        }
        plans.push((half, source, plan, follows));
    }
    let mut imported = Vec::new();
    for (half, source, mut plan, follows) in plans {
        let target = catalog.join(half.name());
        plan.apply(None, Arc::new(())).await?;
        if let Some(receipt) = receipt(&source, &target)?.filter(|_| follows) {
            fs::write(target.join(RECEIPT), receipt).at(&target)?;
        }
        imported.push((half, plan.changes));
    }
    Ok(imported)
}

/// `None` for a tree that has no metadata yet.
fn receipt(source: &Source, tree: &Path) -> Result<Option<String>> {
    let entries = fs::read_dir(tree.join("streams/v1")).into_iter().flatten().flatten();
    let mut files: Vec<_> =
        entries.map(|entry| entry.path()).filter(|path| path.is_file()).collect();
    files.sort();
    let (_, sha256) = measure(&files.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    Ok((!files.is_empty()).then(|| format!("{}\n{sha256}\n", source.location)))
}
