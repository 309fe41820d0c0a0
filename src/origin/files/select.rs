//! A request's conditions and ranges, applied to a file. No I/O.

use http::request::Parts;
use http::{Method, StatusCode, header};

use super::content::Piece;
use crate::message::Fields;
use crate::origin::response::Refusal;
use crate::semantics::conditional;
use crate::semantics::range::{self, Multipart, Selection};

pub fn precondition_failed() -> Refusal {
    Refusal::new(
        StatusCode::PRECONDITION_FAILED,
        "The file is not as the request's condition expects.",
    )
}

/// Applies a request's conditions and ranges, in the order of RFC 9110 §13.2.2.
pub fn select(
    request: &Parts,
    described: &Fields,
    size: u64,
) -> Result<(StatusCode, Fields, Vec<Piece>), Refusal> {
    let headers = &request.headers;
    if conditional::precondition_fails(headers, described) {
        return Err(precondition_failed());
    }
    if conditional::not_modified(headers, described) {
        let fields = conditional::for_not_modified(described).freeze();
        return Ok((StatusCode::NOT_MODIFIED, fields, Vec::new()));
    }
    let unsatisfiable = |why| {
        Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, why)
            .with("Content-Range", format!("bytes */{size}"))
    };
    let ranges = headers.get(header::RANGE).map(|ranges| ranges.as_bytes());
    let selection = match ranges
        .filter(|_| request.method == Method::GET && conditional::range_applies(headers, described))
    {
        Some(ranges) if range::exceeds_limit(ranges) => {
            return Err(unsatisfiable(format!(
                "The limit is {} ranges.",
                range::MAX_RANGES
            )));
        }
        Some(ranges) => range::select(ranges, size),
        None => Selection::Whole,
    };
    let mut fields = described.without(&[]);
    let (status, pieces) = match selection {
        Selection::Unsatisfiable => {
            return Err(unsatisfiable(format!("The file has {size} bytes.")));
        }
        Selection::Whole => (StatusCode::OK, vec![Piece::File(0..size)]),
        Selection::Ranges(ranges) if ranges.len() == 1 => {
            fields.add("Content-Range", range::content_range(&ranges[0], size));
            (
                StatusCode::PARTIAL_CONTENT,
                ranges.into_iter().map(Piece::File).collect(),
            )
        }
        Selection::Ranges(ranges) => {
            let framing = Multipart::new(
                &ranges,
                size,
                described.first("content-type"),
                fastrand::u128(..),
            );
            fields = described.without(&["content-type"]);
            fields.add("Content-Type", framing.content_type);
            let parts = framing.part_heads.into_iter().zip(ranges);
            let parts = parts.flat_map(|(head, range)| [Piece::Text(head), Piece::File(range)]);
            (
                StatusCode::PARTIAL_CONTENT,
                parts.chain([Piece::Text(framing.tail)]).collect(),
            )
        }
    };
    fields.add(
        "Content-Length",
        pieces.iter().map(Piece::len).sum::<u64>().to_string(),
    );
    Ok((status, fields.freeze(), pieces))
}
