//! Follows a server's certificate to a trusted one, where the web's stricter rules cannot be used.
//!
//! This is the path validation of RFC 5280, section 6, without name constraints and policies: an
//! authority that has name constraints, or any critical extension unknown here, is refused.

use rustls::{
    CertificateError,
    pki_types::{SignatureVerificationAlgorithm, UnixTime},
};
use x509_cert::{
    Certificate,
    crl::CertificateList,
    der::{
        self, Decode, Encode, Header, Reader, SliceReader, Tag,
        asn1::{Any, BitString},
        oid::{AssociatedOid, db::rfc5280::ID_KP_SERVER_AUTH},
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName},
    spki::AlgorithmIdentifierOwned,
};

/// The server chooses the intermediates, so the work that they can cause is bounded.
const MAX_INTERMEDIATES: usize = 6;

type Verdict = Result<(), CertificateError>;

pub(super) struct Chains<'a> {
    pub trusted: Vec<Certificate>,
    pub intermediates: Vec<Certificate>,
    /// If there are any, each issuer in the chain must have one, as OpenSSL has it.
    pub revocations: &'a [CertificateList],
    pub algorithms: &'a [&'a dyn SignatureVerificationAlgorithm],
    pub now: UnixTime,
}

impl Chains<'_> {
    pub fn verify(&self, leaf: &Certificate) -> Verdict {
        self.check_dates(leaf)?;
        // PostgreSQL's manual has a server sign its own certificate, and clients trust that file.
        if self.revocations.is_empty() && self.trusted.contains(leaf) {
            return Ok(());
        }
        check_extensions(leaf)?;
        let mut subject = leaf;
        for depth in 0..=MAX_INTERMEDIATES {
            let issuer = self.issuer_of(subject, depth)?;
            self.check_revocation(subject, issuer)?;
            if self.trusted.contains(issuer) {
                return Ok(());
            }
            if issuer == subject {
                break;
            }
            subject = issuer;
        }
        Err(CertificateError::UnknownIssuer)
    }

    /// `depth` is how many authorities stand between the issuer and the server's certificate.
    fn issuer_of(
        &self,
        subject: &Certificate,
        depth: usize,
    ) -> Result<&Certificate, CertificateError> {
        let signed = subject.tbs_certificate.to_der().map_err(bad_encoding)?;
        let mut refusal = CertificateError::UnknownIssuer;
        for issuer in self.trusted.iter().chain(self.intermediates.iter().take(MAX_INTERMEDIATES)) {
            if issuer.tbs_certificate.subject != subject.tbs_certificate.issuer
                || !self.has_signed(
                    issuer,
                    &signed,
                    &subject.signature_algorithm,
                    &subject.signature,
                )
            {
                continue;
            }
            // A renewed authority may stand beside its expired self.
            match self.check_authority(issuer, depth) {
                Ok(()) => return Ok(issuer),
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }

    fn check_authority(&self, issuer: &Certificate, depth: usize) -> Verdict {
        self.check_dates(issuer)?;
        check_extensions(issuer)?;
        let fields = &issuer.tbs_certificate;
        let is_authority = match fields.get::<BasicConstraints>().map_err(bad_encoding)? {
            Some((_, basic)) => {
                basic.ca && basic.path_len_constraint.is_none_or(|most| depth <= most.into())
            }
            // Version 1 cannot say, so only a root that signed itself is taken for one.
            None => self.trusted.contains(issuer) && fields.subject == fields.issuer,
        };
        let usage = fields.get::<KeyUsage>().map_err(bad_encoding)?;
        if is_authority && usage.is_none_or(|(_, usage)| usage.key_cert_sign()) {
            return Ok(());
        }
        Err(CertificateError::UnknownIssuer)
    }

    fn check_dates(&self, certificate: &Certificate) -> Verdict {
        let validity = &certificate.tbs_certificate.validity;
        if self.now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet);
        }
        if self.now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired);
        }
        Ok(())
    }

    fn check_revocation(&self, subject: &Certificate, issuer: &Certificate) -> Verdict {
        if self.revocations.is_empty() {
            return Ok(());
        }
        let is_issuers = |list: &&CertificateList| {
            list.tbs_cert_list.issuer == issuer.tbs_certificate.subject
                && signed_part(list).is_ok_and(|signed| {
                    self.has_signed(issuer, &signed, &list.signature_algorithm, &list.signature)
                })
        };
        let lists = self.revocations.iter().filter(is_issuers).map(|list| &list.tbs_cert_list);
        let mut revoked = lists.clone().flat_map(|list| list.revoked_certificates.iter().flatten());
        if revoked.any(|entry| entry.serial_number == subject.tbs_certificate.serial_number) {
            return Err(CertificateError::Revoked);
        }
        let newest = lists.max_by_key(|list| list.this_update.to_unix_duration());
        let next_update = newest.ok_or(CertificateError::UnknownRevocationStatus)?.next_update;
        if next_update.is_some_and(|next| next.to_unix_duration().as_secs() < self.now.as_secs()) {
            return Err(CertificateError::ExpiredRevocationList);
        }
        Ok(())
    }

    fn has_signed(
        &self,
        issuer: &Certificate,
        message: &[u8],
        named: &AlgorithmIdentifierOwned,
        signature: &BitString,
    ) -> bool {
        self.algorithms.iter().any(|algorithm| {
            is_same_algorithm(named, &algorithm.signature_alg_id())
                && verifies(*algorithm, issuer, message, signature.raw_bytes())
        })
    }
}

/// Whether the certificate's key is of the algorithm's kind, and made the signature.
pub(super) fn verifies(
    algorithm: &dyn SignatureVerificationAlgorithm,
    signer: &Certificate,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    is_same_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
        && algorithm
            .verify_signature(key.subject_public_key.raw_bytes(), message, signature)
            .is_ok()
}

/// rustls names an algorithm by the contents of its DER sequence.
fn is_same_algorithm(named: &AlgorithmIdentifierOwned, contents: &[u8]) -> bool {
    Any::encode_from(named).is_ok_and(|sequence| sequence.value() == contents)
}

fn check_extensions(certificate: &Certificate) -> Verdict {
    let fields = &certificate.tbs_certificate;
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    for extension in fields.extensions.iter().flatten() {
        let is_binding = extension.critical || extension.extn_id == NameConstraints::OID;
        if is_binding && !known.contains(&extension.extn_id) {
            return Err(CertificateError::UnhandledCriticalExtension);
        }
    }
    match fields.get::<ExtendedKeyUsage>().map_err(bad_encoding)? {
        Some((_, purposes)) if !purposes.0.contains(&ID_KP_SERVER_AUTH) => {
            Err(CertificateError::InvalidPurpose)
        }
        _ => Ok(()),
    }
}

/// The version field of a list of version 1, which has none. `openssl ca -gencrl` writes such
/// lists, and `x509_cert` reads only those with the field.
const VERSION_1: [u8; 3] = [0x02, 0x01, 0x00];

pub(super) fn read_list(bytes: &[u8]) -> der::Result<CertificateList> {
    let mut reader = SliceReader::new(bytes)?;
    Header::decode(&mut reader)?;
    let signed = Any::decode(&mut reader)?;
    let has_version = signed.value().first() == Some(&Tag::Integer.octet());
    let version = if has_version { &[][..] } else { &VERSION_1 };
    let fields = Any::new(Tag::Sequence, [version, signed.value()].concat())?;
    Ok(CertificateList {
        tbs_cert_list: fields.decode_as()?,
        signature_algorithm: reader.decode()?,
        signature: reader.decode()?,
    })
}

/// What the list's issuer signed, without the field that [`read_list`] may have added.
fn signed_part(list: &CertificateList) -> der::Result<Vec<u8>> {
    let fields = Any::encode_from(&list.tbs_cert_list)?;
    let original = fields.value().strip_prefix(&VERSION_1).unwrap_or(fields.value());
    Any::new(Tag::Sequence, original)?.to_der()
}

fn bad_encoding(_: der::Error) -> CertificateError {
    CertificateError::BadEncoding
}
