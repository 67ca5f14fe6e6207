//! Decides what a mirror's products file lists, from the source's and from what the mirror holds.

use std::collections::HashSet;

use crate::{Document, Filter, Item};

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub filters: Vec<Filter>,
    /// The number of versions of each product.
    pub max: Option<usize>,
    /// Fill up to `max` with held versions that the source no longer offers.
    pub keep: bool,
    /// Drop what earlier runs with other filters brought in.
    pub prune: bool,
}

pub(super) struct Merged<'a> {
    pub products: Document<'a>,
    /// How many of the source's items the selection picked.
    pub selected: usize,
    /// The source's own file says the same, so its text and signature can be kept.
    pub is_verbatim: bool,
}

/// Runs with different filters add up, as with sstream-mirror: a product of which this run
/// selects nothing stays as it is. A run with no filter speaks for every product.
pub(super) fn merge<'a>(
    source: &Document<'a>,
    held: &Document<'a>,
    selection: &Selection,
) -> Merged<'a> {
    let picked = source.select(&selection.filters, selection.max);
    let versions: HashSet<_> = picked.iter().map(version_of).collect();
    let mut wanted: HashSet<_> = picked.iter().map(Item::names).collect();
    if !selection.prune {
        let held_too = held.items().filter(|item| versions.contains(&version_of(item)));
        wanted.extend(held_too.map(|item| item.names()));
    }
    let mut products = source.clone();
    let mut is_whole = true;
    products.retain(|item| {
        let is_wanted = wanted.contains(&item.names());
        is_whole &= is_wanted;
        is_wanted
    });

    let keeps_others = !selection.prune && (selection.keep || !selection.filters.is_empty());
    let mut has_carried = false;
    for (id, product) in &held.root.children {
        let Some(merged) = products.root.children.get_mut(id) else {
            if keeps_others {
                products.root.children.insert(id.clone(), product.clone());
                has_carried = true;
            }
            continue;
        };
        if !selection.keep {
            continue;
        }
        let mut gone: Vec<_> = product
            .children
            .iter()
            .filter(|(name, _)| !merged.children.contains_key(*name))
            .collect();
        gone.sort_unstable_by(|a, b| b.0.cmp(a.0));
        gone.truncate(
            selection.max.map_or(usize::MAX, |max| max.saturating_sub(merged.children.len())),
        );
        has_carried |= !gone.is_empty();
        merged
            .children
            .extend(gone.into_iter().map(|(name, version)| (name.clone(), version.clone())));
    }
    if has_carried {
        products.adopt_aliases(held);
    }
    Merged { products, selected: picked.len(), is_verbatim: is_whole && !has_carried }
}

fn version_of<'d>(item: &Item<'d>) -> [&'d str; 2] {
    [item.product_name(), item.version_name()]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Format;

    /// From words such as `a1k`: product `a`, version `1`, item `k`.
    fn document(items: &str) -> Document<'static> {
        let mut document = Document::new(Format::Products);
        for word in items.split_whitespace() {
            document.root.child(&word[..1]).child(&word[1..2]).child(&word[2..]);
        }
        document
    }

    fn words(document: &Document) -> String {
        let mut words: Vec<_> = document.items().map(|item| item.names().concat()).collect();
        words.sort();
        words.join(" ")
    }

    fn selection(filter: &str, max: Option<usize>, keep: bool, prune: bool) -> Selection {
        Selection { filters: filter.parse().into_iter().collect(), max, keep, prune }
    }

    #[test]
    fn each_option_decides_what_is_listed() {
        let source = document("a2k a2i a3k a3i b1k");
        for (held, selection, listed) in [
            ("a1k c1k", selection("", None, false, false), "a2i a2k a3i a3k b1k"),
            ("a2k", selection("", Some(1), false, false), "a3i a3k b1k"),
            ("a0k a1k c1k", selection("", Some(3), true, false), "a1k a2i a2k a3i a3k b1k c1k"),
            ("a4k", selection("", Some(1), true, false), "a3i a3k b1k"),
            ("a1k", selection("product_name=b", None, false, false), "a1k b1k"),
            ("a1k", selection("product_name=b", None, false, true), "b1k"),
            ("a3k a3x", selection("item_name=i", Some(1), false, false), "a3i a3k"),
            ("a3k", selection("item_name=i", Some(1), false, true), "a3i"),
        ] {
            let merged = merge(&source, &document(held), &selection);
            assert_eq!(words(&merged.products), listed, "{held} {selection:?}");
        }
    }

    proptest! {
        #[test]
        fn a_second_run_changes_nothing(
            source in "([ab][123][ki] ){0,8}",
            held in "([abc][0123][ki] ){0,8}",
            filter in "(item_name=k|product_name=a|)",
            max in prop::option::of(1usize..4),
            keep: bool,
            prune: bool,
        ) {
            let (source, selection) = (document(&source), selection(&filter, max, keep, prune));
            let first = merge(&source, &document(&held), &selection);
            let second = merge(&source, &first.products, &selection);
            prop_assert_eq!(words(&first.products), words(&second.products));
            prop_assert_eq!(first.is_verbatim, words(&first.products) == words(&source));
        }
    }
}
