//! The response heads that wait to be written on one connection, and where in hyper's output each
//! belongs. No I/O happens here.
//!
//! A request is answered only once the response before it has left hyper's buffer. So at any time
//! it is known what hyper may write next, and anything else is [`Unexpected`].

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use http::StatusCode;
use parking_lot::Mutex;

use crate::cache::Reply;
use crate::message::{Body, Fields};
use crate::proxy::connections::{ConnState, Phase};
use crate::proxy::field_lines::write_fields;
use crate::proxy::problem::Problem;
use crate::upstream::Interim;

/// The most bytes of 1xx responses that wait for a client.
const MAX_INTERIM: usize = 64 << 10;
pub(super) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
/// The length of a status line up to its reason phrase.
const BEFORE_REASON: usize = "HTTP/1.1 200 ".len();

/// Shared by a connection's requests, which stage heads, and its splicer, which takes them.
pub(in crate::proxy) struct Heads {
    connection: Arc<ConnState>,
    /// The requests begun so far.
    requests: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    expected: Expected,
    /// The reason phrase, a line end, and the field lines.
    staged: Vec<u8>,
    /// Whole 1xx responses, to be written before the final one.
    interim: Vec<u8>,
    ending: Ending,
    /// The first write of the staged response lets other tasks run first.
    yields: bool,
    /// hyper has taken all of the response's body.
    body_taken: bool,
    /// A pipelined request that waits for the current response to leave hyper's buffer.
    next_request: Option<Waker>,
}

/// What hyper may write next.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expected {
    /// No request is under way, so only its refusal of a malformed head.
    #[default]
    Refusal,
    /// A request has no response yet, so only [`CONTINUE`].
    Continue,
    /// The head of a response with this status, perhaps after [`CONTINUE`].
    Head(StatusCode),
    /// The rest of a response.
    Body,
}

/// How a client tells where a response ends.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Ending {
    /// By its length or its last chunk.
    #[default]
    Framed,
    /// By the connection's close.
    Close,
    /// It is a head alone, after which the connection no longer speaks HTTP.
    Switch,
}

/// What to do with the bytes that hyper is writing.
pub(super) enum Splice {
    /// This many at their start are replaced by what was added to the splicer's buffer.
    Replaced(usize),
    /// Take none yet: see [`crate::batching`].
    Yield,
}

/// hyper wrote something other than this.
#[derive(Debug, thiserror::Error)]
#[error("hyper's output is not {0}; this version of hyper is not supported")]
pub(super) struct Unexpected(&'static str);

impl Heads {
    pub fn new(connection: Arc<ConnState>) -> Arc<Self> {
        Arc::new(Self {
            connection,
            requests: AtomicU64::new(0),
            state: Mutex::default(),
        })
    }

    pub(super) fn connection(&self) -> &ConnState {
        &self.connection
    }

    /// Begins a request, once the response before it has left hyper's buffer.
    pub fn begin(self: &Arc<Self>) -> impl Future<Output = Exchange> {
        poll_fn(|cx| {
            let mut state = self.state.lock();
            if state.expected != Expected::Refusal {
                state.next_request = Some(cx.waker().clone());
                return Poll::Pending;
            }
            (state.expected, state.body_taken) = (Expected::Continue, false);
            self.requests.fetch_add(1, Relaxed);
            self.connection.set_phase(Phase::Answering);
            self.connection.note_progress();
            Poll::Ready(Exchange(self.clone()))
        })
    }

    /// Sends 1xx responses to the current request, until its final response is staged.
    pub fn interim_sender(self: &Arc<Self>) -> Interim {
        let (heads, request) = (self.clone(), self.requests.load(Relaxed));
        Arc::new(move |status, fields| heads.queue_interim(request, status, &fields))
    }

    fn queue_interim(&self, request: u64, status: StatusCode, fields: &Fields) {
        let state = &mut *self.state.lock();
        let is_in_time =
            state.expected == Expected::Continue && self.requests.load(Relaxed) == request;
        if is_in_time && state.interim.len() < MAX_INTERIM {
            let reason = status.canonical_reason().unwrap_or_default();
            let status_line = format!("HTTP/1.1 {} {reason}\r\n", status.as_str());
            for part in [status_line.as_bytes(), fields.as_bytes(), b"\r\n"] {
                state.interim.extend_from_slice(part);
            }
            self.connection.wake();
        }
    }

    /// hyper is writing `length` bytes, of which `first` is the first slice. Appends to `out` what
    /// must be sent in place of their start.
    pub(super) fn splice(
        &self,
        first: &[u8],
        length: usize,
        out: &mut Vec<u8>,
    ) -> Result<Splice, Unexpected> {
        let state = &mut *self.state.lock();
        let replaced = match state.expected {
            Expected::Body => 0,
            Expected::Head(_) if std::mem::take(&mut state.yields) => return Ok(Splice::Yield),
            Expected::Head(_) | Expected::Continue if first.starts_with(CONTINUE) => {
                out.extend_from_slice(CONTINUE);
                match state.expected {
                    Expected::Head(status) if first.len() > CONTINUE.len() => {
                        CONTINUE.len() + state.splice_head(status, &first[CONTINUE.len()..], out)?
                    }
                    _ if length == CONTINUE.len() => length,
                    _ => return Err(Unexpected("a 100 response alone")),
                }
            }
            Expected::Head(status) => state.splice_head(status, first, out)?,
            Expected::Continue => return Err(Unexpected("a 100 response")),
            Expected::Refusal => {
                let problem = refusal(first).filter(|_| length == first.len());
                write_refusal(problem.ok_or(Unexpected("a whole refusal"))?, out);
                length
            }
        };
        Ok(Splice::Replaced(replaced))
    }

    /// hyper is flushing, so its buffer is empty. Moves waiting 1xx responses to `out` if that is
    /// empty, and lets the next request begin if the response is over. In that case only, returns
    /// how the response ends.
    pub(super) fn flushing(&self, out: &mut Vec<u8>) -> Option<Ending> {
        let state = &mut *self.state.lock();
        if out.is_empty() && !state.interim.is_empty() {
            out.append(&mut state.interim);
        }
        (state.expected == Expected::Body && state.body_taken).then(|| {
            state.expected = Expected::Refusal;
            state.next_request.take().into_iter().for_each(Waker::wake);
            std::mem::take(&mut state.ending)
        })
    }

    /// Whether a response is unfinished that a close would make look whole.
    pub(super) fn close_would_mislead(&self) -> bool {
        self.state.lock().ending == Ending::Close
    }
}

impl State {
    /// Appends to `out` the status line at the start of `bytes`, with the staged reason phrase and
    /// fields. Returns the length of hyper's status line.
    fn splice_head(
        &mut self,
        status: StatusCode,
        bytes: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<usize, Unexpected> {
        let end = memchr::memchr(b'\n', bytes)
            .filter(|_| status_code(bytes) == Some(status.as_str().as_bytes()))
            .ok_or(Unexpected("the status line of the response"))?;
        self.expected = Expected::Body;
        if !self.interim.is_empty() {
            out.append(&mut self.interim);
        }
        out.extend_from_slice(&bytes[..BEFORE_REASON]);
        out.extend_from_slice(&self.staged);
        Ok(end + 1)
    }
}

/// The three digits of the status line that `bytes` start with.
fn status_code(bytes: &[u8]) -> Option<&[u8]> {
    match bytes.get(..BEFORE_REASON)?.strip_prefix(b"HTTP/1.")? {
        [b'0' | b'1', b' ', code @ .., b' '] => Some(code),
        _ => None,
    }
}

/// The cause of hyper's refusal of a request's head, if `bytes` are one whole such refusal.
pub(super) fn refusal(bytes: &[u8]) -> Option<Problem> {
    let head_end = memchr::memmem::find(bytes, b"\r\n\r\n")? + 4;
    match status_code(bytes).filter(|_| head_end == bytes.len())? {
        b"400" => Some(Problem::malformed()),
        b"414" => Some(Problem::url_too_long()),
        b"431" => Some(Problem::head_too_large()),
        _ => None,
    }
}

/// hyper's refusals are bare, so one that names the cause is sent in their place.
fn write_refusal(problem: Problem, out: &mut Vec<u8>) {
    let reply = Reply::from(problem);
    tracing::debug!(status = reply.status.as_u16(), "refused a request's head");
    out.extend(format!("HTTP/1.1 {}\r\n", reply.status).bytes());
    write_fields(&reply, out);
    if let Body::Whole(text) = &reply.body {
        let length = text.len();
        out.extend(format!("Content-Length: {length}\r\nConnection: close\r\n\r\n").bytes());
        out.extend_from_slice(text);
    }
}

/// A request under way. It is dropped when hyper has taken all of the response's body.
pub(in crate::proxy) struct Exchange(Arc<Heads>);

impl Exchange {
    /// Whether this response is to be the connection's last.
    pub(super) fn is_last(&self) -> bool {
        self.0.connection.is_ending()
    }

    /// Stages the head of the response that hyper is about to be given. `write_lines` appends its
    /// field lines.
    pub(super) fn stage(
        &self,
        (status, reason): (StatusCode, &[u8]),
        ending: Ending,
        yields: bool,
        write_lines: impl FnOnce(&mut Vec<u8>),
    ) {
        let state = &mut *self.0.state.lock();
        (state.expected, state.ending, state.yields) = (Expected::Head(status), ending, yields);
        state.staged.clear();
        state.staged.extend_from_slice(reason);
        state.staged.extend_from_slice(b"\r\n");
        write_lines(&mut state.staged);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.0.state.lock().body_taken = true;
        self.0.connection.set_phase(Phase::Sent);
    }
}
