//! The kinds of value that a setting can hold: how each is read, and how it is written as TOML.

use std::fmt::Display;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use config::{Value, ValueKind};
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use super::{AccessLog, LogFormat};
use crate::message::Url;
use crate::policy::Spec;
use crate::semantics::{Identifier, Users};
use crate::text;

/// A value as it was given, and the directory from which its relative paths start.
#[derive(Clone, Copy)]
pub struct Given<'a> {
    pub value: &'a Value,
    pub base: &'a Path,
}

impl Given<'_> {
    fn text(self) -> Result<String, String> {
        match &self.value.kind {
            ValueKind::Array(_) => Err("it takes one value, not a list".into()),
            ValueKind::Table(_) => Err("it takes a value, not a table".into()),
            scalar => Ok(scalar.to_string()),
        }
    }

    fn trimmed(self) -> Result<String, String> {
        Ok(self.text()?.trim().to_owned())
    }
}

pub trait Kind {
    type Value;
    /// Whether an empty string says something: no items, or switched off.
    const MAY_BE_EMPTY: bool = false;
    fn read(given: Given<'_>) -> Result<Self::Value, String>;
    fn show(value: &Self::Value) -> String;
}

/// JSON's string escapes are a subset of TOML's.
pub fn quoted(text: impl Display) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

/// The end of a sentence about a `word` that is not among `known`.
pub fn suggest(word: &str, known: &[&str]) -> String {
    match text::nearest(word, known.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("the choices are {}", known.join(", ")),
    }
}

fn choose<T: Copy>(given: Given<'_>, choices: &[(&str, T)]) -> Result<T, String> {
    let word = given.trimmed()?.to_lowercase();
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    (choices.iter().find(|(name, _)| *name == word))
        .map(|(_, value)| *value)
        .ok_or_else(|| format!("{word:?} is not a choice; {}", suggest(&word, &names)))
}

/// `amount` in the first of `units` that divides it, so that it reads back exactly.
fn in_whole_units(amount: u128, units: &[(&str, u128)], zero: &str) -> String {
    match units.iter().find(|(_, unit)| amount.is_multiple_of(*unit)) {
        Some((name, unit)) if amount > 0 => quoted(format_args!("{}{name}", amount / unit)),
        _ => quoted(zero),
    }
}

/// Any type whose own parser says what is wrong.
pub struct Parsed<T>(PhantomData<T>);

impl<T: FromStr<Err: Display> + Display> Kind for Parsed<T> {
    type Value = T;

    fn read(given: Given<'_>) -> Result<T, String> {
        given.trimmed()?.parse().map_err(|e: T::Err| e.to_string())
    }

    fn show(value: &T) -> String {
        quoted(value)
    }
}

pub struct Optional<K>(PhantomData<K>);

impl<K: Kind> Kind for Optional<K> {
    type Value = Option<K::Value>;
    const MAY_BE_EMPTY: bool = true;

    fn read(given: Given<'_>) -> Result<Self::Value, String> {
        (!given.text()?.is_empty())
            .then(|| K::read(given))
            .transpose()
    }

    fn show(value: &Self::Value) -> String {
        value.as_ref().map_or_else(|| quoted(""), K::show)
    }
}

/// A value that may be left out, but not left empty: an empty `host` would match every host.
pub struct Filled<K>(PhantomData<K>);

impl<K: Kind> Kind for Filled<K> {
    type Value = Option<K::Value>;

    fn read(given: Given<'_>) -> Result<Self::Value, String> {
        K::read(given).map(Some)
    }

    fn show(value: &Self::Value) -> String {
        Optional::<K>::show(value)
    }
}

/// A TOML array, or items separated by commas.
pub struct List<K>(PhantomData<K>);

impl<K: Kind> Kind for List<K> {
    type Value = Vec<K::Value>;
    const MAY_BE_EMPTY: bool = true;

    fn read(given: Given<'_>) -> Result<Self::Value, String> {
        let items = match &given.value.kind {
            ValueKind::Array(items) => items.clone(),
            _ => list_items(&given.trimmed()?).map(Value::from).collect(),
        };
        (items.iter().map(|value| K::read(Given { value, ..given }))).collect()
    }

    fn show(items: &Self::Value) -> String {
        let items: Vec<_> = items.iter().map(K::show).collect();
        format!("[{}]", items.join(", "))
    }
}

/// The items of `a,b`, of `["a", "b"]`, or of the `[a,b]` that a shell makes of that.
fn list_items(text: &str) -> impl Iterator<Item = &str> {
    let starts_with_ipv6 = |inside: &str| {
        let first = inside.split(']').next().unwrap_or_default();
        let allowed = |c: char| c.is_ascii_hexdigit() || ":.*".contains(c);
        first.matches(':').count() > 1 && first.chars().all(allowed)
    };
    let inside = text.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let (items, quotes) = match inside {
        Some(inside) if !starts_with_ipv6(inside) => (inside, &['"', '\''][..]),
        _ => (text, &[][..]),
    };
    (items.split(','))
        .map(move |item| item.trim().trim_matches(quotes))
        .filter(|item| !item.is_empty())
}

/// A size, time or count for which zero would stop the proxy from working.
pub struct Positive<K>(PhantomData<K>);

impl<K: Kind<Value: Default + PartialEq>> Kind for Positive<K> {
    type Value = K::Value;

    fn read(given: Given<'_>) -> Result<K::Value, String> {
        Some(K::read(given)?)
            .filter(|value| *value != K::Value::default())
            .ok_or_else(|| "it must be more than zero".into())
    }

    fn show(value: &K::Value) -> String {
        K::show(value)
    }
}

pub struct Count<T>(PhantomData<T>);

impl<T: FromStr + Display> Kind for Count<T> {
    type Value = T;

    fn read(given: Given<'_>) -> Result<T, String> {
        let digits = given.trimmed()?;
        (digits.parse()).map_err(|_| format!("{digits:?} is not a whole number in range"))
    }

    fn show(value: &T) -> String {
        value.to_string()
    }
}

/// Declares a kind from the two expressions that read and show it.
macro_rules! kind {
    ($name:ident: $type:ty, $read:expr, $show:expr) => {
        pub struct $name;

        impl Kind for $name {
            type Value = $type;

            fn read(given: Given<'_>) -> Result<$type, String> {
                let read: fn(Given<'_>) -> Result<$type, String> = $read;
                read(given)
            }

            fn show(value: &$type) -> String {
                let show: fn(&$type) -> String = $show;
                show(value)
            }
        }
    };
}

kind!(Switch: bool, switch, bool::to_string);
kind!(Size: u64, size, show_size);
kind!(Time: Duration, time, show_time);
kind!(FiveTimes: [Duration; 5], five_times, |times| List::<Time>::show(&times.to_vec()));
kind!(Address: SocketAddr, |given| address(&given.trimmed()?), |address| quoted(address));
kind!(Network: IpNet, network, |network| quoted(network));
kind!(HostPattern: String, |given| host_pattern(&given.trimmed()?), |pattern| quoted(pattern));
kind!(Backend: Url, backend, |url| quoted(url));
kind!(Location: PathBuf, location, |path| quoted(path.display()));
kind!(LivePolicy: Spec, |given| live_policy(&given.trimmed()?), |spec| quoted(spec));
kind!(Password: String, |given| given.text(), |_| quoted(MASK));
kind!(ParentUrl: String, parent_url, |url| masked(url));
kind!(RedisUrl: String, redis_url, |url| masked(url));
kind!(Destination: AccessLog, destination, show_destination);
kind!(User: Users, user, show_user);
kind!(Format: LogFormat, format, |format| quoted(format!("{format:?}").to_lowercase()));
kind!(Level: LevelFilter, level, |level| quoted(level));

const MASK: &str = "********";

fn switch(given: Given<'_>) -> Result<bool, String> {
    // The config crate also takes yes, no, on, off, 1 and 0.
    (Value::from(given.trimmed()?).into_bool())
        .or_else(|_| choose(given, &[("true", true), ("false", false)]))
}

fn size(given: Given<'_>) -> Result<u64, String> {
    text::size(&given.trimmed()?).map_err(|error| error.to_string())
}

fn show_size(bytes: &u64) -> String {
    let units = [
        ("GiB", 1 << 30),
        ("GB", 1_000_000_000),
        ("MiB", 1 << 20),
        ("MB", 1_000_000),
        ("KiB", 1 << 10),
        ("B", 1),
    ];
    in_whole_units((*bytes).into(), &units, "0")
}

fn time(given: Given<'_>) -> Result<Duration, String> {
    /// Far enough to mean "never", and near enough to add to any clock without overflow.
    const LONGEST: Duration = Duration::from_secs(50 * 365 * 86_400);
    let time = text::duration(&given.trimmed()?).map_err(|error| error.to_string())?;
    Ok(time.min(LONGEST))
}

fn show_time(time: &Duration) -> String {
    let units = [
        ("d", 86_400_000),
        ("h", 3_600_000),
        ("m", 60_000),
        ("s", 1000),
        ("ms", 1),
    ];
    in_whole_units(time.as_millis(), &units, "0s")
}

fn five_times(given: Given<'_>) -> Result<[Duration; 5], String> {
    (List::<Time>::read(given)?.try_into()).map_err(|times: Vec<_>| {
        let found = times.len();
        format!("it takes five durations, from the least written group to the most, not {found}")
    })
}

/// Reads an address to listen on: `IP:PORT`, `localhost:PORT`, a bare port for loopback, or
/// `:PORT` for every interface.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port: u16| (ip, port).into());
    match bare.rsplit_once(':') {
        None => on(Ipv4Addr::LOCALHOST, bare),
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(("" | "*", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        Some(_) => bare.parse().ok(),
    }
    .ok_or_else(|| format!("{text:?} is not an IP address and port, such as 127.0.0.1:3128"))
}

fn network(given: Given<'_>) -> Result<IpNet, String> {
    let text = given.trimmed()?;
    (text.parse().ok())
        .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
        .ok_or_else(|| format!("{text:?} is not an address or a range, such as 192.168.1.0/24"))
}

/// An item of `tls.intercept`, in lower case.
pub fn host_pattern(text: &str) -> Result<String, String> {
    let pattern = text.to_ascii_lowercase();
    let allowed = |c: char| c.is_ascii_alphanumeric() || ".-_*:[]".contains(c);
    if pattern.is_empty() || !pattern.chars().all(allowed) {
        return Err(format!(
            "{pattern:?} is not a host; write a name such as api.example.com or *.example.com, \
             with no scheme or path"
        ));
    }
    Ok(pattern)
}

fn with_scheme(text: String, scheme: &str) -> String {
    match text.contains("://") {
        true => text,
        false => format!("{scheme}://{text}"),
    }
}

fn backend(given: Given<'_>) -> Result<Url, String> {
    (with_scheme(given.trimmed()?, "http").parse())
        .map_err(|error| format!("it is not a usable URL: {error}"))
}

fn location(given: Given<'_>) -> Result<PathBuf, String> {
    let path = PathBuf::from(given.trimmed()?);
    match (path.strip_prefix("~"), dirs::home_dir()) {
        _ if path.as_os_str().is_empty() => Err("it needs a path".into()),
        (Ok(rest), Some(home)) => Ok(home.join(rest)),
        _ => Ok(given.base.join(path)),
    }
}

/// Reads the name of a policy that the daemon can run.
pub fn live_policy(text: &str) -> Result<Spec, String> {
    let spec = text.parse::<Spec>().map_err(|error| error.to_string())?;
    if spec.is_offline() {
        return Err(format!(
            "`{}` needs to know future requests, so only `pannier sim` can run it",
            spec.name()
        ));
    }
    Ok(spec)
}

/// A URL cut into its scheme, its credentials if any, and the rest.
fn split_credentials(url: &str) -> (&str, Option<&str>, &str) {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    match rest.rsplit_once('@') {
        Some((credentials, place)) => (scheme, Some(credentials), place),
        None => (scheme, None, rest),
    }
}

fn masked(url: &str) -> String {
    let (scheme, credentials, place) = split_credentials(url);
    let user = credentials.map_or(String::new(), |_| format!("{MASK}@"));
    quoted(format_args!("{scheme}://{user}{place}"))
}

fn parent_url(given: Given<'_>) -> Result<String, String> {
    let url = with_scheme(given.trimmed()?, "http");
    let (scheme, _, place) = split_credentials(&url);
    if !scheme.eq_ignore_ascii_case("http") {
        return Err(
            "a parent is reached over plain HTTP; write http://[user:password@]host:port".into(),
        );
    }
    match format!("{scheme}://{place}").parse::<Url>() {
        Ok(_) => Ok(url),
        Err(error) => Err(format!("it is not a usable proxy URL: {error}")),
    }
}

fn redis_url(given: Given<'_>) -> Result<String, String> {
    let url = with_scheme(given.trimmed()?, "redis");
    (url.parse::<crate::redis::Address>()).map_err(|error| error.to_string())?;
    Ok(url)
}

fn destination(given: Given<'_>) -> Result<AccessLog, String> {
    match given.trimmed()?.to_lowercase().as_str() {
        "off" | "false" | "no" | "none" | "" => Ok(AccessLog::Off),
        "stdout" | "-" | "on" | "true" | "yes" => Ok(AccessLog::Stdout),
        _ => location(given).map(AccessLog::File),
    }
}

fn show_destination(log: &AccessLog) -> String {
    match log {
        AccessLog::Off => quoted("off"),
        AccessLog::Stdout => quoted("stdout"),
        AccessLog::File(path) => quoted(path.display()),
    }
}

/// Only `[]` makes the empty list: a blank that shared every answer would be too easy a slip.
fn user(given: Given<'_>) -> Result<Users, String> {
    if let ValueKind::Array(_) = given.value.kind {
        return List::<Parsed<Identifier>>::read(given).map(Users::By);
    }
    let text = given.trimmed().unwrap_or_else(|_| given.value.to_string());
    let inside = text.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    match inside.map(str::trim) {
        None if text.eq_ignore_ascii_case("auto") => Ok(Users::Auto),
        Some("") => Ok(Users::By(Vec::new())),
        _ => (inside.unwrap_or(&text).split(','))
            .map(|item| item.trim().trim_matches(['"', '\'']).parse::<Identifier>())
            .collect::<Result<_, _>>()
            .map(Users::By)
            .map_err(|error| error.to_string()),
    }
}

fn show_user(users: &Users) -> String {
    match users {
        Users::Auto => quoted("auto"),
        Users::By(named) => List::<Parsed<Identifier>>::show(named),
    }
}

fn format(given: Given<'_>) -> Result<LogFormat, String> {
    choose(
        given,
        &[("text", LogFormat::Text), ("json", LogFormat::Json)],
    )
}

fn level(given: Given<'_>) -> Result<LevelFilter, String> {
    let levels = [
        ("off", LevelFilter::OFF),
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("info", LevelFilter::INFO),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    choose(given, &levels)
}
