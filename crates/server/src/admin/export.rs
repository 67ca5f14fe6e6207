//! One snapshot of the store, streamed as a manifest.

use std::{io, sync::Arc, time::Duration};

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use firstlight_dialects::JSON;
use firstlight_fleet::forms;
use firstlight_model::{INSTANCES, Objects, ResourceKind};
use firstlight_store::{Item, Store};
use http::header;
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};

use super::{
    apply::Manifest,
    request::{Admin, Problem},
};
use crate::{auth::Access, reply::Reply};

/// Profiles and instances are always there, as clients expect. Other sections only if they are used.
const PROFILES_LEAD: &[u8] = b"{\"profiles\": [";
const END: &[u8] = b"\n]}\n";
const CHUNK_SIZE: usize = 64 << 10;
/// A client that reads nothing for this long loses its connection to an export that waits for one.
const CONTENDED_STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Even if none waits, an open snapshot keeps SQLite's log growing and holds up a migration.
const STALL_TIMEOUT: Duration = Duration::from_secs(600);

type Client = mpsc::Sender<io::Result<Bytes>>;

/// Read one snapshot of everything, as a manifest with one record to a line
#[utoipa::path(get, path = "/admin/v1/export", tag = "manifests", responses(
    (status = 200, description = "The manifest", body = Manifest),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn export(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let store = admin.store()?.clone();
    let (client, mut chunks) = mpsc::channel(1);
    tokio::spawn(async move {
        let sent = tokio::select! {
            sent = send_manifest(&store, &client) => sent,
            () = client.closed() => return,
        };
        if let Err(cause) = sent {
            tracing::error!(%cause, "an export failed");
            // An error breaks the reply off, so that a part never passes for the whole.
            _ = client.send(Err(cause)).await;
        }
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |cx| chunks.poll_recv(cx)));
    Ok(([(header::CONTENT_TYPE, JSON)], body).into_response())
}

/// The store's thread blocks on a channel of its own, so that returning from here frees it.
async fn send_manifest(store: &Store, client: &Client) -> io::Result<()> {
    send(store, client, Bytes::from_static(PROFILES_LEAD)).await?;
    let (sender, mut chunks) = mpsc::channel(1);
    let lines = Arc::new(Mutex::new(Lines::new()));
    let shared_lines = lines.clone();
    let exported = store.export_all(move |record| {
        let full_chunk = shared_lines.lock().add(record).transpose();
        full_chunk.is_none_or(|chunk| sender.blocking_send(chunk).is_ok())
    });
    let forwarded = async move {
        while let Some(chunk) = chunks.recv().await {
            send(store, client, chunk?).await?;
        }
        Ok(())
    };
    tokio::try_join!(async { exported.await.map_err(io::Error::other) }, forwarded)?;
    let last_chunk = lines.lock().finish();
    client.send(Ok(last_chunk)).await.map_err(io::Error::other)
}

async fn send(store: &Store, client: &Client, chunk: Bytes) -> io::Result<()> {
    let started = Instant::now();
    loop {
        if let Ok(room) = timeout(CONTENDED_STALL_TIMEOUT, client.reserve()).await {
            room.map_err(io::Error::other)?.send(Ok(chunk));
            return Ok(());
        }
        if store.has_waiting_exports() || started.elapsed() >= STALL_TIMEOUT {
            return Err(io::Error::other("its client has stopped reading"));
        }
    }
}

/// The manifest's text that has yet to be sent.
struct Lines {
    text: Vec<u8>,
    section: &'static str,
    is_section_empty: bool,
    /// Those of the snapshot, which come before its instances.
    objects: Objects,
}

impl Lines {
    fn new() -> Self {
        let section = ResourceKind::profile().plural;
        Self { text: Vec::new(), section, is_section_empty: true, objects: Objects::default() }
    }

    /// Returns the text so far, once there is enough of it.
    fn add(&mut self, item: Item) -> io::Result<Option<Bytes>> {
        match item {
            Item::Object(object) => {
                self.start_line(object.kind().plural);
                serde_json::to_writer(&mut self.text, object.body())?;
                self.objects.insert(object, 0);
            }
            Item::Instance(stored) => {
                self.start_line(INSTANCES);
                forms::write_for_export(&mut self.text, &stored, &self.objects)?;
            }
            _ => return Err(io::Error::other("the store gave a record of an unknown kind")),
        }
        Ok((self.text.len() >= CHUNK_SIZE).then(|| std::mem::take(&mut self.text).into()))
    }

    fn start_line(&mut self, section: &'static str) {
        self.enter(section);
        if !self.is_section_empty {
            self.text.push(b',');
        }
        self.text.push(b'\n');
        self.is_section_empty = false;
    }

    fn enter(&mut self, section: &'static str) {
        if self.section != section {
            self.text.extend(format!("\n], \"{section}\": [").as_bytes());
            self.section = section;
            self.is_section_empty = true;
        }
    }

    fn finish(&mut self) -> Bytes {
        self.enter(INSTANCES);
        self.text.extend(END);
        std::mem::take(&mut self.text).into()
    }
}
