//! The certificate of the HTTPS listener, which is read again when its files change.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use parking_lot::Mutex;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, ServerConfig,
        crypto::aws_lc_rs::default_provider,
        pki_types::{
            CertificateDer, PrivateKeyDer,
            pem::{self, PemObject},
        },
        server::{ClientHello, ResolvesServerCert},
        sign::CertifiedKey,
    },
};

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: std::io::Error },
    #[error("{} holds no {wanted} in PEM form", path.display())]
    NotPem { path: PathBuf, wanted: &'static str },
    #[error("the key does not belong to the first certificate")]
    Mismatch,
    #[error("the key or the certificate cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
}

#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// `certificates` has the server's own first, and then its chain.
    pub fn load(certificates: &Path, key: &Path) -> Result<Self, TlsError> {
        let files = Files { certificates: certificates.into(), key: key.into() };
        let current = Mutex::new((files.modified(), files.read()?));
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(Renewing { files, current }));
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self(Arc::new(config).into()))
    }
}

#[derive(Debug)]
struct Files {
    certificates: PathBuf,
    key: PathBuf,
}

type Modified = [Option<SystemTime>; 2];

impl Files {
    fn modified(&self) -> Modified {
        [&self.certificates, &self.key]
            .map(|path| path.metadata().and_then(|about| about.modified()).ok())
    }

    fn read(&self) -> Result<Arc<CertifiedKey>, TlsError> {
        let chain = parse(&self.certificates, "certificate", |text| {
            CertificateDer::from_pem_slice(text)?;
            CertificateDer::pem_slice_iter(text).collect()
        })?;
        let key =
            parse(&self.key, "private key without a passphrase", PrivateKeyDer::from_pem_slice)?;
        match CertifiedKey::from_der(chain, key, &default_provider()) {
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::Mismatch),
            other => Ok(Arc::new(other?)),
        }
    }
}

/// The parser's own message may quote a line of the key.
fn parse<T>(
    path: &Path,
    wanted: &'static str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, TlsError> {
    let bytes =
        std::fs::read(path).map_err(|cause| TlsError::Unreadable { path: path.into(), cause })?;
    let parsed =
        firstlight_model::text::decode(&bytes).ok().and_then(|text| parse(text.as_bytes()).ok());
    parsed.ok_or_else(|| TlsError::NotPem { path: path.into(), wanted })
}

struct Renewing {
    files: Files,
    current: Mutex<(Modified, Arc<CertifiedKey>)>,
}

impl ResolvesServerCert for Renewing {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        let modified = self.files.modified();
        let (seen, key) = &mut *self.current.lock();
        if std::mem::replace(seen, modified) != modified {
            // A renewal writes two files, and between them the pair does not match.
            match self.files.read() {
                Ok(renewed) => {
                    tracing::info!("read the renewed TLS certificate");
                    *key = renewed;
                }
                Err(cause) => tracing::warn!(%cause, "keeping the earlier TLS certificate"),
            }
        }
        Some(Arc::clone(key))
    }
}

impl fmt::Debug for Renewing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}
