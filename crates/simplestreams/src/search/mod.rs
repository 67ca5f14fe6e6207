//! The search path: sources that are asked in turn until one has the answer.

pub mod boot;
pub mod catalog;
pub mod disk;
pub mod keystone;

use std::fmt;

use keystone::Keystone;

use crate::{Error, Fetcher, Location, Result, Source, Tree, Trust};

/// A question for a tree. It displays as the thing wanted, to follow the word "no".
pub trait Lookup: fmt::Display + Sync {
    type Answer;

    /// `None` if the tree has no match.
    fn ask(&self, tree: &Tree) -> impl Future<Output = Result<Option<Self::Answer>>> + Send;
}

#[derive(Clone, Debug)]
pub enum Origin {
    /// A catalog of our own, which is no cause for a warning if it has nothing in it yet.
    Own(Location),
    Given(Location),
    /// Looked up only when the search gets this far.
    Keystone {
        keystone: Box<Keystone>,
        service: &'static str,
    },
}

#[derive(Clone, Debug)]
pub struct Step {
    /// What the user knows this source as.
    pub name: String,
    pub origin: Origin,
    pub trust: Trust,
}

#[derive(Clone, Debug, Default)]
pub struct SearchPath {
    pub steps: Vec<Step>,
    pub fetcher: Fetcher,
}

#[derive(Debug)]
pub struct Found<T> {
    pub answer: T,
    /// The name of the step that had it.
    pub source: String,
    pub index_url: String,
    pub signed: bool,
    /// One for each earlier source that could not be reached.
    pub warnings: Vec<String>,
}

/// What each source said. The alternate form, `{:#}`, is one line.
#[derive(Debug, thiserror::Error)]
pub struct SearchFailure {
    pub wanted: String,
    pub replies: Vec<String>,
    /// The last source is faulty, so those after it were not asked.
    pub is_cut_short: bool,
    /// No source was faulty, and one that might have had the answer could not be asked.
    pub is_outage: bool,
}

impl fmt::Display for SearchFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.is_cut_short, self.replies.is_empty()) {
            (true, _) => write!(f, "a faulty source ended the search for an {}:", self.wanted)?,
            (false, true) => write!(f, "no {}: there is no source to search", self.wanted)?,
            (false, false) => write!(f, "no {} in any source:", self.wanted)?,
        }
        if f.alternate() {
            return write!(f, " {}", self.replies.join("; "));
        }
        self.replies.iter().try_for_each(|reply| write!(f, "\n  - {reply}"))
    }
}

impl SearchPath {
    /// A source that is down or has no match is passed over. One with a bad signature or a bad
    /// file ends the search: moving on would let whoever broke it choose another image for us.
    pub async fn find<L: Lookup>(&self, lookup: &L) -> Result<Found<L::Answer>, SearchFailure> {
        let mut failure = SearchFailure {
            wanted: lookup.to_string(),
            replies: Vec::new(),
            is_cut_short: false,
            is_outage: false,
        };
        let mut warnings = Vec::new();
        for step in &self.steps {
            let name = &step.name;
            match self.ask(step, lookup).await {
                Ok((tree, Some(answer))) => {
                    let (index_url, signed) = (tree.start.url.clone(), tree.is_signed());
                    return Ok(Found { answer, source: name.clone(), index_url, signed, warnings });
                }
                Ok((tree, None)) => {
                    failure.replies.push(format!("{name}: {}: no match", tree.start.url))
                }
                Err(error) => {
                    let reply = format!("{name}: {error}");
                    failure.replies.push(reply.clone());
                    match (&step.origin, error) {
                        (Origin::Own(_), Error::NoIndex { .. }) => {}
                        (_, error) if error.is_unavailable() => warnings.push(reply),
                        _ => return Err(SearchFailure { is_cut_short: true, ..failure }),
                    }
                }
            }
        }
        Err(SearchFailure { is_outage: !warnings.is_empty(), ..failure })
    }

    async fn ask<L: Lookup>(&self, step: &Step, lookup: &L) -> Result<(Tree, Option<L::Answer>)> {
        let location = match &step.origin {
            Origin::Own(location) | Origin::Given(location) => location.clone(),
            Origin::Keystone { keystone, service } => keystone.endpoint(service).await?,
        };
        let source = Source { location, trust: step.trust.clone(), fetcher: self.fetcher.clone() };
        let tree = source.open(None).await?;
        let answer = lookup.ask(&tree).await?;
        Ok((tree, answer))
    }
}
