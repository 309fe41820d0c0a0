//! A TCP relay that stands for the slow link.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Cut,
    FlipBit,
}

struct State {
    target: SocketAddr,
    sockets: Vec<TcpStream>,
    up: Vec<u8>,
    down: usize,
    /// With the count of bytes down at which it strikes.
    fault: Option<(Fault, usize)>,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = State {
            target,
            sockets: Vec::new(),
            up: Vec::new(),
            down: 0,
            fault: None,
        };
        let (address, state) = (listener.local_addr().unwrap(), Arc::new(Mutex::new(state)));
        let shared = state.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(shared.lock().unwrap().target) else {
                    continue;
                };
                for (from, to, is_down) in [(&near, &far, false), (&far, &near, true)] {
                    let ([from, to], state) =
                        ([from, to].map(|it| it.try_clone().unwrap()), shared.clone());
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || carry(from, to, is_down, &state));
                }
                shared.lock().unwrap().sockets.push(near);
            }
        });
        Self { address, state }
    }

    pub fn redirect(&self, target: SocketAddr) {
        self.state.lock().unwrap().target = target;
    }

    pub fn cut(&self) {
        for socket in self.state.lock().unwrap().sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Has `fault` strike once, when `bytes` more have come down.
    pub fn after(&self, bytes: usize, fault: Fault) {
        let mut state = self.state.lock().unwrap();
        state.fault = Some((fault, state.down + bytes));
    }

    pub fn clear_fault(&self) {
        self.state.lock().unwrap().fault = None;
    }

    pub fn bytes_down(&self) -> usize {
        self.state.lock().unwrap().down
    }

    /// How often the proxy has sent `text`.
    pub fn times_sent(&self, text: &str) -> usize {
        memchr::memmem::find_iter(&self.state.lock().unwrap().up, text).count()
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, is_down: bool, state: &Mutex<State>) {
    let (mut buffer, mut is_cut) = ([0; 16 << 10], false);
    while !is_cut && let Ok(mut length @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        let down = state.down;
        match state
            .fault
            .take_if(|(_, at)| is_down && *at < down + length)
        {
            Some((Fault::Cut, at)) => (length, is_cut) = (at - down, true),
            Some((Fault::FlipBit, at)) => buffer[at - down] ^= 16,
            None => {}
        }
        match is_down {
            true => state.down += length,
            false => state.up.extend(&buffer[..length]),
        }
        drop(state);
        is_cut |= to.write_all(&buffer[..length]).is_err();
    }
    let _ = to.shutdown(Shutdown::Both);
}
