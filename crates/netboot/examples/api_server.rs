//! A small Pixiecore API server, to try `firstlight netboot api` with and to start your own from.
//!
//! Usage: `api_server DIRECTORY [ADDRESS]`
//!
//! - `GET /v1/boot/MAC` answers with `DIRECTORY/MAC.json`, or else `DIRECTORY/default.json`.
//! - `GET /files/NAME` serves `DIRECTORY/files/NAME`, so a reply may say `"kernel": "/files/k"`.
//! - `POST /done/MAC` is for an installer to call. From then on that machine boots from its disk.

use std::{
    collections::HashSet,
    env, fs, io,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post},
};
use firstlight_model::Mac;
use tokio::net::TcpListener;

struct Inventory {
    directory: PathBuf,
    done: Mutex<HashSet<Mac>>,
}

type Shared = State<Arc<Inventory>>;

#[tokio::main]
async fn main() -> io::Result<()> {
    let mut arguments = env::args().skip(1);
    let usage = || io::Error::other("usage: api_server DIRECTORY [ADDRESS]");
    let directory = arguments.next().ok_or_else(usage)?;
    let listener = TcpListener::bind(arguments.next().unwrap_or("127.0.0.1:4242".into())).await?;
    eprintln!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, routes(directory.into())).await
}

pub fn routes(directory: PathBuf) -> Router {
    Router::new()
        .route("/v1/boot/{mac}", get(boot))
        .route("/files/{name}", get(file))
        .route("/done/{mac}", post(done))
        .with_state(Arc::new(Inventory { directory, done: Mutex::default() }))
}

async fn boot(State(inventory): Shared, Path(mac): Path<String>) -> Result<Vec<u8>, StatusCode> {
    let mac: Mac = mac.parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    // One boot makes several calls, so counting them cannot tell when a machine is installed.
    if inventory.done.lock().is_ok_and(|done| done.contains(&mac)) {
        return Err(StatusCode::NOT_FOUND);
    }
    fs::read(inventory.directory.join(format!("{mac}.json")))
        .or_else(|_| fs::read(inventory.directory.join("default.json")))
        .map_err(|_| StatusCode::NOT_FOUND)
}

async fn file(State(inventory): Shared, Path(name): Path<String>) -> Result<Vec<u8>, StatusCode> {
    // The name has been percent-decoded, so it could lead out of the directory.
    if name.contains('/') {
        return Err(StatusCode::NOT_FOUND);
    }
    fs::read(inventory.directory.join("files").join(name)).map_err(|_| StatusCode::NOT_FOUND)
}

async fn done(State(inventory): Shared, Path(mac): Path<String>) -> Result<(), StatusCode> {
    let mac = mac.parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    inventory.done.lock().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?.insert(mac);
    Ok(())
}
