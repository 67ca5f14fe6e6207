//! Finds everything that is wrong with a tree, where other readers stop at the first fault.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use super::{download::in_parallel, source::index_paths};
use crate::{
    Error, Expected, Format, MetadataFile, Result, Source, TreePath, Trust, error::At,
    openpgp::Cleartext,
};

#[derive(Debug, Default)]
pub struct Report {
    pub metadata_files: usize,
    pub good_signatures: usize,
    pub files: usize,
    pub problems: Vec<Error>,
}

/// What the indexes of a tree lead to, taken on trust.
#[derive(Default)]
struct Listing {
    /// With whether each must be signed.
    metadata: BTreeMap<TreePath, (Arc<MetadataFile>, bool)>,
    /// The content of each products file, in a form that can be compared.
    products: BTreeMap<TreePath, String>,
    files: BTreeSet<(TreePath, Expected)>,
    problems: Vec<Error>,
}

/// Checks every index of the source, signed and unsigned, or only what `start` leads to.
pub async fn verify(source: &Source, start: Option<&TreePath>, jobs: usize) -> Report {
    let Listing { metadata, products, files, mut problems } = list(source, start).await;
    let mut good_signatures = 0;
    for (file, must_be_signed) in metadata.values() {
        match check_signature(source, file, *must_be_signed).await {
            Ok(checked) => good_signatures += usize::from(checked),
            Err(problem) => problems.push(problem),
        }
    }
    for (path, content) in products.iter().filter(|(path, _)| path.is_signed()) {
        let twin = path.unsigned();
        if products.get(&twin).is_some_and(|unsigned| unsigned != content) {
            let url = source.location.url(path);
            problems
                .push(Error::Refused(format!("{url}: differs from {twin}; sign the tree again")));
        }
    }
    let checks = in_parallel(files, jobs, |(path, expected)| {
        let (fetcher, file) = (source.fetcher.clone(), source.location.join(&path));
        async move { fetcher.check(&file, &expected).await }
    });
    let checks = checks.await;
    let files = checks.len();
    problems.extend(checks.into_iter().filter_map(Result::err));
    // Two indexes often lead to the same fault.
    let mut seen = HashSet::new();
    problems.retain(|problem| seen.insert(problem.to_string()));
    Report { metadata_files: metadata.len(), good_signatures, files, problems }
}

/// Signatures are left for later, so that a bad one does not hide the faults behind it.
async fn list(source: &Source, start: Option<&TreePath>) -> Listing {
    let unchecked = Source { trust: Trust::Unchecked, ..source.clone() };
    let mut listing = Listing::default();
    let mut has_index = false;
    let mut absence = String::new();
    for path in start.map_or_else(|| index_paths().to_vec(), |path| vec![path.clone()]) {
        let opened = unchecked.open(Some(&path)).await;
        if let (Err(Error::Absent { reason, .. }), None) = (&opened, start) {
            absence.clone_from(reason);
            continue;
        }
        let signed = path.is_signed() || (start.is_some() && source.trust.needs_signature());
        has_index |= signed || !source.trust.needs_signature();
        let record = |visit: crate::Visit| {
            listing.record(visit, signed);
            Ok(())
        };
        let walked = match opened {
            Ok(tree) => tree.walk(|_| true, record).await,
            Err(problem) => Err(problem),
        };
        listing.problems.extend(walked.err());
    }
    if !has_index {
        listing.problems.push(source.no_index(absence));
    }
    listing
}

impl Listing {
    fn record(&mut self, visit: crate::Visit, must_be_signed: bool) {
        let (file, document) = match visit {
            Ok(found) => found,
            Err(problem) => return self.problems.push(problem),
        };
        self.metadata.entry(file.path.clone()).or_insert((Arc::clone(file), must_be_signed));
        if document.format() == Format::Products {
            self.products.insert(file.path.clone(), document.to_json());
        }
        for item in document.items() {
            let Some(path) = item.path() else { continue };
            match item.expected().at(&file.url) {
                Ok(expected) => drop(self.files.insert((path, expected))),
                Err(problem) => self.problems.push(problem),
            }
        }
    }
}

/// Whether there was a signature to check.
async fn check_signature(
    source: &Source,
    file: &MetadataFile,
    must_be_signed: bool,
) -> Result<bool> {
    let verdict = match &file.clearsigned {
        _ if matches!(source.trust, Trust::Unchecked) => return Ok(false),
        Some(text) => {
            source.trust.verify(&Cleartext::parse(text).at(&file.url)?, &source.fetcher).await
        }
        None if must_be_signed => Err(source.trust.unsigned_error()),
        None => return Ok(false),
    };
    verdict.at(&file.url).map(|()| true)
}
