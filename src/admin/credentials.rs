//! The two files through which commands find a daemon, with its token and its admin address; and
//! the tickets that sign a browser in.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use ring::rand::{SecureRandom, SystemRandom};
use subtle::ConstantTimeEq;

use crate::clock::Timestamp;
use crate::platform;

const TOKEN_FILE: &str = "admin.token";
const ADDRESS_FILE: &str = "admin.address";
const TOKEN_BYTES: usize = 16;
const TICKET_LIFETIME: Duration = Duration::from_secs(120);
const MAX_TICKETS: usize = 16;

/// Whoever can read the data directory can read the token, and so administer the daemon.
pub struct Token(String);

impl Token {
    pub fn read(data_dir: &Path) -> io::Result<Self> {
        let path = data_dir.join(TOKEN_FILE);
        let text = fs::read_to_string(&path).map_err(|error| {
            io::Error::new(error.kind(), format!("{}: {error}", path.display()))
        })?;
        let text = text.trim();
        if text.len() < 2 * TOKEN_BYTES || !text.bytes().all(|b| b.is_ascii_alphanumeric()) {
            let problem = format!("{} is damaged; a restart replaces it", path.display());
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        Ok(Self(text.to_owned()))
    }

    /// Keeps the token of an earlier run, so that a bookmarked dashboard still opens.
    pub(super) fn read_or_make(data_dir: &Path) -> io::Result<Self> {
        Self::read(data_dir).or_else(|_| Self::random())
    }

    pub(super) fn save(&self, data_dir: &Path, address: SocketAddr) -> io::Result<()> {
        platform::write_atomically(
            &data_dir.join(TOKEN_FILE),
            format!("{}\n", self.0).as_bytes(),
        )?;
        platform::write_atomically(
            &data_dir.join(ADDRESS_FILE),
            format!("{address}\n").as_bytes(),
        )
    }

    fn random() -> io::Result<Self> {
        let mut bytes = [0; TOKEN_BYTES];
        (SystemRandom::new().fill(&mut bytes))
            .map_err(|_| io::Error::other("the system gives no random numbers"))?;
        Ok(Self(format!("{:032x}", u128::from_le_bytes(bytes))))
    }

    pub(super) fn is(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Secrets that can each be exchanged for the token once, for a short time. A browser is started
/// with a ticket and not with the token, since every user of the machine can read its arguments.
#[derive(Default)]
pub(super) struct Tickets(VecDeque<(Token, Timestamp)>);

impl Tickets {
    pub fn issue(&mut self, now: Timestamp) -> io::Result<String> {
        let ticket = Token::random()?;
        let text = ticket.0.clone();
        self.0.truncate(MAX_TICKETS - 1);
        self.0.push_front((ticket, now + TICKET_LIFETIME));
        Ok(text)
    }

    /// Whether `offered` was a valid ticket. It no longer is.
    pub fn redeem(&mut self, offered: &str, now: Timestamp) -> bool {
        (self.0.iter().position(|(ticket, _)| ticket.is(offered)))
            .and_then(|at| self.0.remove(at))
            .is_some_and(|(_, expires)| now < expires)
    }
}

/// Where the last daemon on this directory listened.
pub fn last_address(data_dir: &Path) -> Option<SocketAddr> {
    let text = fs::read_to_string(data_dir.join(ADDRESS_FILE)).ok()?;
    text.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_outlives_a_restart_unless_it_is_damaged() {
        let dir = tempfile::tempdir().unwrap();
        let start = || {
            let token = Token::read_or_make(dir.path()).unwrap();
            token.save(dir.path(), ([127, 0, 0, 1], 9).into()).unwrap();
            token
        };
        let first = start();
        assert!(start().is(first.as_str()));
        assert_eq!(last_address(dir.path()).unwrap().port(), 9);

        fs::write(dir.path().join(TOKEN_FILE), "").unwrap();
        let second = start();
        assert!(!second.is("") && !second.is(first.as_str()));
        assert!(second.is(Token::read(dir.path()).unwrap().as_str()));
    }
}
