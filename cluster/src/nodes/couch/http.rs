//! The transport over HTTP: opening and pooling connections, with TLS and an outbound proxy where asked for.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::header::{HeaderValue, PROXY_AUTHORIZATION};
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper::{Request, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;
use tower_service::Service;

use super::login::{basic_login, parse_url, shown_url};
use super::off_limits::OffLimits;
use super::transport::{Body, Sending, Transport};
use crate::Fault;

/// PouchDB closes a connection that is idle for 5 s. Closing first avoids a race with that.
const IDLE: Duration = Duration::from_secs(4);
const MAX_IDLE: usize = 256;

/// Which certificates to trust, and which to present. A server's certificate is always verified.
#[derive(Debug, Clone, Default)]
pub struct TlsOptions {
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<PathBuf>,
    /// Our own PEM certificate chain, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl TlsOptions {
    fn config(&self) -> Result<rustls::ClientConfig, String> {
        let certificates = |path: &PathBuf| {
            let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            match read.map_err(|error| format!("{}: {error}", path.display()))? {
                found if found.is_empty() => {
                    Err(format!("{}: there is no PEM certificate in it", path.display()))
                }
                found => Ok(found),
            }
        };
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        // `ring` is used because rustls's default provider adds minutes to a first build. That gives up
        // post-quantum key exchange.
        #[allow(deprecated)]
        let builder =
            rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let builder = builder.with_root_certificates(roots);
        let Some((chain, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let secret =
            PrivateKeyDer::from_pem_file(key).map_err(|error| format!("{}: {error}", key.display()))?;
        builder
            .with_client_auth_cert(certificates(chain)?, secret)
            .map_err(|error| format!("{}: {error}", key.display()))
    }
}

type Pool = Client<HttpsConnector<Dialer>, Body>;

fn pool(connector: &HttpsConnector<Dialer>) -> Pool {
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE)
        .pool_max_idle_per_host(MAX_IDLE)
        // The buffer is kept small, since a merge holds one for each shard.
        .http1_max_buf_size(32 * 1024)
        .build(connector.clone())
}

/// What an operator can do about a failed handshake.
fn remedy(error: &rustls::Error) -> &'static str {
    use rustls::CertificateError::*;
    use rustls::Error::*;
    match error {
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "Use a host name that the certificate has, or have one issued for this name"
        }
        InvalidCertificate(Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. }) => {
            "Renew the server's certificate, or correct this machine's clock"
        }
        InvalidCertificate(_) => {
            "Name the certificate of the CA that has signed the server's, with --ca or SECTIONAL_CA (for etcd, --etcd-ca)"
        }
        AlertReceived(_) => {
            "If the server wants a client certificate, give one that it trusts, with --cert and --key (for etcd, --etcd-cert and --etcd-key)"
        }
        _ => "If the server does not speak TLS, begin its URL with http://",
    }
}

fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    loop {
        if let Some(tls) = error.downcast_ref::<rustls::Error>() {
            return format!("{tls}. {}", remedy(tls));
        }
        // An `io::Error` does not give the error that it wraps as its source.
        let wrapped = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match wrapped.map(|inner| inner as _).or_else(|| error.source()) {
            Some(cause) => error = cause,
            None => return error.to_string(),
        }
    }
}

/// A handle on a transport, which is a pool of HTTP connections unless made by `over`. Clones share it.
#[derive(Clone)]
pub struct Http(pub(super) Arc<dyn Transport>);

struct Connections {
    pool: Pool,
    connector: Arc<HttpsConnector<Dialer>>,
    /// Pools that are lent to one request at a time.
    spares: Mutex<Vec<Arc<dyn Transport>>>,
    proxy_login: Option<HeaderValue>,
}

impl Http {
    /// A new pool of connections. `proxy` is the `http://` URL of an outbound proxy, which may have a login.
    pub fn new(tls: &TlsOptions, proxy: Option<&str>) -> Result<Http, String> {
        Http::avoiding(tls, proxy, &OffLimits::default())
    }

    /// As `new`, for a pool that sends nothing to these addresses, whatever a name resolves to when it connects.
    pub fn avoiding(tls: &TlsOptions, proxy: Option<&str>, off_limits: &OffLimits) -> Result<Http, String> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(5)));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let mut dialer = Dialer { tcp, proxy: None, login: None, off_limits: Arc::new(off_limits.clone()) };
        if let Some(proxy) = proxy {
            let (address, login) =
                parse_url(proxy).map_err(|refusal| format!("The proxy: {}", refusal.reason))?;
            // A proxy's URL has no path, so an `@` in the path is the end of a password that has a `/`.
            if address.scheme_str() != Some("http") || address.path().contains('@') {
                return Err(format!("the proxy {} is not an http:// URL", shown_url(proxy)));
            }
            dialer.proxy = Some(address);
            dialer.login = login.map(|(user, password)| basic_login(&user, &password));
        }
        let proxy_login = dialer.login.clone();
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls.config()?).https_or_http().enable_http1();
        let connector = Arc::new(connector.wrap_connector(dialer));
        let pool = pool(&connector);
        Ok(Http::over(Arc::new(Connections { pool, connector, spares: Mutex::default(), proxy_login })))
    }

    /// A handle on any transport, such as a simulation's.
    pub fn over(transport: Arc<dyn Transport>) -> Http {
        Http(transport)
    }
}

impl Transport for Connections {
    fn send(&self, mut request: Request<Body>) -> Sending {
        if let Some(login) = &self.proxy_login
            && request.uri().scheme_str() == Some("http")
        {
            request.headers_mut().insert(PROXY_AUTHORIZATION, login.clone());
        }
        let sending = self.pool.request(request);
        Box::pin(async {
            match sending.await {
                Ok(reply) => {
                    Ok(reply.map(|body| body.map_err(|error| Fault::Lost(root_cause(&error))).boxed()))
                }
                Err(error) if error.is_connect() => Err(Fault::Unreachable(root_cause(&error))),
                Err(error) => Err(Fault::Lost(root_cause(&error))),
            }
        })
    }

    fn lend(&self) -> Option<Arc<dyn Transport>> {
        let spare = self.spares.lock().pop();
        Some(spare.unwrap_or_else(|| {
            Arc::new(Connections {
                pool: pool(&self.connector),
                connector: self.connector.clone(),
                spares: Mutex::default(),
                proxy_login: self.proxy_login.clone(),
            })
        }))
    }

    fn give_back(&self, lent: Arc<dyn Transport>) {
        let mut spares = self.spares.lock();
        if spares.len() < MAX_IDLE {
            spares.push(lent);
        }
    }
}

/// Connects directly, or to a proxy: by a tunnel for https, and by absolute URLs for http.
#[derive(Clone)]
struct Dialer {
    tcp: HttpConnector,
    proxy: Option<Uri>,
    login: Option<HeaderValue>,
    off_limits: Arc<OffLimits>,
}

impl Service<Uri> for Dialer {
    type Response = Dialed;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = BoxFuture<'static, Result<Dialed, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, target: Uri) -> Self::Future {
        let Dialer { mut tcp, proxy, login, off_limits } = self.clone();
        Box::pin(async move {
            let dialed = match proxy {
                None => Dialed { stream: tcp.call(target).await?, to_proxy: false },
                Some(proxy) if target.scheme_str() == Some("http") => {
                    Dialed { stream: tcp.call(proxy).await?, to_proxy: true }
                }
                Some(proxy) => {
                    let mut tunnel = login.into_iter().fold(Tunnel::new(proxy, tcp), Tunnel::with_auth);
                    Dialed { stream: tunnel.call(target).await?, to_proxy: false }
                }
            };
            if off_limits.has(dialed.stream.inner().peer_addr()?) {
                return Err("only a server admin may replicate with that address".into());
            }
            Ok(dialed)
        })
    }
}

struct Dialed {
    stream: TokioIo<TcpStream>,
    to_proxy: bool,
}

impl Connection for Dialed {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.to_proxy)
    }
}

impl Read for Dialed {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl Write for Dialed {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    /// Without vectored writes, hyper copies each body into a buffer of the connection's, and keeps that
    /// buffer.
    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
