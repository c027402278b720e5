use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::testbed::eventually;
use crate::testbed::visitor::{ADDRESS, ORIGIN, SECRET, Visitor, front_door, link};

fn send(bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(ADDRESS).unwrap();
    stream.set_read_timeout(Some(Duration::from_mins(2))).unwrap();
    let _ = stream.write_all(bytes);
    stream
}

fn status_line(stream: &mut TcpStream) -> String {
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    String::from_utf8_lossy(&start).into()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn large_slow_and_broken_requests_are_refused_while_uploads_and_downloads_stream() {
    let host = front_door("credentials: {}\n");
    let mut slow = send(b"GET / HTTP/1.1\r\nHost: x\r\n");
    let ann = Visitor::by_proxy(&host, "ann.login");
    let padded = |size| format!("GET /healthz HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(size));
    assert_eq!(status_line(&mut send(padded(60_000).as_bytes())), "HTTP/1.1 200");
    assert_eq!(status_line(&mut send(padded(70_000).as_bytes())), "HTTP/1.1 431");
    for broken in ["\u{16}\u{3}\u{1} x\r\n\r\n", "GET / HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n"] {
        assert_eq!(status_line(&mut send(broken.as_bytes())), "HTTP/1.1 400");
    }
    host.sh("head -c 300K /dev/zero >/srv/long; truncate -s 200M /home/ann/large");
    ann.call("PUT", "variables/X", "@/srv/long").is(413).says("256 KB");

    assert_eq!(ann.ask("/upload", "-T /home/ann/large").json()["received"], 200 << 20);
    host.sh("systemctl stop t3-serve@ann; systemd-run --uid ann python3 -m http.server -b 127.0.0.1 -d /home/ann 3773");
    host.until("curl -sI http://127.0.0.1:3773/");
    assert_eq!(ann.ask("/large", "--limit-rate 100M -o /dev/null -w '%{size_download}'").body, "209715200");
    let peak = "awk '/VmHWM/ { print $2 }' /proc/$(systemctl show -P MainPID provision-users-gateway)/status";
    assert!(host.sh(peak).parse::<u32>().unwrap() < 60_000);

    slow.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_persons_connections_and_a_strangers_guesses_lock_nobody_else_out() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let most = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let host = front_door("");
    let request = format!(
        "GET /_workstation HTTP/1.1\r\nX-authentik-username: ann.login\r\nX-Workstation-Secret: {SECRET}\r\n\r\n"
    );
    let mut open: Vec<TcpStream> = (0..1024).map(|_| send(request.as_bytes())).collect();
    assert!(open.iter_mut().all(|stream| status_line(stream) == "HTTP/1.1 303"));
    let ann = Visitor::by_proxy(&host, "ann.login");
    ann.get("/x").is(429).says("close some tabs");
    Visitor::by_proxy(&host, "bob.login").get("/x").is(200);
    drop(open);
    eventually("there is room again", || ann.get("/x").status == 200);

    let guesses = host.sh(&format!("curl -s -o /dev/null -w '%{{http_code}} ' '{ORIGIN}/_workstation/open/[1-22]'"));
    assert_eq!(guesses, "401 ".repeat(20) + "429 429");
    Visitor::stranger(&host).get(&link(&host, "bob")).is(303);
}
