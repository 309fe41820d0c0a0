//! The certificate authority that devices trust: made on first use, kept for good.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SerialNumber,
};
use ring::digest::{SHA256, digest};
use ring::rand::SystemRandom;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use time::{Duration, OffsetDateTime};

use super::crypto::generate_key;
use crate::platform::{create_private_dir, private_file, write_atomically};

/// The key and the certificate share a file, so that no crash can leave one without the other.
const FILE: &str = "ca-key.pem";
const CA_LIFETIME: Duration = Duration::days(3650);
const LEAF_LIFETIME: Duration = Duration::days(30);
/// An emulator resumed from a snapshot runs behind.
const BACKDATING: Duration = Duration::days(1);

pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    certificate: CertificateDer<'static>,
    name: String,
}

#[derive(Debug, thiserror::Error)]
pub enum CaError {
    #[error("cannot use the CA at {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error(
        "the CA at {} is damaged and was left as it is. Restore it from a backup, or move it \
         away to get a new CA, which every device must then trust anew",
        .0.display()
    )]
    Damaged(PathBuf),
    #[error("cannot make a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

impl Ca {
    /// Reads the CA of a data directory, making it if there is none. Blocks on the disk.
    pub fn open(data_dir: &Path, now: SystemTime) -> Result<Self, CaError> {
        let path = data_dir.join(FILE);
        let pem = match fs::read(&path) {
            Err(absent) if absent.kind() == io::ErrorKind::NotFound => {
                write_once(data_dir, &generate(now.into())?).and_then(|()| fs::read(&path))
            }
            read => read,
        };
        match pem {
            Ok(pem) => Self::parse(&pem).ok_or(CaError::Damaged(path)),
            Err(cause) => Err(CaError::Io { path, cause }),
        }
    }

    fn parse(pem: &[u8]) -> Option<Self> {
        let key = KeyPair::try_from(&PrivatePkcs8KeyDer::from_pem_slice(pem).ok()?).ok()?;
        let certificate = CertificateDer::from_pem_slice(pem).ok()?;
        let name = name_for(&key);
        let holds = |part: &[u8]| memchr::memmem::find(&certificate, part).is_some();
        (holds(key.public_key_raw()) && holds(name.as_bytes())).then_some(())?;
        Some(Self {
            issuer: Issuer::new(ca_params(&name), key),
            certificate,
            name,
        })
    }

    /// The name that a device lists the CA under.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn der(&self) -> &[u8] {
        &self.certificate
    }

    /// The certificate alone, without the key.
    pub fn pem(&self) -> String {
        pem(&self.certificate)
    }

    /// Signs a server certificate for one name or address.
    pub(super) fn issue(
        &self,
        host: &str,
        key: &KeyPair,
        now: SystemTime,
    ) -> Result<CertificateDer<'static>, rcgen::Error> {
        /// RFC 5280's bound on a common name.
        const MAX_COMMON_NAME: usize = 64;
        let mut params = CertificateParams::new([host.to_owned()])?;
        params.distinguished_name = subject((host.len() <= MAX_COMMON_NAME).then_some(host));
        params.not_before = OffsetDateTime::from(now) - BACKDATING;
        params.not_after = params.not_before + LEAF_LIFETIME;
        params.serial_number = Some(random_serial()?);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer)?.into())
    }
}

/// A certificate in PEM form.
pub fn pem(certificate: &[u8]) -> String {
    let mut pem = String::from("-----BEGIN CERTIFICATE-----\n");
    for line in certificate.chunks(48) {
        BASE64_STANDARD.encode_string(line, &mut pem);
        pem.push('\n');
    }
    pem + "-----END CERTIFICATE-----\n"
}

fn generate(now: OffsetDateTime) -> Result<String, rcgen::Error> {
    let key = generate_key()?;
    let mut params = ca_params(&name_for(&key));
    params.not_before = now - BACKDATING;
    params.not_after = now + CA_LIFETIME;
    params.serial_number = Some(random_serial()?);
    Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
}

/// A name that tells the CAs of two machines apart, and that the key alone gives back.
fn name_for(key: &KeyPair) -> String {
    let hash = digest(&SHA256, key.public_key_raw());
    let start = hash.as_ref().first_chunk().copied().unwrap_or_default();
    format!("pannier CA {:08X}", u32::from_be_bytes(start))
}

fn ca_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = subject(Some(name));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn subject(common_name: Option<&str>) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::OrganizationName, "pannier");
    if let Some(name) = common_name {
        subject.push(DnType::CommonName, name);
    }
    subject
}

fn random_serial() -> Result<SerialNumber, rcgen::Error> {
    let random = ring::rand::generate(&SystemRandom::new());
    let mut serial: [u8; 16] = random.map_err(|_| rcgen::Error::RingUnspecified)?.expose();
    // Positive, and with no leading zero.
    serial[0] = serial[0] & 0x7f | 0x40;
    Ok(SerialNumber::from_slice(&serial))
}

/// Puts `pem` in place whole, unless another process was first.
fn write_once(data_dir: &Path, pem: &str) -> io::Result<()> {
    create_private_dir(data_dir)?;
    let lock = private_file().open(data_dir.join("ca.lock"))?;
    crate::platform::lock(&lock)?;
    let path = data_dir.join(FILE);
    if path.try_exists()? {
        return Ok(());
    }
    write_atomically(&path, pem.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(directory: &Path) -> Result<Ca, CaError> {
        Ca::open(directory, SystemTime::UNIX_EPOCH + Duration::days(20_000))
    }

    #[test]
    fn racing_first_uses_agree_on_one_ca() {
        let parent = tempfile::tempdir().unwrap();
        let directory = parent.path().join("new");
        let pems = std::thread::scope(|scope| {
            let racers = [(); 8].map(|()| scope.spawn(|| open(&directory).unwrap().pem()));
            racers.map(|racer| racer.join().unwrap())
        });
        let ca = open(&directory).unwrap();
        assert!(pems.iter().all(|pem| *pem == ca.pem()));
        assert!(!ca.pem().contains("PRIVATE"));
        let parsed = CertificateDer::from_pem_slice(ca.pem().as_bytes()).unwrap();
        assert_eq!(&*parsed, ca.der());
    }

    #[test]
    fn a_new_ca_has_a_p256_key_and_an_older_p384_one_stays_in_use() {
        let directory = tempfile::tempdir().unwrap();
        let algorithm = || open(directory.path()).unwrap().issuer.key().algorithm();
        assert_eq!(algorithm(), &rcgen::PKCS_ECDSA_P256_SHA256);

        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
        let certificate = ca_params(&name_for(&key)).self_signed(&key).unwrap();
        let older = key.serialize_pem() + &certificate.pem();
        fs::write(directory.path().join(FILE), older).unwrap();
        assert_eq!(algorithm(), &rcgen::PKCS_ECDSA_P384_SHA384);
    }

    #[cfg(unix)]
    #[test]
    fn the_key_is_readable_by_its_owner_alone() {
        use std::os::unix::fs::PermissionsExt;
        let directory = tempfile::tempdir().unwrap();
        open(directory.path()).unwrap();
        let metadata = fs::metadata(directory.path().join(FILE)).unwrap();
        assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_damaged_ca_is_reported_and_never_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let certificate = open(directory.path()).unwrap().pem();
        let path = directory.path().join(FILE);
        let other_key = KeyPair::generate().unwrap().serialize_pem();
        for damaged in [String::new(), other_key.clone(), other_key + &certificate] {
            fs::write(&path, &damaged).unwrap();
            assert!(matches!(open(directory.path()), Err(CaError::Damaged(_))));
            assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
        }
    }
}
