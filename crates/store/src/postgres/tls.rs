//! TLS to the database: libpq's parameters and files.
//!
//! <https://www.postgresql.org/docs/current/libpq-ssl.html>

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, SupportedProtocolVersion,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};
use tokio_postgres::config::SslMode;
use x509_cert::{crl::CertificateList, der::Decode};

use super::{
    chain::read_list,
    conninfo::Conninfo,
    defaults::in_home,
    verifier::{Check, Verifier, public_key_of},
};
use crate::Error;

const MODES: [(&str, (SslMode, Check)); 6] = [
    ("disable", (SslMode::Disable, Check::Nothing)),
    // libpq tries the same two ways in the other order.
    ("allow", (SslMode::Prefer, Check::Nothing)),
    ("prefer", (SslMode::Prefer, Check::Nothing)),
    ("require", (SslMode::Require, Check::Nothing)),
    ("verify-ca", (SslMode::Require, Check::Issuer)),
    ("verify-full", (SslMode::Require, Check::IssuerAndName)),
];
/// With the digit after "1.".
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

pub(super) struct Tls {
    pub mode: SslMode,
    check: Check,
    roots: Option<PathBuf>,
    trusts_system: bool,
    /// A file of revocation lists, and a directory of such.
    revocations: Option<PathBuf>,
    revocations_directory: Option<PathBuf>,
    /// The client's certificate and its key.
    identity: Option<[PathBuf; 2]>,
    /// As in [`VERSIONS`].
    versions: std::ops::RangeInclusive<u8>,
    sends_name: bool,
}

impl Tls {
    pub fn new(conninfo: &Conninfo) -> Result<Self, String> {
        let is_system = conninfo.get("sslrootcert").as_deref() == Some("system");
        let (mode, mut check) = match conninfo.choice("sslmode", &MODES)? {
            Some(chosen) => chosen,
            None if is_system => (SslMode::Require, Check::IssuerAndName),
            None if conninfo.integer("requiressl")? == Some(1) => {
                (SslMode::Require, Check::Nothing)
            }
            None => (SslMode::Prefer, Check::Nothing),
        };
        let roots = if is_system { None } else { file(conninfo, "sslrootcert", "root.crt") };
        if check == Check::Nothing && (roots.is_some() || is_system) && mode != SslMode::Disable {
            check = Check::Issuer;
        }
        // Anyone can get some certificate from a public authority.
        if check == Check::Issuer && roots.is_none() {
            return Err("the system's authorities need sslmode=verify-full; \
                        or name your own with sslrootcert=FILE"
                .into());
        }

        let oldest = conninfo.choice("ssl_min_protocol_version", &VERSIONS)?.unwrap_or(2).max(2);
        let newest = conninfo.choice("ssl_max_protocol_version", &VERSIONS)?.unwrap_or(3);
        if newest < oldest {
            return Err("ssl_max_protocol_version is below TLSv1.2, or below the minimum".into());
        }
        Ok(Self {
            mode,
            check,
            roots,
            trusts_system: check == Check::IssuerAndName
                && (is_system || conninfo.get("sslrootcert").is_none()),
            revocations: file(conninfo, "sslcrl", "root.crl"),
            revocations_directory: conninfo.get("sslcrldir").map(PathBuf::from),
            identity: identity(conninfo)?,
            versions: oldest..=newest,
            sends_name: conninfo.integer("sslsni")? != Some(0),
        })
    }

    pub fn config(&self) -> Result<ClientConfig, Error> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut trusted = Vec::new();
        let mut revocations = Vec::new();
        if self.check != Check::Nothing {
            trusted = self.trusted()?;
            revocations = self.revocation_lists()?;
        }
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier::new(self.check, trusted, revocations, algorithms);
        let versions: Vec<&SupportedProtocolVersion> = [(2, &TLS12), (3, &TLS13)]
            .into_iter()
            .filter_map(|(digit, version)| self.versions.contains(&digit).then_some(version))
            .collect();
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(|error| Error::Database(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            Some([certificate, key]) if self.mode != SslMode::Disable => {
                let certified = certified_key(certificate, key, &provider)?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))
            }
            _ => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        // PostgreSQL 17 requires it with `sslnegotiation=direct`.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(config)
    }

    fn trusted(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        let mut trusted = Vec::new();
        if let Some(path) = &self.roots {
            trusted = read_pem(path, "certificate")?;
        }
        if self.trusts_system {
            trusted.extend(rustls_native_certs::load_native_certs().certs);
        }
        Ok(trusted)
    }

    fn revocation_lists(&self) -> Result<Vec<CertificateList>, Error> {
        let mut paths = Vec::from_iter(self.revocations.clone());
        if let Some(directory) = &self.revocations_directory {
            for entry in fs::read_dir(directory).map_err(|error| Error::file(directory, error))? {
                let path = entry.map_err(|error| Error::file(directory, error))?.path();
                // `openssl rehash` names them HASH.r0, HASH.r1 and so on.
                let extension = path.extension().and_then(|extension| extension.to_str());
                let number = extension.and_then(|extension| extension.strip_prefix('r'));
                if number.is_some_and(|number| number.parse::<u32>().is_ok()) {
                    paths.push(path);
                }
            }
            if paths.is_empty() {
                return Err(unusable(directory, "it holds no list; run `openssl rehash` on it"));
            }
        }
        let mut lists = Vec::new();
        for path in &paths {
            for der in read_pem::<CertificateRevocationListDer<'_>>(path, "revocation list")? {
                lists.push(read_list(&der).map_err(|error| unusable(path, error))?);
            }
        }
        Ok(lists)
    }
}

/// The file that the parameter names, or else the one in `~/.postgresql` if that exists.
fn file(conninfo: &Conninfo, key: &str, default: &str) -> Option<PathBuf> {
    let default = || Some(in_home(".postgresql")?.join(default)).filter(|path| path.exists());
    conninfo.get(key).map(PathBuf::from).or_else(default)
}

fn identity(conninfo: &Conninfo) -> Result<Option<[PathBuf; 2]>, String> {
    let modes = [("disable", false), ("allow", true)];
    if conninfo.choice("sslcertmode", &modes)? == Some(false) {
        return Ok(None);
    }
    let Some(certificate) = file(conninfo, "sslcert", "postgresql.crt") else { return Ok(None) };
    let key = file(conninfo, "sslkey", "postgresql.key").ok_or("sslcert needs its sslkey")?;
    Ok(Some([certificate, key]))
}

/// rustls would make this itself, but not for a certificate of X.509 version 1.
fn certified_key(
    certificate: &Path,
    path: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, Error> {
    let chain: Vec<CertificateDer<'_>> = read_pem(certificate, "certificate")?;
    let bytes = fs::read(path).map_err(|error| Error::file(path, error))?;
    if String::from_utf8_lossy(&bytes).contains("ENCRYPTED") {
        return Err(unusable(path, "an encrypted key is not supported; see `openssl pkey`"));
    }
    let key = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| PrivateKeyDer::try_from(bytes));
    let key = key.map_err(|_| unusable(path, "it holds no private key, in PEM or DER"))?;
    let key = provider.key_provider.load_private_key(key).map_err(|error| unusable(path, error))?;
    let certified = x509_cert::Certificate::from_der(&chain[0]).ok();
    if let Some(certified) = certified.as_ref().and_then(public_key_of)
        && key.public_key().is_some_and(|own| own != certified)
    {
        return Err(unusable(path, format!("it is not the key of {}", certificate.display())));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// At least one `what`.
fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, Error> {
    let bytes = fs::read(path).map_err(|error| Error::file(path, error))?;
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    match T::pem_slice_iter(text).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(unusable(path, format!("it holds no PEM {what}"))),
        read => read.map_err(|error| unusable(path, error)),
    }
}

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::file(path, io::Error::other(cause.to_string()))
}
