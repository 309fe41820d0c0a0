//! One HTTP/1.1 connection to a backend. It has no task: whoever awaits the response or reads its
//! body also writes what is left of the request.

use std::future::poll_fn;
use std::io::Cursor;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::{Method, StatusCode};
use http_body::Frame;
use tokio::io::AsyncReadExt;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use super::decoder::Decoder;
use super::head::{Head, check_start, end_of_lines};
use super::sender::Sender;
use crate::message::Url;
use crate::upstream::dial::Dialled;
use crate::upstream::error::{Failure, Kind};
use crate::upstream::network::Stream;
use crate::upstream::parent::Hop;
use crate::upstream::request::{Prepared, Waiting};
use crate::upstream::socket::{PROBE_AFTER, SocketHandle};

/// How much sooner than its `Keep-Alive: timeout` a connection is given up, beside a round trip.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);
/// The room for a read follows the size of those before it, between these two.
const MIN_READ: usize = 8 << 10;
const MAX_READ: usize = 256 << 10;
/// 1xx responses passed on for one request.
const MAX_INTERIM: usize = 16;

pub struct Connection {
    stream: Stream,
    sender: Sender,
    /// What has been read and not yet used.
    input: BytesMut,
    read_size: usize,
    decoder: Decoder,
    /// The last response lets another follow.
    persists: bool,
    /// Kept from request to request: moving a timer later takes no lock, unlike making one.
    timer: Pin<Box<Sleep>>,
    socket: SocketHandle,
    parent: Option<Hop>,
    round_trip: Duration,
    /// How long it may be idle, if the backend has said when it closes idle connections.
    pub max_idle: Option<Duration>,
    pub local_only: bool,
    /// Its last response was a 401.
    pub is_challenged: bool,
}

/// How far the wait for a response's head has come.
struct Awaited {
    answers_head: bool,
    /// The bytes of input in which no head ends.
    searched: usize,
    interim: usize,
}

impl Connection {
    pub fn new(dialled: Dialled) -> Box<Self> {
        Box::new(Self {
            stream: dialled.stream,
            sender: Sender::default(),
            input: BytesMut::new(),
            read_size: MIN_READ,
            decoder: Decoder::Done,
            persists: true,
            timer: Box::pin(sleep(Duration::ZERO)),
            socket: dialled.socket,
            parent: dialled.parent,
            round_trip: dialled.round_trip,
            max_idle: None,
            local_only: dialled.local_only,
            is_challenged: false,
        })
    }

    /// Whether its last exchange has ended on both sides, with nothing left over, and allows another.
    pub fn is_idle(&self) -> bool {
        self.persists && self.is_end_stream() && self.input.is_empty() && !self.sender.is_busy()
    }

    /// Whether the backend has neither hung up on this idle connection, nor sent bytes unasked.
    pub fn is_quiet(&mut self) -> bool {
        let mut byte = [0];
        // A task that has used up its turn would otherwise be told that nothing has come.
        let read = pin!(unconstrained(self.stream.read(&mut byte)));
        read.poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
    }

    /// Sends `request`, and waits for the head of its final response.
    pub async fn send(&mut self, request: &Prepared, url: &Url) -> Result<Head, Failure> {
        let (waiting, sent) = (request.waiting(), Instant::now());
        self.sender.start(request, url, self.parent.as_ref());
        (self.timer.as_mut()).reset(sent + PROBE_AFTER.min(waiting.timeout));
        let mut awaited = Awaited {
            answers_head: request.method() == Method::HEAD,
            searched: 0,
            interim: 0,
        };
        let answered = poll_fn(|cx| match self.poll_head(&mut awaited, waiting, cx) {
            Poll::Pending => {
                let probe = || self.socket.probe();
                (waiting.poll_expired(sent, self.timer.as_mut(), cx, probe)).map(Err)
            }
            answered => answered,
        });
        let head = answered.await.map_err(|kind| {
            match awaited.interim == 0 && self.input.trim_ascii().is_empty() {
                true => Failure::before_any_answer(kind),
                false => Failure::Other(kind),
            }
        })?;
        waiting.answered();
        self.socket.relax();

        match head.status {
            StatusCode::SWITCHING_PROTOCOLS if !waiting.wants_upgrade => {
                return Err(Kind::Protocol("101 to a request without Upgrade".into()).into());
            }
            status @ StatusCode::PROXY_AUTHENTICATION_REQUIRED if self.parent.is_some() => {
                return Err(Kind::ParentRefused(status).into());
            }
            _ => {}
        }
        (self.decoder, self.persists) = (Decoder::new(head.length), head.persists);
        self.is_challenged = head.status == StatusCode::UNAUTHORIZED;
        if let Some(timeout) = head.idle_timeout {
            // The backend's clock started before the response arrived, and runs until the next request does.
            let margin = KEEP_ALIVE_MARGIN.min(timeout / 2) + self.round_trip;
            self.max_idle = Some(timeout.saturating_sub(margin));
        }
        Ok(head)
    }

    fn poll_head(
        &mut self,
        awaited: &mut Awaited,
        waiting: &Waiting,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Head, Kind>> {
        loop {
            if self.input.len() == awaited.searched && ready!(self.poll_input(cx))? == 0 {
                return Poll::Ready(Err(Kind::ended_early()));
            }
            let Some(end) = end_of_lines(&self.input, awaited.searched)? else {
                check_start(&self.input)?;
                awaited.searched = self.input.len();
                continue;
            };
            let head = Head::parse(&self.input[..end], awaited.answers_head)?;
            self.input.advance(end);
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Poll::Ready(Ok(head));
            }
            (awaited.searched, awaited.interim) = (0, awaited.interim + 1);
            if awaited.interim > MAX_INTERIM {
                // The timeout gets its turn, however fast they come.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            waiting.on_interim(head.status, head.fields);
        }
    }

    /// Writes what it can of the request, and then reads. Zero bytes mean that the backend has closed.
    fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Kind>> {
        self.sender.advance(&mut self.stream, cx)?;
        // The end of a buffer is used up first, since a body's pieces keep all of it in memory.
        let room = self.input.capacity() - self.input.len();
        if !self.input.try_reclaim(self.read_size) && room < self.read_size / 2 {
            self.input.reserve(self.read_size);
        }
        let room = self.input.capacity() - self.input.len();
        let read = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx));
        let count = read.map_err(|error| Kind::of_io(&error))?;
        if count == room {
            self.read_size = MAX_READ.min(self.read_size * 2);
        } else if count < self.read_size / 8 {
            self.read_size = MIN_READ.max(self.read_size / 2);
        }
        Poll::Ready(Ok(count))
    }

    pub fn is_from_parent(&self) -> bool {
        self.parent.is_some()
    }

    /// Whether the response's body lasts until the connection closes.
    pub fn ends_by_closing(&self) -> bool {
        self.decoder == Decoder::UntilClose
    }

    pub fn remaining(&self) -> Option<u64> {
        self.decoder.remaining()
    }

    pub fn is_end_stream(&self) -> bool {
        self.decoder == Decoder::Done
    }

    /// The response's body, if it has a length and all of it has been read already.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        let length = (self.remaining()).filter(|&it| it <= self.input.len() as u64)?;
        self.decoder = Decoder::Done;
        Some(self.input.split_to(length as usize).freeze())
    }

    /// The next frame of the response's body.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Kind>>> {
        loop {
            let frame = self.decoder.next(&mut self.input)?;
            if frame.is_some() || self.is_end_stream() {
                return Poll::Ready(frame.map(Ok));
            }
            if ready!(self.poll_input(cx))? == 0 {
                self.decoder.end_of_input()?;
            }
        }
    }

    /// Has the system check that the backend, which has gone silent, is still there.
    pub fn probe(&mut self) {
        self.socket.probe();
    }

    /// Undoes [`Self::probe`].
    pub fn relax(&mut self) {
        self.socket.relax();
    }

    /// After a 101: the stream, with the bytes that came behind the head.
    pub fn into_stream(self) -> Stream {
        let (reader, writer) = tokio::io::split(self.stream);
        let reader = AsyncReadExt::chain(Cursor::new(self.input), reader);
        Box::new(tokio::io::join(reader, writer))
    }
}
