//! `firstlight get`.

use std::io::BufWriter;

use anyhow::ensure;
use clap::ValueEnum;
use firstlight_manifest::{Format, ManifestWriter};
use firstlight_model::{
    Section,
    json::{scalar_list, scalar_text},
};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Resource;
use crate::{
    client::{Client, Connection},
    table,
    terminal::{Stdout, print_line, reader_has_gone},
};

const PAGE_SIZE: usize = 1000;
const MOST_ITEMS_SHOWN: usize = 3;

type Object = Map<String, Value>;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Output {
    Table,
    Json,
    Yaml,
}

#[derive(clap::Args)]
pub struct Get {
    resource: Resource,
    /// One record's name or id
    #[arg(conflicts_with = "Filter")]
    name: Option<String>,
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Output,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args, Serialize)]
struct Filter {
    /// Only instances with this in their name or host name
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Only instances with this tag
    #[arg(long)]
    tag: Option<String>,
    /// The instance that a caller from this address is taken for
    #[arg(long, value_name = "IP")]
    address: Option<std::net::IpAddr>,
    /// The instance with this MAC
    #[arg(long)]
    mac: Option<String>,
}

#[derive(Deserialize)]
struct Page {
    #[serde(alias = "profiles")]
    instances: Vec<Object>,
    next: Option<String>,
}

impl Get {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let section = self.resource.section();
        let is_filtered = serde_json::to_value(&self.filter)?
            .as_object()
            .is_some_and(|all| !all.values().all(Value::is_null));
        ensure!(section == Section::Instances || !is_filtered, "only instances can be filtered");
        let format = match (self.output, &self.name) {
            (Output::Table, _) => return self.print_table(&client).await,
            (Output::Json, Some(_)) => {
                return self
                    .each(&client, |instance| print_line(format!("{:#}", Value::from(instance))))
                    .await;
            }
            (Output::Json, None) => Format::Json,
            (Output::Yaml, _) => Format::Yaml,
        };
        let mut writer = ManifestWriter::new(BufWriter::new(Stdout), format);
        self.each(&client, |instance| Ok(writer.add(section, &instance)?)).await?;
        Ok(writer.finish(section)?)
    }

    async fn print_table(&self, client: &Client) -> anyhow::Result<()> {
        let (mut instances, mut profiles) = (Vec::new(), Vec::new());
        self.each(client, |record| {
            match self.resource {
                Resource::Instances => instances.push(row(&record.into())),
                Resource::Profiles => profiles.push(profile_row(&record.into())),
            }
            Ok(())
        })
        .await?;
        instances.sort();
        match self.resource {
            Resource::Instances => table::print(
                ["NAME", "HOSTNAME", "ADDRESSES", "TAGS", "NETBOOT", "PHONED HOME", "ID"],
                instances,
            ),
            Resource::Profiles => table::print(["NAME", "BOOTS", "CMDLINE"], profiles),
        }
    }

    async fn each(
        &self,
        client: &Client,
        mut visit: impl FnMut(Object) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let list = self.resource.section().key();
        if let Some(name) = &self.name {
            return visit(client.json(client.request(Method::GET, &[list, name])).await?);
        }
        let mut cursor = None;
        loop {
            let request = (client.request(Method::GET, &[list]).query(&self.filter))
                .query(&[("limit", PAGE_SIZE)])
                .query(&[("brief", self.output == Output::Table)])
                .query(cursor.map(|cursor| ("cursor", cursor)).as_slice());
            let page: Page = client.json(request).await?;
            page.instances.into_iter().try_for_each(&mut visit)?;
            let Some(next) = page.next.filter(|_| !reader_has_gone()) else { return Ok(()) };
            cursor = Some(next);
        }
    }
}

fn row(instance: &Value) -> [String; 7] {
    // A brief entry has at its top what a whole one has in its metadata.
    let labels = instance.get("metadata").unwrap_or(instance);
    let text = |value| scalar_text(value).unwrap_or_default();
    let list = |value| {
        let mut items = scalar_list(value);
        if items.len() > MOST_ITEMS_SHOWN {
            let rest = items.split_off(MOST_ITEMS_SHOWN - 1);
            items.push(format!("+{}", rest.len()));
        }
        items.join(",")
    };
    [
        text(&instance["name"]),
        text(&labels["hostname"]),
        list(&instance["addresses"]),
        list(&labels["tags"]),
        text(&instance["status"]["netboot"]),
        table::time(&instance["status"]["phoned_home_at"]),
        text(&instance["id"]),
    ]
}

fn profile_row(profile: &Value) -> [String; 3] {
    let image = || Some(format!("image {}", scalar_text(&profile["image"]["release"])?));
    [
        scalar_text(&profile["name"]),
        scalar_text(&profile["kernel"]).or_else(image),
        scalar_text(&profile["cmdline"]),
    ]
    .map(Option::unwrap_or_default)
}
