//! Deletes what a manifest does not name.

use std::collections::HashSet;

use aws_lc_rs::digest::{Context, SHA256};
use firstlight_model::{DeclaredInstance, DeclaredObject, FieldError, Key};

use super::{
    change_set::ChangeSet,
    receipt::{Change, Outcome},
};
use crate::error::{Code, Error};

#[derive(Clone, Default)]
pub enum Prune {
    #[default]
    No,
    /// Whatever is not named.
    Yes,
    /// Only if that is just what a dry run listed, which gave this [`Prune::confirmation`].
    Confirmed(String),
}

impl Prune {
    /// Stands for the set of records that these changes delete.
    pub fn confirmation(changes: &[Change]) -> String {
        let deleted = changes.iter().filter(|change| change.outcome == Outcome::Deleted);
        let subjects = deleted.map(|change| &change.subject);
        let mut names: Vec<_> =
            subjects.map(|it| format!("{} {:?} {:?}\n", it.kind(), it.name(), it.id())).collect();
        names.sort();
        let mut digest = Context::new(&SHA256);
        names.iter().for_each(|name| digest.update(name.as_bytes()));
        hex::encode(&digest.finish().as_ref()[..12])
    }
}

impl ChangeSet<'_, '_, '_> {
    /// Comes before the manifest's own writes, which may then take a deleted instance's name.
    pub fn prune(
        &mut self,
        prune: &Prune,
        objects: &[DeclaredObject],
        instances: &[DeclaredInstance],
    ) -> Result<(), Error> {
        if matches!(prune, Prune::No) {
            return Ok(());
        }
        if objects.is_empty() && instances.is_empty() {
            let problem = "the manifest names nothing, so --prune would delete everything";
            return Err(FieldError::new("", problem).into());
        }
        let keys = instances.iter().filter_map(|declared| declared.spec.key());
        let named: HashSet<String> = keys.map(|key| key.to_string()).collect();
        let mut stored = self.edit.labels()?;
        stored.retain(|(id, name)| {
            !named.contains(&id.to_string()) && !name.as_ref().is_some_and(|it| named.contains(it))
        });
        stored.sort_by(|one, other| one.1.cmp(&other.1));
        for (id, _) in stored {
            if let Some(old) = self.edit.find(&Key::Id(id))? {
                self.delete_instance(old)?;
            }
        }

        let named: HashSet<_> =
            objects.iter().map(|it| (it.object.kind().singular, it.object.name())).collect();
        for stored in self.objects_before.clone().iter() {
            let (kind, name) = (stored.object.kind(), stored.object.name());
            if !named.contains(&(kind.singular, name)) {
                self.delete_object(kind, name)?;
            }
        }
        match prune {
            Prune::Confirmed(given) if *given != Prune::confirmation(&self.changes) => {
                let problem = "what would be deleted has changed since it was listed; try again";
                Err(Error::Refused(Code::PruneChanged, problem.to_owned()))
            }
            _ => Ok(()),
        }
    }
}
