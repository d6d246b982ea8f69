//! HTTP requests to servers in a lab's nodes.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use super::{WAIT_TIMEOUT, lab::Lab};

/// The status and the body of the answer to `request`, which is a method and a path.
pub fn ask(
    lab: &Lab,
    (node, port): (&str, u16),
    request: &str,
    host: &str,
    body: &str,
) -> Option<(u16, String)> {
    let mut stream = lab.inside(node, || TcpStream::connect(("127.0.0.1", port))).ok()?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    write!(
        stream,
        "{request} HTTP/1.1\r\nHost: {host}:{port}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    let mut answer = BufReader::new(stream);
    let head: Vec<String> =
        answer.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = vec![0; length.unwrap()];
    answer.read_exact(&mut body).unwrap();
    Some((head[0][9..12].parse().unwrap(), String::from_utf8(body).unwrap()))
}
