//! Who listens on which TCP port.

use std::collections::BTreeMap;

use anyhow::{Context, bail};
use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use procfs::ProcError;
use procfs::net::TcpState;

use crate::model::{Port, Problem, Remedy, Uid};

pub type Listeners = BTreeMap<Port, Uid>;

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
    let mut listeners = Listeners::new();
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        socket.send(&request(family, socket_id), 0)?;
        receive(&socket, &mut listeners)?;
    }
    Ok(listeners)
}

fn request(family: u8, socket_id: SocketId) -> Vec<u8> {
    let mut header = NetlinkHeader::default();
    header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    let (extensions, states) = (ExtensionFlags::empty(), StateFlags::LISTEN);
    let request = InetRequest { family, protocol: IPPROTO_TCP, extensions, states, socket_id };
    let mut message = NetlinkMessage::new(header, SockDiagMessage::InetRequest(request).into());
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

fn receive(socket: &Socket, listeners: &mut Listeners) -> anyhow::Result<()> {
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
                    listeners.entry(Port(reply.header.socket_id.source_port)).or_insert(Uid(reply.header.uid));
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
    let mut listeners = Listeners::new();
    for socket in sockets.iter().filter(|socket| socket.state == TcpState::Listen) {
        listeners.entry(Port(socket.local_address.port())).or_insert(Uid(socket.uid));
    }
    Ok(listeners)
}

#[cfg(test)]
mod tests {
    use super::*;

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
