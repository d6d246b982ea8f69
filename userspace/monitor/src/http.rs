//! As much of an HTTP server as a scraper and one page need: GET, a few threads, and limits on all.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use orbway_kernel::Context;
use orbway_node::{Error, Result};

/// How many clients are served at once. Browsers open connections that they do not use.
const THREADS: usize = 8;
const MAX_REQUEST: usize = 8192;
/// How long a client may take to send its request, or to take more of the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(3);

/// A request's path and query.
pub struct Request<'a> {
    /// The path.
    pub path: &'a str,
    query: &'a str,
}

/// A media type, and a body of it.
pub type Page = (&'static str, Vec<u8>);

impl Request<'_> {
    /// A parameter, or nothing. It is not decoded: no name needs that.
    pub fn parameter(&self, name: &str) -> &str {
        self.query
            .split('&')
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
            .unwrap_or_default()
    }
}

/// Listens on `address`.
pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    Ok(TcpListener::bind(address).to(format_args!("listen on {address}"))?)
}

/// Answers requests for ever. `None` is a page that does not exist.
pub fn serve(listener: &TcpListener, answer: impl Fn(&Request<'_>) -> Result<Option<Page>> + Sync) {
    let work = || loop {
        match listener.accept() {
            Ok((stream, _)) => drop(attend(stream, &answer)),
            // Most likely out of descriptors.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    };
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(work);
        }
    });
}

/// A page from the web can have its own name point at loopback, but cannot hide that name.
fn is_rebound(host: &[u8], stream: &TcpStream) -> bool {
    let host = String::from_utf8_lossy(host);
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(&*host, |(name, _)| name);
    let is_plain = name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    !is_plain && stream.local_addr().is_ok_and(|local| local.ip().is_loopback())
}

fn attend(
    mut stream: TcpStream,
    answer: &impl Fn(&Request<'_>) -> Result<Option<Page>>,
) -> io::Result<()> {
    let mut buffer = [0; MAX_REQUEST];
    let mut length = 0;
    let deadline = Instant::now() + CLIENT_TIMEOUT;
    let outcome = loop {
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let read = stream.read(&mut buffer[length..])?;
        length += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..length]) {
            Ok(httparse::Status::Partial) if read > 0 && length < MAX_REQUEST => continue,
            Ok(httparse::Status::Complete(_)) => {}
            _ => break Err(("400 Bad Request", "this is no HTTP request of at most 8 KiB".into())),
        }
        let target = request.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut hosts =
            request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
        break match request.method {
            _ if hosts.any(|host| is_rebound(host.value, &stream)) => {
                Err(("403 Forbidden", "ask for localhost, or for an address".into()))
            }
            Some("GET") => match answer(&Request { path, query }) {
                Ok(page) => page.ok_or(("404 Not Found", "there is no such page".into())),
                Err(Error::Input(cause)) => Err(("400 Bad Request", cause)),
                Err(Error::Failed(cause)) => Err(("503 Service Unavailable", cause)),
            },
            _ => Err(("405 Method Not Allowed", "only GET is served".into())),
        };
    };
    let (status, (kind, body)) = outcome.map_or_else(
        |(status, cause)| (status, ("text/plain; charset=utf-8", cause.into())),
        |page| ("200 OK", page),
    );
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\nCache-Control: no-store\r\n\
         Content-Security-Policy: default-src 'self'\r\nX-Content-Type-Options: nosniff\r\n\r\n",
        body.len()
    );
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    stream.write_all(&[head.into_bytes(), body].concat())
}
