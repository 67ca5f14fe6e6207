//! `firstlight get`.

use std::io::BufWriter;

use anyhow::ensure;
use clap::ValueEnum;
use firstlight_manifest::{Format, ManifestWriter};
use firstlight_model::json::{scalar_list, scalar_text};
use reqwest::Method;
use serde::Serialize;
use serde_json::{Map, Value};

use super::kind::RecordKind;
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
    resource: RecordKind,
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
    /// Only instances that are in this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The instance that a caller from this address is taken for
    #[arg(long, value_name = "IP")]
    address: Option<std::net::IpAddr>,
    /// The instance with this MAC
    #[arg(long)]
    mac: Option<String>,
}

impl Get {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let section = self.resource.plural();
        let is_filtered = serde_json::to_value(&self.filter)?
            .as_object()
            .is_some_and(|all| !all.values().all(Value::is_null));
        ensure!(
            matches!(self.resource, RecordKind::Instance) || !is_filtered,
            "only instances can be filtered"
        );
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
        self.each(&client, |instance| Ok(writer.add_to(section, &instance)?)).await?;
        Ok(writer.finish_as(section)?)
    }

    async fn print_table(&self, client: &Client) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        self.each(client, |record| {
            let record = Value::from(record);
            rows.push(match self.resource {
                RecordKind::Instance => instance_row(&record).into(),
                RecordKind::Resource(kind) => {
                    let cells = kind.columns.iter().map(|(_, cell)| cell(&record));
                    let name = scalar_text(&record["name"]);
                    [name]
                        .into_iter()
                        .chain(cells)
                        .map(Option::unwrap_or_default)
                        .collect::<Vec<_>>()
                }
            });
            Ok(())
        })
        .await?;
        rows.sort();
        let mut heads = vec!["NAME"];
        match self.resource {
            RecordKind::Instance => {
                heads.extend(["HOSTNAME", "ADDRESSES", "TAGS", "NETBOOT", "PHONED HOME", "ID"]);
            }
            RecordKind::Resource(kind) => heads.extend(kind.columns.iter().map(|(head, _)| head)),
        }
        table::print_rows(&heads, rows)
    }

    async fn each(
        &self,
        client: &Client,
        mut visit: impl FnMut(Object) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let list = self.resource.plural();
        // An instance always comes with its status.
        let status = matches!(self.resource, RecordKind::Resource(_)).then_some(("status", true));
        if let Some(name) = &self.name {
            let request = client.request(Method::GET, &[list, name]).query(status.as_slice());
            return visit(client.json(request).await?);
        }
        let mut cursor = None;
        loop {
            let request = (client.request(Method::GET, &[list]).query(&self.filter))
                .query(status.as_slice())
                .query(&[("limit", PAGE_SIZE)])
                .query(&[("brief", self.output == Output::Table)])
                .query(cursor.map(|cursor| ("cursor", cursor)).as_slice());
            let mut page: Object = client.json(request).await?;
            let records: Vec<Object> =
                serde_json::from_value(page.remove(list).unwrap_or_default())?;
            records.into_iter().try_for_each(&mut visit)?;
            cursor = page.get("next").and_then(scalar_text);
            if cursor.is_none() || reader_has_gone() {
                return Ok(());
            }
        }
    }
}

fn instance_row(instance: &Value) -> [String; 7] {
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
