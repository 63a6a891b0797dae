//! A server on loopback that stands in for a node, so that a benchmark measures the sidecar alone.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

pub trait StandIn: Send + Sync + 'static {
    fn answer(&self, method: &str, target: &str, sent: &[u8]) -> Option<(u16, Arc<Vec<u8>>)>;
}

fn converse(mut stream: &TcpStream, node: &impl StandIn) -> Option<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let head =
            Vec::from_iter((&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
        let length =
            head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
        let mut sent = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut sent).ok()?;
        let (method, target) = head.first()?.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
        let (status, body) = node.answer(method, target, &sent)?;
        stream
            .write_all(format!("HTTP/1.1 {status} OK\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes())
            .ok()?;
        stream.write_all(&body).ok()?;
    }
}

/// Serves until the benchmark ends, and returns the URL.
pub fn listen(node: Arc<impl StandIn>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a port");
    let url = format!("http://{}", listener.local_addr().expect("an address"));
    std::thread::spawn(move || {
        for (stream, node) in listener.incoming().flatten().map(|stream| (stream, node.clone())) {
            std::thread::spawn(move || {
                stream.set_nodelay(true).ok().and_then(|()| converse(&stream, &*node))
            });
        }
    });
    url
}
