//! Holds a backend at a chosen point until the test lets it go on.

use std::io::Write;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::Answer;

#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    /// One end for the test and one for its backend.
    pub fn pair() -> (Self, Self) {
        let gate = Self::default();
        (gate.clone(), gate)
    }

    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    /// The limit only ends the thread. It is longer than a client waits, so it passes no test.
    pub fn wait(&self) {
        let (open, limit) = (self.0.0.lock().unwrap(), Duration::from_secs(60));
        drop(self.0.1.wait_timeout_while(open, limit, |open| !*open));
    }

    /// Sends `before` at once and `after` when the gate opens, both as they are.
    pub fn between(&self, before: impl Into<Vec<u8>>, after: impl Into<Vec<u8>>) -> Answer {
        let (gate, before, after) = (self.clone(), before.into(), after.into());
        Answer::script(move |socket| {
            let _ = socket.write_all(&before);
            gate.wait();
            let _ = socket.write_all(&after);
        })
    }

    /// A 200 whose body stops after `sent` bytes until the gate opens.
    pub fn pausing(&self, fields: &[&str], body: &[u8], sent: usize) -> Answer {
        let lines: String = fields.iter().map(|line| format!("{line}\r\n")).collect();
        let length = body.len();
        let head = format!(
            "HTTP/1.1 200 OK\r\n{lines}Connection: close\r\nContent-Length: {length}\r\n\r\n"
        );
        self.between([head.as_bytes(), &body[..sent]].concat(), &body[sent..])
    }
}
