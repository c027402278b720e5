//! Who listens on which TCP port.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, bail};
use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, InetResponseHeader, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage, TCP_ESTABLISHED, TCP_SYN_RECV};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use procfs::ProcError;
use procfs::net::TcpState;

use crate::model::{Port, Problem, Remedy, Uid};

pub type Listeners = BTreeMap<Port, Uid>;

/// Of several on one port, the one that a connection to 127.0.0.1 would reach.
fn by_port(mut sockets: Vec<(SocketAddr, Uid)>) -> Listeners {
    let precedence =
        |address: IpAddr| (address.to_canonical() == Ipv4Addr::LOCALHOST, address.is_unspecified(), address.is_ipv4());
    sockets.sort_by_key(|(address, _)| precedence(address.ip()));
    let mut listeners = Listeners::new();
    listeners.extend(sockets.into_iter().map(|(address, uid)| (Port(address.port()), uid)));
    listeners
}

/// Reading /proc walks the kernel's whole table of connections, which takes longer than all the rest of a small run.
pub fn listeners() -> Result<Listeners, Problem> {
    from_netlink().or_else(|error| {
        tracing::debug!("sock_diag does not answer, so /proc is read: {error:#}");
        from_proc().context("cannot tell which ports are in use").remedy("mount /proc, then run again")
    })
}

/// Asks `sock_diag` for listening sockets alone. Not every kernel has it.
fn from_netlink() -> anyhow::Result<Listeners> {
    let socket = Socket::new(NETLINK_SOCK_DIAG)?;
    let mut listeners = Vec::new();
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        socket.send(&request(family, socket_id, NLM_F_DUMP), 0)?;
        receive(&socket, &mut listeners)?;
    }
    Ok(by_port(listeners))
}

/// The account at the far end of our connection from the port `client` to the port `server`, both on 127.0.0.1.
/// To ask who listens is not enough: that may have changed since the connection was made.
pub fn server_of(server: Port, client: Port) -> Option<Uid> {
    let ask = || {
        let socket = Socket::new(NETLINK_SOCK_DIAG)?;
        // No connection comes from port 0, so this finds the listener.
        let listener = look_up(&socket, server, Port(0))?;
        anyhow::Ok(match look_up(&socket, server, client)? {
            Some(accepted) if accepted.inode != 0 => Some(Uid(accepted.uid)),
            // It still waits in a queue, so that queue's listener was there a moment ago.
            Some(waiting) if [TCP_ESTABLISHED, TCP_SYN_RECV].contains(&waiting.state) => {
                listener.map(|found| Uid(found.uid))
            }
            _ => None,
        })
    };
    ask().unwrap_or_else(|_| from_proc().ok()?.get(&server).copied())
}

fn look_up(socket: &Socket, local: Port, remote: Port) -> anyhow::Result<Option<InetResponseHeader>> {
    let loopback = Ipv4Addr::LOCALHOST.into();
    let socket_id = SocketId {
        source_port: local.0,
        destination_port: remote.0,
        source_address: loopback,
        destination_address: loopback,
        interface_id: 0,
        cookie: [0xff; 8],
    };
    socket.send(&request(AF_INET, socket_id, 0), 0)?;
    let mut datagram = Vec::with_capacity(4096);
    socket.recv(&mut datagram, 0)?;
    match NetlinkMessage::<SockDiagMessage>::deserialize(&datagram)?.payload {
        NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(reply)) => Ok(Some(reply.header)),
        // A kernel that lacks the module gives the same error as one that finds no socket.
        _ if from_netlink().is_ok() => Ok(None),
        other => bail!("the kernel answered {other:?}"),
    }
}

fn request(family: u8, socket_id: SocketId, flags: u16) -> Vec<u8> {
    let mut header = NetlinkHeader::default();
    header.flags = NLM_F_REQUEST | flags;
    let (extensions, states) = (ExtensionFlags::empty(), StateFlags::LISTEN);
    let request = InetRequest { family, protocol: IPPROTO_TCP, extensions, states, socket_id };
    let mut message = NetlinkMessage::new(header, SockDiagMessage::InetRequest(request).into());
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

fn receive(socket: &Socket, listeners: &mut Vec<(SocketAddr, Uid)>) -> anyhow::Result<()> {
    // The kernel puts at most 32 KB of a dump into one datagram.
    let mut datagram = Vec::with_capacity(1 << 16);
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        let mut rest = datagram.as_slice();
        while !rest.is_empty() {
            let message = NetlinkMessage::<SockDiagMessage>::deserialize(rest)?;
            match message.payload {
                NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(reply)) => {
                    let SocketId { source_address, source_port, .. } = reply.header.socket_id;
                    listeners.push(((source_address, source_port).into(), Uid(reply.header.uid)));
                }
                NetlinkPayload::Done(done) if done.code == 0 => return Ok(()),
                other => bail!("the kernel answered {other:?}"),
            }
            rest = rest.get((message.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

fn from_proc() -> Result<Listeners, ProcError> {
    let mut sockets = procfs::net::tcp()?;
    match procfs::net::tcp6() {
        // The kernel has no IPv6.
        Err(ProcError::NotFound(_)) => {}
        more => sockets.extend(more?),
    }
    let listening = sockets.iter().filter(|socket| socket.state == TcpState::Listen);
    Ok(by_port(listening.map(|socket| (socket.local_address, Uid(socket.uid))).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_far_end_is_known_before_and_after_it_accepts_and_not_once_it_is_gone() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let ask = || server_of(Port(client.peer_addr().unwrap().port()), Port(client.local_addr().unwrap().port()));
        let me = Some(Uid(nix::unistd::geteuid().as_raw()));
        assert_eq!(ask(), me);
        let accepted = listener.accept().unwrap();
        drop(listener);
        assert_eq!(ask(), me);
        drop(accepted);
        assert_eq!(ask(), None);
    }

    #[test]
    fn a_listener_on_another_address_does_not_hide_the_one_on_loopback() {
        for [one, two] in [["127.0.0.1:80", "127.0.0.2:80"], ["127.0.0.1:80", "[::]:80"], ["0.0.0.0:80", "[::1]:80"]] {
            let (reached, other) = ((one.parse().unwrap(), Uid(1)), (two.parse().unwrap(), Uid(2)));
            assert_eq!(by_port(vec![reached, other])[&Port(80)], Uid(1));
            assert_eq!(by_port(vec![other, reached])[&Port(80)], Uid(1));
        }
    }

    #[test]
    fn both_ways_find_each_of_many_listeners_and_its_owner() {
        let sockets: Vec<_> = (0..400).map(|_| std::net::TcpListener::bind("127.0.0.1:0").unwrap()).collect();
        let me = Uid(nix::unistd::geteuid().as_raw());
        for found in [listeners().unwrap(), from_proc().unwrap()] {
            for socket in &sockets {
                assert_eq!(found.get(&Port(socket.local_addr().unwrap().port())), Some(&me));
            }
        }
    }
}
