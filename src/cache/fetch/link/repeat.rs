//! A GET that can be sent again after its answer has begun, when the fetch that made it is over.

use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, header};
use tokio::time::{Instant, sleep, timeout_at};

use crate::access::Reach;
use crate::hints;
use crate::message::{Body, Fields, Url};
use crate::semantics::conditional;
use crate::upstream::{Answer, Outgoing, Upstream};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Repeat {
    upstream: Upstream,
    url: Url,
    reach: Reach,
    head: Parts,
    /// How long it keeps trying.
    within: Duration,
}

impl Repeat {
    pub fn new(upstream: Upstream, outgoing: Outgoing, within: Duration) -> Self {
        let mut head = *outgoing.head;
        conditional::clear(&mut head.headers);
        Self {
            upstream,
            url: outgoing.url,
            reach: outgoing.reach,
            head,
            within,
        }
    }

    /// From now on, asks for the coding that `response` has. A gateway may have chosen another than
    /// the backend would.
    pub fn in_coding_of(mut self, response: &Fields) -> Self {
        ask_for_coding_of(&mut self.head.headers, response);
        self
    }

    /// Tells an origin that the read has been counted already.
    pub fn uncounted(mut self) -> Self {
        self.head
            .headers
            .insert("cache-hint", HeaderValue::from_static(hints::CHECK));
        self
    }

    /// Sends the request once, with the fields as `edit` leaves them.
    pub async fn send(
        &self,
        edit: impl FnOnce(&mut HeaderMap),
    ) -> Result<Answer, crate::upstream::Error> {
        let mut request = Request::from_parts(self.head.clone(), Body::empty());
        edit(request.headers_mut());
        self.upstream
            .send(Outgoing::new(self.url.clone(), self.reach, request))
            .await
    }

    /// Sends it until the backend answers, the time is up or the offline switch goes on.
    pub async fn persist(&self, edit: impl Fn(&mut HeaderMap)) -> Option<Answer> {
        let trying = async {
            let mut pause = FIRST_PAUSE;
            while !self.within.is_zero() && !self.upstream.is_offline() {
                match self.send(&edit).await {
                    Ok(answer) if !matches!(answer.status.as_u16(), 502..=504) => {
                        return Some(answer);
                    }
                    Err(error) if !error.is_unreachable() => break,
                    _ => sleep(pause).await,
                }
                pause = LONGEST_PAUSE.min(2 * pause);
            }
            None
        };
        let deadline = Instant::now().checked_add(self.within)?;
        timeout_at(deadline, trying).await.ok()?
    }
}

/// Makes a request for more of a body ask for the coding that the part in hand has.
pub fn ask_for_coding_of(request: &mut HeaderMap, held: &Fields) {
    let coding = held.first("content-encoding").unwrap_or(b"identity");
    if let Ok(coding) = HeaderValue::from_bytes(coding) {
        request.insert(header::ACCEPT_ENCODING, coding);
    }
}
