//! The reasons for not storing a response, as Cache-Status, the log and `pannier status` give them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    Method,
    Rule,
    Probe,
    RequestBody,
    RequestNoStore,
    NoStore,
    Private,
    Authorization,
    Status,
    VaryStar,
    NoFreshness,
    EventStream,
    Partial,
    TooLarge,
    Refused,
    Purged,
    Loading,
    Disk,
    ConnectionLogin,
    CaptivePortal,
    KeptCopy,
    LongRequest,
    OfflineCopy,
}

impl NotStored {
    /// In the order of their discriminants.
    pub const ALL: [Self; 23] = [
        Self::Method,
        Self::Rule,
        Self::Probe,
        Self::RequestBody,
        Self::RequestNoStore,
        Self::NoStore,
        Self::Private,
        Self::Authorization,
        Self::Status,
        Self::VaryStar,
        Self::NoFreshness,
        Self::EventStream,
        Self::Partial,
        Self::TooLarge,
        Self::Refused,
        Self::Purged,
        Self::Loading,
        Self::Disk,
        Self::ConnectionLogin,
        Self::CaptivePortal,
        Self::KeptCopy,
        Self::LongRequest,
        Self::OfflineCopy,
    ];

    /// The response is for one client only, as opposed to there being no place for it.
    pub fn forbids_sharing(self) -> bool {
        !matches!(
            self,
            Self::TooLarge | Self::Refused | Self::Purged | Self::Loading | Self::Disk
        )
    }

    /// It says nothing against what is stored for other requests.
    pub fn is_about_request(self) -> bool {
        matches!(self, Self::Authorization | Self::RequestNoStore)
    }

    /// The word that Cache-Status and the log carry, and a sentence for people.
    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Method => ("method", "only answers to GET are stored"),
            Self::Rule => ("rule", "a rule bypasses the cache"),
            Self::Probe => ("connectivity-probe", "a device uses it to test the network"),
            Self::RequestBody => (
                "request-body",
                "the request had a body, which no key covers",
            ),
            Self::RequestNoStore => ("request-no-store", "the request said no-store"),
            Self::NoStore => (
                "no-store",
                "the backend said no-store; a rule can force a lifetime",
            ),
            Self::Private => (
                "private",
                "the backend said private; cache.private keeps it for a request with a credential",
            ),
            Self::Authorization => (
                "authorization",
                "the request carried Authorization; cache.private keeps it for that credential",
            ),
            Self::Status => (
                "status",
                "its status is never stored, or needs a lifetime from the backend and no rule that forces one",
            ),
            Self::VaryStar => ("vary-star", "its Vary field matches no later request"),
            Self::NoFreshness => (
                "no-freshness",
                "it has neither a lifetime nor a validator; a rule can force a lifetime",
            ),
            Self::EventStream => ("event-stream", "it is a stream of events"),
            Self::Partial => (
                "partial",
                "it is several ranges, a range of an unknown whole, or a range that may lack fields",
            ),
            Self::TooLarge => ("too-large", "it does not fit in the capacity"),
            Self::Refused => (
                "policy-refused",
                "what is stored is pinned or is worth more",
            ),
            Self::Purged => ("purged", "a write or a purge landed while it was fetched"),
            Self::Loading => ("loading", "the index was still loading"),
            Self::Disk => ("disk", "the disk is full or cannot be written"),
            Self::ConnectionLogin => (
                "connection-login",
                "NTLM or Negotiate has signed the connection in",
            ),
            Self::CaptivePortal => (
                "captive-portal",
                "the network shows a sign-in page, which may have answered in the backend's place",
            ),
            Self::KeptCopy => (
                "kept-copy",
                "a part, a refusal or a passing redirect does not replace the whole copy",
            ),
            Self::LongRequest => (
                "long-request",
                "the request's body is over 64 KiB or came slowly, so it cannot be recorded",
            ),
            Self::OfflineCopy => (
                "offline-copy",
                "it is kept only for when there is no backend; a rule can force a lifetime",
            ),
        }
    }

    pub fn token(self) -> &'static str {
        self.describe().0
    }

    pub fn sentence(self) -> &'static str {
        self.describe().1
    }
}
