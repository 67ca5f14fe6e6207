//! All that is held for one VM.

use std::sync::Arc;

use firstlight_tap::{Attachment, Counter, Counters, Listener, Service, Stream, Task};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    Fault, VmConfig,
    config::{Interface, Version},
    document::Document,
    guest,
    tokens::Tokens,
};

/// What a guest's request is answered from. Each request takes one copy, so it never sees half of
/// a change.
#[derive(Clone, Default)]
pub struct View {
    pub document: Document,
    pub version: Version,
    pub imds_compat: bool,
}

pub struct Vm {
    pub view: watch::Sender<View>,
    pub tokens: Tokens,
    pub rx_invalid_token: Counter,
    pub rx_no_token: Counter,
    network_counters: Arc<Counters>,
    config: Mutex<VmConfig>,
    /// Held from reading the document to replacing it. Guests do not wait for it.
    writer: Mutex<()>,
}

impl Vm {
    pub fn new() -> Result<Self, Fault> {
        Ok(Self {
            view: watch::Sender::default(),
            tokens: Tokens::new()?,
            rx_invalid_token: Counter::default(),
            rx_no_token: Counter::default(),
            network_counters: Arc::default(),
            config: Mutex::default(),
            writer: Mutex::default(),
        })
    }

    pub fn document(&self) -> Document {
        self.view.borrow().document.clone()
    }

    pub fn change_document(
        &self,
        change: impl FnOnce(&Document) -> Result<Document, Fault>,
    ) -> Result<(), Fault> {
        let _writer = self.writer.lock();
        let document = change(&self.document())?;
        self.view.send_modify(|view| view.document = document);
        Ok(())
    }

    pub fn config(&self) -> VmConfig {
        self.config.lock().clone()
    }

    pub fn set_config(&self, config: VmConfig) {
        self.view.send_modify(|view| {
            view.version = config.mmds.as_ref().map_or(Version::V1, |mmds| mmds.version);
            view.imds_compat = config.mmds.as_ref().is_some_and(|mmds| mmds.imds_compat);
        });
        *self.config.lock() = config;
    }

    /// The ID of this VM's interface on `device`.
    pub fn interface_on(&self, device: &str) -> Option<String> {
        self.config.lock().interface_on(device).map(|interface| interface.iface_id.clone())
    }

    /// An interface without access is filtered all the same, or its requests would go on to
    /// whatever the host's network has at that address.
    pub fn attachment(self: &Arc<Self>, config: &VmConfig, interface: &Interface) -> Attachment {
        let listener = config.has_access(interface).then(|| Listener {
            service: self.clone(),
            hop_limit: config.hop_limit(),
            macs: Vec::new(),
            counters: self.network_counters.clone(),
        });
        Attachment { address: config.address(), listener }
    }

    /// Each counter's name, meaning and value.
    pub fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
        let tokens = token_counters(self.rx_invalid_token.get(), self.rx_no_token.get());
        self.network_counters.read().into_iter().chain(tokens).collect()
    }

    pub fn counter_names() -> impl Iterator<Item = &'static str> {
        Counters::default().read().into_iter().chain(token_counters(0, 0)).map(|(name, ..)| name)
    }
}

fn token_counters(invalid: u64, missing: u64) -> [(&'static str, &'static str, u64); 2] {
    [
        ("rx_invalid_token", "GETs with a bad or expired token", invalid),
        ("rx_no_token", "GETs without a token", missing),
    ]
}

impl Service for Vm {
    fn serve(self: Arc<Self>, stream: Stream) -> Task {
        // An error means that the guest has gone, and there is nobody to tell.
        Box::pin(async move { _ = guest::serve(&self, stream).await })
    }

    fn interface_gone(&self) {
        self.tokens.revoke_all();
    }
}
