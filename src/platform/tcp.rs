//! TCP options that only Linux has.

use std::net::IpAddr;

use tokio::net::{TcpSocket, TcpStream};

/// Keeps the kernel from queueing more than `bytes` for a peer that is not reading.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn limit_unsent(socket: &TcpStream, bytes: usize) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(bytes as u32);
}

/// For a socket that is to listen on, or connect to, `address`. Where the system's congestion control
/// is BBR, it spaces packets out with timers. That spares a network, but on loopback it only adds a
/// quarter to the cost of a large body. Reno is the one alternative that needs no privilege.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn spare_loopback_pacing(socket: &TcpSocket, address: IpAddr) {
    #[cfg(target_os = "linux")]
    if address.is_loopback() {
        let socket = socket2::SockRef::from(socket);
        if (socket.tcp_congestion()).is_ok_and(|name| name.starts_with(b"bbr")) {
            let _ = socket.set_tcp_congestion(b"reno");
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_loses_the_systems_congestion_control_and_only_if_that_paces() {
        let after = |address: &str| {
            let socket = TcpSocket::new_v4().unwrap();
            let name = || socket2::SockRef::from(&socket).tcp_congestion().unwrap();
            let before = name();
            spare_loopback_pacing(&socket, address.parse().unwrap());
            (before, name())
        };
        for elsewhere in ["0.0.0.0", "192.0.2.1"] {
            let (before, after) = after(elsewhere);
            assert_eq!(before, after);
        }
        match after("127.0.0.1") {
            (before, after) if before.starts_with(b"bbr") => assert!(after.starts_with(b"reno")),
            (before, after) => assert_eq!(before, after),
        }
    }
}
