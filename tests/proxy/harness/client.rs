//! HTTP/1.1 as bytes on a socket, so that a test controls and sees exactly what is on the wire.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// A request or a response.
#[derive(Clone, Default)]
pub struct Message {
    /// The first line and the field lines, as they came.
    pub head: String,
    pub body: Vec<u8>,
    /// The body ended as its framing promised.
    pub complete: bool,
}

impl Message {
    fn word(&self, index: usize) -> &str {
        self.head.split([' ', '\r']).nth(index).unwrap_or_default()
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn path(&self) -> &str {
        self.word(1)
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or(0)
    }

    /// The values of all lines called `name`, joined by commas.
    pub fn header(&self, name: &str) -> Option<String> {
        let lines = self
            .head
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        let values: Vec<_> = lines
            .filter(|(n, _)| n.eq_ignore_ascii_case(name))
            .map(|(_, v)| v.trim())
            .collect();
        (!values.is_empty()).then(|| values.join(", "))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn cache_status(&self) -> String {
        self.header("cache-status").unwrap_or_default()
    }

    /// What Cache-Status amounts to, in the words of the metrics; or `collapsed`.
    pub fn result(&self) -> &'static str {
        let status = self.cache_status();
        let marks = [
            ("collapsed", "collapsed"),
            ("detail=stale", "stale"),
            ("; hit", "hit"),
            ("fwd=stale; fwd-status=304", "revalidated"),
            ("fwd=request; fwd-status=304", "revalidated"),
            ("fwd=bypass", "bypass"),
            ("fwd=method", "bypass"),
            ("fwd=", "miss"),
        ];
        marks
            .into_iter()
            .find(|(mark, _)| status.contains(mark))
            .map_or("error", |(_, name)| name)
    }

    /// Reads a head. `None` if the peer has closed.
    pub fn read_head(from: &mut impl BufRead) -> Option<Self> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            from.read_until(b'\n', &mut head)
                .ok()
                .filter(|&count| count > 0)?;
        }
        Some(Self {
            head: String::from_utf8_lossy(&head).into_owned(),
            ..Self::default()
        })
    }

    /// Reads the body that the head announces; with none announced, to the end if `to_end`.
    pub fn read_body(&mut self, from: &mut impl BufRead, to_end: bool) {
        let length = self
            .header("content-length")
            .and_then(|length| length.parse().ok());
        self.complete = match length {
            _ if self.header("transfer-encoding").is_some() => self.read_chunks(from).is_ok(),
            Some(length) => from
                .take(length)
                .read_to_end(&mut self.body)
                .is_ok_and(|n| n as u64 == length),
            None => !to_end || from.read_to_end(&mut self.body).is_ok(),
        };
    }

    /// Trailers are added to the head.
    fn read_chunks(&mut self, from: &mut impl BufRead) -> io::Result<()> {
        loop {
            let mut line = String::new();
            from.read_line(&mut line)?;
            let size = u64::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
            if size == 0 {
                while line != "\r\n" {
                    line.clear();
                    from.read_line(&mut line)
                        .ok()
                        .filter(|&n| n > 0)
                        .ok_or(io::ErrorKind::UnexpectedEof)?;
                    self.head.push_str(&line);
                }
                return Ok(());
            }
            from.take(size).read_to_end(&mut self.body)?;
            from.read_exact(&mut [0; 2])?;
        }
    }
}

/// One connection to a server or to the proxy.
pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        Self(BufReader::new(socket))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a request in absolute form. `fields` are whole lines, such as `"Range: bytes=0-1"`.
    pub fn send(&mut self, method: &str, url: &str, fields: &[&str], body: &[u8]) -> &mut Self {
        let host = url.split('/').nth(2).unwrap_or_default();
        let mut head = format!("{method} {url} HTTP/1.1\r\nHost: {host}\r\n");
        head.extend(fields.iter().map(|line| format!("{line}\r\n")));
        if !body.is_empty() {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        self.write([head.as_bytes(), b"\r\n", body].concat())
    }

    /// The next head; an empty message if the connection has closed.
    pub fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).unwrap_or_default()
    }

    /// The next response, with its body.
    pub fn response(&mut self) -> Message {
        let mut response = self.head();
        match response.status() {
            0 => {}
            100..200 | 204 | 304 => response.complete = true,
            _ => response.read_body(&mut self.0, true),
        }
        response
    }

    pub fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }
}
