//! A loopback port that stays one test's own, also while nothing listens on it.
//!
//! Tests run side by side, so a port that was only found free could be taken before its server starts
//! or starts again, and a server that is gone could seem to answer. Only Linux lets a bound socket
//! share its port with a listener; on other systems the port is just found free.
#![allow(dead_code, reason = "each test program uses a part of it")]

use std::net::{Shutdown, SocketAddr, TcpListener};

use socket2::{Domain, SockRef, Socket, Type};

pub struct Port {
    pub address: SocketAddr,
    /// Bound and not listening: connections are refused, and the system gives the port to no other.
    _holder: Option<Socket>,
}

impl Port {
    pub fn reserve() -> Self {
        let holder = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        holder.set_reuse_address(true).unwrap();
        let any = SocketAddr::from(([127, 0, 0, 1], 0));
        holder.bind(&any.into()).unwrap();
        Self {
            address: holder.local_addr().unwrap().as_socket().unwrap(),
            _holder: cfg!(target_os = "linux").then_some(holder),
        }
    }

    pub fn listen(&self) -> TcpListener {
        TcpListener::bind(self.address).unwrap()
    }

    /// Keeps the port until the test program ends, and returns its number.
    pub fn keep(self) -> u16 {
        Box::leak(Box::new(self)).address.port()
    }
}

/// Ends the listening at once. Dropping alone would not: a process that another test is starting
/// holds a copy of every descriptor until its program runs.
pub fn stop_listening(listener: TcpListener) {
    let _ = SockRef::from(&listener).shutdown(Shutdown::Both);
}
