//! A loopback HTTP server that answers as a test says, and remembers what it was asked.

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderMap, StatusCode, Uri},
};
use parking_lot::Mutex;
use tokio::{net::TcpListener, runtime::Runtime};

#[derive(Clone, Debug)]
pub struct Seen {
    /// Path and query.
    pub target: String,
    pub headers: HeaderMap,
    pub body: String,
}

/// A status and a body. With 307, the body is also the `Location`.
pub type Answer = (u16, String);

pub struct Mock {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    runtime: Option<Runtime>,
}

impl Mock {
    /// `answer` may block, to play a slow server.
    pub fn start(answer: impl Fn(&Seen) -> Answer + Send + Sync + 'static) -> Self {
        let seen = Arc::<Mutex<Vec<Seen>>>::default();
        let (log, answer) = (seen.clone(), Arc::new(answer));
        let handler = move |uri: Uri, headers: HeaderMap, body: String| async move {
            let request = Seen { target: uri.to_string(), headers, body };
            log.lock().push(request.clone());
            let (status, body) =
                tokio::task::spawn_blocking(move || answer(&request)).await.unwrap();
            let location = (status == 307).then(|| [("location", body.clone())]);
            (StatusCode::from_u16(status).unwrap(), location, body)
        };
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, Router::new().fallback(handler)).into_future());
        Self { url, seen, runtime: Some(runtime) }
    }

    /// The requests so far whose target starts with `prefix`.
    pub fn seen(&self, prefix: &str) -> Vec<Seen> {
        self.seen.lock().iter().filter(|seen| seen.target.starts_with(prefix)).cloned().collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
