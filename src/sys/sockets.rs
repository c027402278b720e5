//! Who listens on which TCP port.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::fd::AsRawFd;

use anyhow::Context;
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket};

use crate::model::{Port, Problem, Remedy, Uid};

pub type Listeners = BTreeMap<Port, Uid>;

/// Reading /proc walks the kernel's whole table of connections, which takes longer than all the rest of a small run.
pub fn listeners() -> Result<Listeners, Problem> {
    from_netlink().map_or_else(from_proc, Ok)
}

/// Asks `sock_diag` for listening sockets alone. `None` on a kernel without it.
fn from_netlink() -> Option<Listeners> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const REQUEST_AND_DUMP: u16 = 0x301;
    const DONE: u16 = 3;
    const LISTENING: u32 = 1 << 10;
    const TCP: u8 = 6;
    fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
        bytes.get(offset..)?.first_chunk().copied()
    }
    let socket =
        socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkSockDiag).ok()?;
    let (mut listeners, mut buffer) = (Listeners::new(), vec![0; 1 << 16]);
    for family in [AddressFamily::Inet, AddressFamily::Inet6] {
        // struct nlmsghdr, then struct inet_diag_req_v2.
        let header =
            [&72_u32.to_ne_bytes()[..], &SOCK_DIAG_BY_FAMILY.to_ne_bytes(), &REQUEST_AND_DUMP.to_ne_bytes(), &[0; 8]];
        let request = [&header.concat()[..], &[family as u8, TCP, 0, 0], &LISTENING.to_ne_bytes(), &[0; 48]].concat();
        send(socket.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
        'dump: loop {
            let length = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty()).ok()?;
            let mut rest = buffer.get(..length)?;
            while let Some(size) = at(rest, 0).map(u32::from_ne_bytes) {
                // After its header, a reply is a struct inet_diag_msg, and the last one is an error number.
                match u16::from_ne_bytes(at(rest, 4)?) {
                    SOCK_DIAG_BY_FAMILY => listeners
                        .entry(Port(u16::from_be_bytes(at(rest, 20)?)))
                        .or_insert(Uid(u32::from_ne_bytes(at(rest, 80)?))),
                    DONE if at(rest, 16)? == [0; 4] => break 'dump,
                    _ => return None,
                };
                rest = rest.get((size.max(16) as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
    Some(listeners)
}

fn from_proc() -> Result<Listeners, Problem> {
    let mut listeners = Listeners::new();
    for (table, optional) in [("/proc/net/tcp", false), ("/proc/net/tcp6", true)] {
        let read = match File::open(table) {
            Err(error) if optional && error.kind() == io::ErrorKind::NotFound => Ok(()),
            opened => opened.and_then(|file| scan(BufReader::new(file), &mut listeners)),
        };
        read.with_context(|| format!("cannot tell which ports are in use: {table}"))
            .remedy("mount /proc, then run again")?;
    }
    Ok(listeners)
}

fn scan(table: impl BufRead, listeners: &mut Listeners) -> io::Result<()> {
    const LISTENING: &str = "0A";
    for line in table.lines() {
        if let [_, local, _, LISTENING, _, _, _, uid, ..] = line?.split_whitespace().collect::<Vec<_>>()[..]
            && let Some(port) = local.rsplit(':').next().and_then(|hex| u16::from_str_radix(hex, 16).ok())
            && let Ok(uid) = uid.parse()
        {
            listeners.entry(Port(port)).or_insert(Uid(uid));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_find_a_listener_and_its_owner() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, me) = (Port(listener.local_addr().unwrap().port()), Uid(nix::unistd::geteuid().as_raw()));
        assert_eq!([listeners(), from_proc()].map(|found| found.unwrap().get(&port).copied()), [Some(me); 2]);
    }
}
