//! TLS, for `tls-port` and for the links to a primary and to nodes.

mod verifiers;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use config::{ClientCertificates, Config, TlsVersions};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, ServerConfig, SupportedProtocolVersion, version};
use verifiers::Verifier;

use crate::Refusal;

const SESSIONS_MAX: usize = 1 << 20;

/// Each is present if the configuration calls for it.
pub(crate) struct Tls {
    pub(crate) for_clients: Option<Arc<ServerConfig>>,
    pub(crate) for_servers: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Reads the files.
    pub(crate) fn new(config: &Config) -> Result<Self, Refusal> {
        let is_server =
            config.tls_port != 0 || config.arrays().iter().any(|array| array.is_port_tls);
        let for_clients = is_server.then(|| for_clients(config)).transpose()?;
        let is_client =
            config.tls_replication || config.arrays().iter().any(config::ArrayConfig::needs_tls);
        let for_servers = is_client.then(|| for_servers(config)).transpose()?;
        Ok(Self { for_clients: for_clients.map(Arc::new), for_servers: for_servers.map(Arc::new) })
    }
}

fn for_clients(config: &Config) -> Result<ServerConfig, Refusal> {
    let provider = provider(config)?;
    let files = [("tls-cert-file", &config.tls_cert_file), ("tls-key-file", &config.tls_key_file)];
    let identity = identity(config, files, &provider)?;
    let verifier = match config.tls_auth_clients {
        ClientCertificates::NotAsked => WebPkiClientVerifier::no_client_auth(),
        _ => verifier(config, &provider)?,
    };
    let builder =
        ServerConfig::builder_with_provider(provider).with_protocol_versions(&versions(config));
    let builder = builder.map_err(refusing("tls-protocols"))?.with_client_cert_verifier(verifier);
    let mut server = builder.with_cert_resolver(identity);
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size {
        _ if !config.tls_session_caching => Arc::new(NoServerSessionStorage {}),
        sessions @ 1..SESSIONS_MAX => ServerSessionMemoryCache::new(sessions),
        _ => ServerSessionMemoryCache::new(SESSIONS_MAX),
    };
    Ok(server)
}

fn for_servers(config: &Config) -> Result<ClientConfig, Refusal> {
    let provider = provider(config)?;
    let verifier = verifier(config, &provider)?;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions(config));
    let builder = builder
        .map_err(refusing("tls-protocols"))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let files = match (&config.tls_client_cert_file, &config.tls_cert_file) {
        (own @ Some(_), _) => {
            [("tls-client-cert-file", own), ("tls-client-key-file", &config.tls_client_key_file)]
        }
        (None, shared @ Some(_)) => {
            [("tls-cert-file", shared), ("tls-key-file", &config.tls_key_file)]
        }
        (None, None) => return Ok(builder.with_no_client_auth()),
    };
    Ok(builder.with_client_cert_resolver(identity(config, files, &provider)?))
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    match config.tls_protocols {
        TlsVersions::Both => vec![&version::TLS13, &version::TLS12],
        TlsVersions::Only12 => vec![&version::TLS12],
        TlsVersions::Only13 => vec![&version::TLS13],
    }
}

fn provider(config: &Config) -> Result<Arc<CryptoProvider>, Refusal> {
    #[allow(deprecated, reason = "aws-lc adds a post-quantum key exchange, and minutes to a build")]
    let mut provider = ring::default_provider();
    if let Some(names) = config.tls_ciphersuites.as_deref().map(String::from_utf8_lossy) {
        let offered: Vec<_> =
            provider.cipher_suites.extract_if(.., |it| it.tls13().is_some()).collect();
        for name in names.rsplit(':') {
            let is_it = |suite: &&rustls::SupportedCipherSuite| {
                suite.suite().as_str() == Some(&name.replacen("TLS_", "TLS13_", 1))
            };
            let unknown = || {
                refusing("tls-ciphersuites")(format!(
                    "{name:?} is not a suite of TLS 1.3 that Ringkeep has"
                ))
            };
            provider.cipher_suites.insert(0, *offered.iter().find(is_it).ok_or_else(unknown)?);
        }
    }
    Ok(Arc::new(provider))
}

/// A certificate and its key, from two directives.
fn identity(
    config: &Config,
    [(for_chain, chain), (for_key, key)]: [(&'static str, &Option<PathBuf>); 2],
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, Refusal> {
    let path = |directive, path: &Option<PathBuf>| {
        path.as_ref()
            .map(|it| config.dir.join(it))
            .ok_or_else(|| refusing(directive)("it is not set"))
    };
    let (chain, key_path) =
        (certificates(for_chain, &path(for_chain, chain)?)?, path(for_key, key)?);
    let about_key = |problem: &dyn std::fmt::Display| {
        refusing(for_key)(format!("{}: {problem}", key_path.display()))
    };
    let text = fs::read(&key_path).map_err(|error| about_key(&error))?;
    let key = PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| about_key(&"it has no unencrypted PEM key"))?;
    let identity = CertifiedKey::new(
        chain,
        provider.key_provider.load_private_key(key).map_err(|it| about_key(&it))?,
    );
    // A certificate that rustls cannot read, such as one of version 1, may still suit the peer.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        return Err(about_key(&"it is not the key of the certificate"));
    }
    Ok(Arc::new(identity.into()))
}

fn verifier(config: &Config, provider: &Arc<CryptoProvider>) -> Result<Arc<Verifier>, Refusal> {
    let mut authorities = Vec::new();
    if let Some(file) = &config.tls_ca_cert_file {
        authorities.extend(certificates("tls-ca-cert-file", &config.dir.join(file))?);
    }
    if let Some(directory) = config.tls_ca_cert_dir.as_ref().map(|it| config.dir.join(it)) {
        let unreadable =
            |error| refusing("tls-ca-cert-dir")(format!("{}: {error}", directory.display()));
        let files =
            fs::read_dir(&directory).map_err(unreadable)?.flatten().map(|entry| entry.path());
        // Such a directory has other files too.
        authorities
            .extend(files.filter(|it| it.is_file()).flat_map(|it| certificates("", &it)).flatten());
    }
    let none = "there is no authority to check a peer against; name one, or for clients write \
                'tls-auth-clients no'";
    let is_mandatory = config.tls_auth_clients == ClientCertificates::Required;
    Verifier::new(authorities, is_mandatory, provider.clone())
        .map_err(|_| refusing("tls-ca-cert-file")(none))
}

/// At least one.
fn certificates(
    directive: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, Refusal> {
    let about = |problem: &dyn std::fmt::Display| {
        refusing(directive)(format!("{}: {problem}", path.display()))
    };
    let text = fs::read(path).map_err(|error| about(&error))?;
    let chain = CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().ok();
    chain.filter(|chain| !chain.is_empty()).ok_or_else(|| about(&"it has no PEM certificate"))
}

fn refusing<E: ToString>(directive: &'static str) -> impl Fn(E) -> Refusal {
    move |reason| Refusal { directive, reason: reason.to_string() }
}
