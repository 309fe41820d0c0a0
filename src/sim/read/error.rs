//! Why a trace cannot be used.

use std::io;

use crate::sim::trace::MAX_REQUESTS;
use crate::text;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a text file")]
    Binary,
    #[error(
        "it has columns (line {0}), but it is no known log or HAR file, and no header row names a key column; \
         add a header such as `time,client,key,size`, or just `key` if each line is one key"
    )]
    NoHeader(u64),
    #[error("line {0} opens a quoted cell that never closes")]
    OpenQuote(u64),
    #[error("it is over the limit of {} requests", text::show_count(MAX_REQUESTS as u64))]
    TooLong,
    #[error("it holds no request that a cache could answer: {0}")]
    NoRequests(String),
    #[error("it is empty")]
    Empty,
}
