//! What an instance's guest sees, in each dialect.

use std::collections::BTreeMap;

use firstlight_dialects::{Dialect, gce};
use firstlight_fleet::forms::{self, StatusForm, WithStatus};
use firstlight_model::{Instance, InstanceForm, Kind, Record};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::request::{Admin, Problem, Which};
use crate::{
    auth::Access,
    body,
    reply::{self, Reply},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Query {
    /// Show the userdata and vendordata, which are otherwise replaced by their sizes.
    #[serde(default)]
    userdata: bool,
}

#[derive(Serialize, ToSchema)]
struct Views<'a> {
    /// With what its groups give it, and its templates rendered.
    #[schema(value_type = InstanceForm)]
    record: WithStatus<'a, StatusForm>,
    /// For each dialect, the text at each path.
    dialects: BTreeMap<&'static str, BTreeMap<String, String>>,
}

/// Show what the guest sees in each dialect
#[utoipa::path(get, path = "/admin/v1/instances/{key}/views", tag = "instances", params(Which, Query), responses(
    (status = 200, description = "The views", body = Views),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn views(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let Query { userdata } = admin.query()?;
    let key = admin.key().await?;
    let machines = &admin.app.fleet.machines;
    let machine = machines.preview(machines.stored(&key).await?, &admin.server_url()).await?;
    body::off_worker(machine.instance().heap_size(), move || {
        let stored = machine.record();
        let shown = Record {
            instance: if userdata { stored.instance.clone() } else { redacted(&stored.instance) },
            ..stored.clone()
        };
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut dialects = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (name, dialect, prefix) in [
            ("ec2", Dialect::Ec2, "/latest"),
            ("nocloud", Dialect::NoCloud, "/nocloud"),
            ("openstack", Dialect::OpenStack, "/openstack/latest"),
            ("hollow", admin.app.ec2_2009().dialect(), "/2009-04-04"),
        ] {
            let tree = dialect.render(&shown, &admin.app.config.guests.settings);
            dialects.insert(
                name,
                tree.leaves()
                    .map(|(path, page)| (format!("{prefix}/{path}"), text(&page.body)))
                    .collect(),
            );
        }
        let document = admin.app.fleet.views.uncached_document(&shown, Kind::Metadata);
        dialects
            .entry("hollow")
            .or_default()
            .extend(document.map(|page| ("/metadata".to_owned(), text(&page.body))));
        let root = gce::Query::parse("recursive=true")
            .ok()
            .and_then(|query| gce::answer(&shown, "", &query));
        let root = root
            .map(|root| ("/computeMetadata/v1/?recursive=true".to_owned(), text(&root.page.body)));
        dialects.insert("gce", root.into_iter().collect());
        let form = InstanceForm::from(&shown.instance).without_state();
        reply::json(&Views { record: forms::with_status(form, &machine.membership()), dialects })
    })
    .await
}

fn redacted(instance: &Instance) -> Instance {
    let [userdata, vendordata] = [&instance.userdata, &instance.vendordata].map(|bytes| {
        bytes.as_ref().map(|bytes| format!("({} bytes, not shown)", bytes.len()).into())
    });
    Instance { userdata, vendordata, ..instance.clone() }
}
