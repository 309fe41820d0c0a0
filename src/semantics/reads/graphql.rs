//! Tells GraphQL queries from mutations, in each form in which servers take them over HTTP.
//!
//! Servers differ in which of two `query` parameters they run, and in whether the URL or the body
//! wins. So a request is a query only if it is one under every such reading.

use std::collections::HashMap;
use std::fmt;

use graphql_parser::query::{Definition, OperationDefinition, parse_query};
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use crate::message::Url;

/// The members of a GraphQL request. An object with any other is some other API's.
const MEMBERS: [&str; 6] = [
    "query",
    "operationName",
    "variables",
    "extensions",
    "id",
    "documentId",
];

/// Ordered so that the greatest verdict on a request's parts is the verdict on the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Query,
    NotGraphQl,
    /// A mutation, a subscription, or something that cannot be shown to be neither.
    MayWrite,
}

pub(super) fn may_carry(media_type: &str) -> bool {
    is_json(media_type) || media_type == "application/graphql"
}

fn is_json(media_type: &str) -> bool {
    media_type == "application/json" || media_type.ends_with("+json")
}

/// Judges a POST or QUERY. Some servers ignore the media type, so the body's shape counts too.
pub(super) fn judge(url: &Url, media_type: &str, body: &[u8]) -> Verdict {
    if is_graphql_mutation_by_get(url) {
        return Verdict::MayWrite;
    }
    // The URL's other parameters, such as an API key, are no part of the GraphQL request.
    let Parameters(mut in_url) = Parameters::of_form(url.query().unwrap_or_default().as_bytes());
    in_url.retain(|(name, _)| MEMBERS.contains(&name.as_str()) && name != "id");
    let batch = match body.trim_ascii_start().first() {
        Some(b'[') => serde_json::from_slice(body),
        _ => serde_json::from_slice(body).map(|one: Parameters| vec![one]),
    };
    let with_url = |Parameters(mut members)| {
        members.extend_from_slice(&in_url);
        Parameters(members).verdict()
    };
    if let Ok(batch) = batch {
        // Each request of a batch would have the URL's document parsed again.
        if batch.len() > 1 && in_url.iter().any(|(name, _)| name == "query") {
            return Verdict::MayWrite;
        }
        let verdicts = batch.into_iter().map(with_url);
        return verdicts.max().unwrap_or(Verdict::NotGraphQl);
    }
    let text = String::from_utf8_lossy(body);
    let as_document = with_url(Parameters(vec![("query".into(), text.as_ref().into())]));
    if media_type == "application/graphql" {
        return as_document;
    }
    // An escape can spell `mutation` in JSON that only a more lenient reader takes.
    let is_unreadable_json = (is_json(media_type) || text.contains("\\u00"))
        && !text.trim().is_empty()
        && !is_list_of_scalars(body);
    match as_document.max(with_url(Parameters::of_form(body))) {
        Verdict::MayWrite => Verdict::MayWrite,
        _ if is_unreadable_json => Verdict::MayWrite,
        _ => Verdict::NotGraphQl,
    }
}

/// JSON such as a list of ids, in which no request can hide.
fn is_list_of_scalars(body: &[u8]) -> bool {
    let items = serde_json::from_slice::<Vec<Value>>(body);
    items.is_ok_and(|items| items.iter().all(|it| !it.is_object() && !it.is_array()))
}

/// Whether a GET holds a mutation in its URL, as some servers allow.
pub fn is_graphql_mutation_by_get(url: &Url) -> bool {
    url.query().is_some_and(|query| {
        let parameters = Parameters::of_form(query.as_bytes());
        parameters
            .texts()
            .any(|it| parameters.run(it) == Verdict::MayWrite)
    })
}

/// Whether a GraphQL answer, decoded, is worth keeping. A server reports an expired session or a
/// failed database as a 200 with errors and no data, which must not replace a good copy.
pub fn has_graphql_data(body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Answer {
        data: Option<HashMap<String, Option<IgnoredAny>>>,
        errors: Option<Vec<IgnoredAny>>,
    }
    let is_good = |answer: &Answer| {
        let has_errors = answer.errors.as_ref().is_some_and(|it| !it.is_empty());
        (answer.data.as_ref()).is_some_and(|it| !has_errors || it.values().any(Option::is_some))
    };
    match body.trim_ascii_start().first() {
        Some(b'[') => serde_json::from_slice(body).is_ok_and(|all: Vec<_>| all.iter().all(is_good)),
        _ => serde_json::from_slice(body).is_ok_and(|one| is_good(&one)),
    }
}

/// The members of one JSON object or form, with any duplicates.
struct Parameters(Vec<(String, Value)>);

impl Parameters {
    fn of_form(form: &[u8]) -> Self {
        let pairs = form_urlencoded::parse(form);
        Self(
            pairs
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }

    /// Go's JSON reader ignores the case of names.
    fn all(&self, name: &str) -> impl Iterator<Item = &Value> {
        let named = (self.0.iter()).filter(move |(it, _)| it.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value)
    }

    fn has(&self, name: &str) -> bool {
        self.all(name).any(|value| !value.is_null())
    }

    fn texts(&self) -> impl Iterator<Item = &str> {
        self.all("query").filter_map(Value::as_str)
    }

    /// The operation's name, if every server would read the same one.
    fn operation_name(&self) -> Option<&str> {
        let name = self.0.iter().find(|(it, _)| it == "operationName")?;
        let agree = self.all("operationName").all(|it| *it == name.1);
        name.1.as_str().filter(|_| agree)
    }

    /// It names an operation that only the server knows.
    fn is_persisted(&self) -> bool {
        let named_by = ["operationName", "documentId", "doc_id", "queryId"];
        named_by.into_iter().any(|name| self.has(name))
            || (self.has("id") && self.has("variables"))
            || (self.all("extensions")).any(|it| it.to_string().contains("persistedQuery"))
    }

    fn verdict(&self) -> Verdict {
        let is_member = |(name, _): &(String, Value)| MEMBERS.contains(&name.as_str());
        match self.texts().map(|text| self.run(text)).max() {
            Some(Verdict::Query) if self.0.iter().all(is_member) => Verdict::Query,
            Some(Verdict::Query) => Verdict::NotGraphQl,
            Some(Verdict::MayWrite) => Verdict::MayWrite,
            _ if self.is_persisted() => Verdict::MayWrite,
            _ => Verdict::NotGraphQl,
        }
    }

    /// What running the document `text` with these parameters does.
    fn run(&self, text: &str) -> Verdict {
        // The parser panics on a block string that is indented with spaces wider than one byte.
        let text = text.replace(|it: char| it.is_whitespace() && !it.is_ascii(), " ");
        // The parser refuses to nest deeper than 50, which bounds its stack.
        let Ok(document) = parse_query::<&str>(&text) else {
            // A server may read what this parser cannot. A search for "mutation" has no brace.
            let opens = |word| text.find(word).is_some_and(|at| text[at..].contains('{'));
            return match opens("mutation") || opens("subscription") {
                true => Verdict::MayWrite,
                false => Verdict::NotGraphQl,
            };
        };
        let operations = document.definitions.iter().filter_map(|it| match it {
            Definition::Fragment(_) => None,
            Definition::Operation(operation) => Some(match operation {
                OperationDefinition::SelectionSet(_) => (None, Verdict::Query),
                OperationDefinition::Query(it) => (it.name, Verdict::Query),
                OperationDefinition::Mutation(it) => (it.name, Verdict::MayWrite),
                OperationDefinition::Subscription(it) => (it.name, Verdict::MayWrite),
            }),
        });
        let chosen = self.operation_name();
        let named = (operations.clone()).filter(|(name, _)| chosen.is_some() && *name == chosen);
        (named.map(|(_, verdict)| verdict).max())
            .or_else(|| operations.map(|(_, verdict)| verdict).max())
            .unwrap_or(Verdict::NotGraphQl)
    }
}

impl<'de> Deserialize<'de> for Parameters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Parameters;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Parameters, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                members.collect::<Result<_, _>>().map(Parameters)
            }
        }

        deserializer.deserialize_map(Members)
    }
}
