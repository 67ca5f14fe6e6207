//! Checks the database's certificate, to libpq's three degrees.
//!
//! rustls applies the web's rules. PostgreSQL's manual makes certificates that break them: of X.509
//! version 1, marked as an authority, or with the name in CN alone. Those go to [`Chains`].
//!
//! <https://www.postgresql.org/docs/current/ssl-tcp.html#SSL-CERTIFICATE-CREATION>

use std::net::IpAddr;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate,
    crl::CertificateList,
    der::{Decode, Encode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::{SubjectAltName, name::GeneralName},
};

use super::chain::{Chains, verifies};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
pub(super) struct Verifier {
    check: Check,
    trusted: Vec<CertificateDer<'static>>,
    revocations: Vec<CertificateList>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(
        check: Check,
        trusted: Vec<CertificateDer<'static>>,
        revocations: Vec<CertificateList>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        Self { check, trusted, revocations, algorithms }
    }

    fn verify_by_web_rules(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(presented)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.trusted.iter().cloned());
        let algorithms = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&parsed, &roots, intermediates, now, algorithms)?;
        if self.check == Check::IssuerAndName {
            verify_server_name(&parsed, name)?;
        }
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check == Check::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        if self.revocations.is_empty()
            && self.verify_by_web_rules(presented, intermediates, name, now).is_ok()
        {
            return Ok(ServerCertVerified::assertion());
        }
        let leaf = parse(presented)?;
        let parse_all = |all: &[CertificateDer<'_>]| all.iter().flat_map(parse).collect();
        let chains = Chains {
            trusted: parse_all(&self.trusted),
            intermediates: parse_all(intermediates),
            revocations: &self.revocations,
            algorithms: self.algorithms.all,
            now,
        };
        chains.verify(&leaf)?;
        if self.check == Check::IssuerAndName {
            verify_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms);
        }
        let signer = parse(certificate)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|algorithm| verifies(*algorithm, &signer, message, signed.signature())) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms);
        }
        let key = public_key_of(&parse(certificate)?).ok_or(CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &CertificateDer<'_>) -> Result<Certificate, CertificateError> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding)
}

pub(super) fn public_key_of(certificate: &Certificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    certificate.tbs_certificate.subject_public_key_info.to_der().ok().map(Into::into)
}

/// The CN counts only if no alternative name is of the host's kind, a name or an address.
///
/// <https://www.postgresql.org/docs/current/libpq-ssl.html#LIBQ-SSL-CERTIFICATES>
fn verify_name(leaf: &Certificate, name: &ServerName<'_>) -> Result<(), CertificateError> {
    let host = name.to_str();
    let is_address = matches!(name, ServerName::IpAddress(_));
    let alternatives = leaf.tbs_certificate.get::<SubjectAltName>();
    let alternatives = alternatives.map_err(|_| CertificateError::BadEncoding)?;
    let mut presented = Vec::new();
    let mut has_hosts_kind = false;
    for alternative in alternatives.into_iter().flat_map(|(_, names)| names.0) {
        match alternative {
            GeneralName::DnsName(name) => {
                has_hosts_kind |= !is_address;
                presented.push(name.to_string());
            }
            GeneralName::IpAddress(octets) => {
                has_hosts_kind |= is_address;
                presented.extend(address_of(octets.as_bytes()).map(|ip| ip.to_string()));
            }
            _ => {}
        }
    }
    if !has_hosts_kind {
        let mut attributes = leaf.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
        let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
        presented.extend(common_name.map(|it| String::from_utf8_lossy(it.value.value()).into()));
    }
    if presented.iter().any(|pattern| name_matches(pattern, &host)) {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented })
}

fn address_of(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

/// A leading `*` stands for one label of a name.
fn name_matches(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, hosts_domain))) if host.parse::<IpAddr>().is_err() => {
            domain.eq_ignore_ascii_case(hosts_domain)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_is_one_label_of_a_name() {
        assert!(name_matches("*.Example.org", "db.example.org"));
        for host in ["a.db.example.org", "example.org"] {
            assert!(!name_matches("*.example.org", host));
        }
        assert!(!name_matches("*.0.2.1", "192.0.2.1"));
    }
}
