//! A backend that answers as a test says, and keeps the requests that it saw. It sends no Date, so
//! the proxy dates its responses by the test's clock.

use std::io::{BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use super::Message;
use crate::port::{Port, stop_listening};

type Script = Box<dyn FnOnce(&mut TcpStream) + Send>;

pub struct Answer {
    status: u16,
    fields: Vec<String>,
    body: Vec<u8>,
    script: Option<Script>,
}

impl Answer {
    /// `fields` are whole lines. Content-Length is added.
    pub fn new(status: u16, fields: &[&str], body: impl AsRef<[u8]>) -> Self {
        let fields = fields.iter().map(|line| line.to_string()).collect();
        Self {
            status,
            fields,
            body: body.as_ref().to_vec(),
            script: None,
        }
    }

    pub fn ok(fields: &[&str], body: impl AsRef<[u8]>) -> Self {
        Self::new(200, fields, body)
    }

    /// Writes to the socket itself, which is closed afterwards.
    pub fn script(script: impl FnOnce(&mut TcpStream) + Send + 'static) -> Self {
        Self {
            script: Some(Box::new(script)),
            ..Self::ok(&[], "")
        }
    }

    /// As a file server answers: with this entity tag, a 304, or one range under If-Range.
    pub fn file(request: &Message, tag: &str, fields: &[&str], body: &[u8]) -> Self {
        let (quoted, mut fields) = (format!("\"{tag}\""), fields.to_vec());
        let etag = format!("ETag: {quoted}");
        fields.push(&etag);
        if request.header("if-none-match").as_ref() == Some(&quoted) {
            return Self::new(304, &fields, "");
        }
        let range = request
            .header("range")
            .filter(|_| request.header("if-range").is_none_or(|it| it == quoted));
        let one = range
            .as_ref()
            .filter(|it| !it.contains(','))
            .and_then(|it| it.strip_prefix("bytes=")?.split_once('-'));
        let Some((first, last)) = one else {
            return Self::ok(&fields, body);
        };
        let (start, end) = match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), last) => (
                first,
                last.map_or(body.len(), |last| body.len().min(last + 1)),
            ),
            (_, suffix) => (body.len().saturating_sub(suffix.unwrap()), body.len()),
        };
        if start >= end {
            return Self::new(
                416,
                &[&format!("Content-Range: bytes */{}", body.len())],
                "",
            );
        }
        let content_range = format!("Content-Range: bytes {start}-{}/{}", end - 1, body.len());
        fields.push(&content_range);
        Self::new(206, &fields, &body[start..end])
    }
}

#[derive(Default)]
struct Seen {
    requests: Mutex<Vec<Message>>,
    sockets: Mutex<Vec<TcpStream>>,
    stopped: AtomicBool,
}

pub struct Backend {
    pub address: SocketAddr,
    port: Arc<Port>,
    seen: Arc<Seen>,
    listening: Mutex<Option<std::thread::JoinHandle<()>>>,
}

impl Backend {
    pub fn start(answer: impl Fn(&Message) -> Answer + Send + Sync + 'static) -> Self {
        Self::start_on(Port::reserve().into(), answer)
    }

    /// Gives each request the next of `answers`.
    pub fn in_turn(answers: impl IntoIterator<Item = Answer>) -> Self {
        let answers = Mutex::new(Vec::from_iter(answers).into_iter());
        Self::start(move |_| {
            answers
                .lock()
                .unwrap()
                .next()
                .expect("one request too many")
        })
    }

    /// Stops this backend, and starts another at its address.
    pub fn replace(&self, answer: impl Fn(&Message) -> Answer + Send + Sync + 'static) -> Self {
        self.stop();
        Self::start_on(self.port.clone(), answer)
    }

    fn start_on(
        port: Arc<Port>,
        answer: impl Fn(&Message) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let (listener, seen, answer) = (port.listen(), Arc::<Seen>::default(), Arc::new(answer));
        let shared = seen.clone();
        let listening = std::thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.stopped.load(SeqCst))
            {
                socket.set_nodelay(true).unwrap();
                shared
                    .sockets
                    .lock()
                    .unwrap()
                    .push(socket.try_clone().unwrap());
                let (seen, answer) = (shared.clone(), answer.clone());
                std::thread::spawn(move || serve(socket, &seen, &*answer));
            }
            stop_listening(listener);
        });
        Self {
            address: port.address,
            port,
            seen,
            listening: Mutex::new(Some(listening)),
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn requests(&self) -> Vec<Message> {
        self.seen.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.seen.requests.lock().unwrap().len()
    }

    /// Refuses connections from now on, and closes those that are open.
    pub fn stop(&self) {
        let Some(listening) = self.listening.lock().unwrap().take() else {
            return;
        };
        self.seen.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
        let _ = listening.join();
        for socket in self.seen.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.stop();
    }
}

fn serve(socket: TcpStream, seen: &Seen, answer: &dyn Fn(&Message) -> Answer) {
    let mut reader = BufReader::new(socket);
    while let Some(mut request) = Message::read_head(&mut reader) {
        if request.header("expect").is_some() {
            let _ = reader.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        request.read_body(&mut reader, false);
        seen.requests.lock().unwrap().push(request.clone());
        let Answer {
            status,
            mut fields,
            body,
            script,
        } = answer(&request);
        if let Some(script) = script {
            script(reader.get_mut());
            break;
        }
        if !matches!(status, 204 | 304) {
            fields.push(format!("Content-Length: {}", body.len()));
        }
        let lines: String = fields.iter().map(|line| format!("{line}\r\n")).collect();
        let body = if request.method() == "HEAD" {
            &[][..]
        } else {
            &body
        };
        let response = [
            format!("HTTP/1.1 {status} X\r\n{lines}\r\n").as_bytes(),
            body,
        ]
        .concat();
        if reader.get_mut().write_all(&response).is_err() {
            break;
        }
    }
    // The descriptor must go too, so that a peer that goes on writing is reset.
    let peer = reader.get_ref().peer_addr().ok();
    let _ = reader.get_ref().shutdown(Shutdown::Write);
    seen.sockets
        .lock()
        .unwrap()
        .retain(|socket| socket.peer_addr().is_ok_and(|it| Some(it) != peer));
}
