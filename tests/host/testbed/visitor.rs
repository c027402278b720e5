//! Someone at the gateway, with curl for requests and a real client for sockets.

use std::net::TcpStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use tungstenite::client::IntoClientRequest;
use tungstenite::http::HeaderName;
use tungstenite::{Message, WebSocket};

use super::{Host, PATIENCE, user};

pub const ADDRESS: &str = "127.0.0.1:3780";
pub const ORIGIN: &str = "http://127.0.0.1:3780";
pub const SECRET: &str = "MARKER0proxy0secret0123456789";
pub const BEHIND_PROXY: &str = "gateway: {proxy: {header: X-authentik-username, secret_file: gateway-secret}}\n";
pub const AS_BROWSER: &str = "-H 'Accept: text/html'";

/// `ann` on port 3773 and `bob` on 3774, whose t3 is up, behind a gateway that takes both links and a proxy's word.
pub fn front_door(more: &str) -> Host {
    let host = Host::web();
    host.install("t3");
    host.write_secret("/etc/provision-users/gateway-secret", &format!("{SECRET}\n"));
    host.converge(&[&user("ann", ""), &user("bob", ""), more, BEHIND_PROXY].concat());
    (3773..3775).for_each(|port| drop(host.server(port)));
    host
}

pub struct Visitor<'h> {
    host: &'h Host,
    pub headers: Vec<(String, String)>,
    jar: String,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

impl Answer {
    #[track_caller]
    pub fn is(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{}\n{}", self.head, self.body);
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.body.contains(text) || self.head.contains(text), "no `{text}` in:\n{}\n{}", self.head, self.body);
        self
    }

    #[track_caller]
    pub fn hides(&self, text: &str) -> &Self {
        let all = format!("{}\n{}", self.head, self.body).to_lowercase();
        assert!(!all.contains(&text.to_lowercase()), "`{text}` shows in:\n{all}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}:\n{}\n{}", self.head, self.body))
    }
}

impl<'h> Visitor<'h> {
    pub fn stranger(host: &'h Host) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        Self { host, headers: Vec::new(), jar: format!("/root/jar{}", COUNT.fetch_add(1, Ordering::Relaxed)) }
    }

    pub fn by_proxy(host: &'h Host, login: &str) -> Self {
        Self::stranger(host).with("X-authentik-username", login).with("X-Workstation-Secret", SECRET)
    }

    #[track_caller]
    pub fn by_link(host: &'h Host, user: &str) -> Self {
        let visitor = Self::stranger(host);
        visitor.get(&link(host, user)).is(303);
        visitor
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// The value of a `Cookie` header with all that they have been given.
    pub fn cookies(&self) -> String {
        self.host.sh(&format!(r#"touch {0}; awk -F'\t' 'NF == 7 {{ printf "%s=%s; ", $6, $7 }}' {0}"#, self.jar))
    }

    /// `options` are curl's.
    #[track_caller]
    pub fn ask(&self, path: &str, options: &str) -> Answer {
        let headers: Vec<_> = self.headers.iter().map(|(name, value)| format!("-H '{name}: {value}'")).collect();
        let (headers, jar) = (headers.join(" "), &self.jar);
        let curl = format!(
            "curl -sSg --path-as-is -m 150 -D /dev/fd/2 -b {jar} -c {jar} {headers} {options} '{ORIGIN}{path}'"
        );
        let run = self.host.run(&curl);
        let head = run.exits(0).stderr.to_lowercase();
        let status = head.lines().rfind(|line| line.starts_with("http/")).unwrap().split(' ').nth(1).unwrap();
        Answer { status: status.parse().unwrap(), head, body: run.stdout }
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.ask(path, "")
    }

    #[track_caller]
    pub fn load(&self, path: &str) -> Answer {
        self.ask(path, AS_BROWSER)
    }

    /// Calls the API as the page's own script would.
    #[track_caller]
    pub fn call(&self, method: &str, route: &str, body: &str) -> Answer {
        let options = format!("-X {method} -H 'Origin: {ORIGIN}' --data-binary {}", shlex::try_quote(body).unwrap());
        self.ask(&format!("/_workstation/api/{route}"), &options)
    }

    /// Sends a form of the page, and gives the page that follows.
    #[track_caller]
    pub fn submit(&self, fields: &str) -> Answer {
        self.ask("/_workstation/", &format!("-L {AS_BROWSER} -H 'Origin: {ORIGIN}' -d '{fields}'"))
    }

    /// The error is the status of the refusal.
    pub fn connect(&self, path: &str, origin: Option<&str>) -> Result<Socket, u16> {
        let mut request = format!("ws://{ADDRESS}{path}").into_client_request().unwrap();
        let cookies = self.cookies();
        let own = self.headers.iter().map(|(name, value)| (&**name, &**value));
        let protocol = path.contains("terminal").then_some(("Sec-WebSocket-Protocol", "tty"));
        for (name, value) in own.chain([("Cookie", &*cookies)]).chain(origin.map(|it| ("Origin", it))).chain(protocol) {
            request.headers_mut().append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let stream = TcpStream::connect(ADDRESS).unwrap();
        stream.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
        match tungstenite::client(request, stream) {
            Ok((socket, _)) => Ok(Socket(socket)),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(reply))) => Err(reply.status().as_u16()),
            Err(error) => panic!("{error}"),
        }
    }

    /// The socket of their t3, which echoes.
    pub fn echo(&self) -> Socket {
        self.load("/").is(200);
        let mut socket = self.connect("/ws", Some(ORIGIN)).unwrap();
        assert!(socket.echoes());
        socket
    }

    pub fn terminal(&self) -> Socket {
        let mut socket = self.connect("/_workstation/terminal/ws", Some(ORIGIN)).unwrap();
        socket.0.send(Message::binary(r#"{"AuthToken": "", "columns": 200, "rows": 40}"#)).unwrap();
        socket.until("$");
        socket
    }
}

/// The path of a link that a user has asked for.
#[track_caller]
pub fn link(host: &Host, user: &str) -> String {
    host.sh_as(user, "provision-users open").strip_prefix(ORIGIN).unwrap().to_owned()
}

pub struct Socket(WebSocket<TcpStream>);

impl Socket {
    pub fn echoes(&mut self) -> bool {
        self.0.send(Message::text("x")).is_ok() && self.0.read().is_ok_and(|message| message == Message::text("x"))
    }

    /// What arrives until the patience is spent. ttyd's pings would keep a read's own timeout from ever passing.
    fn frames(&mut self) -> impl Iterator<Item = tungstenite::Result<Message>> {
        let start = Instant::now();
        std::iter::repeat_with(|| self.0.read()).take_while(move |_| start.elapsed() < PATIENCE)
    }

    /// Waits for the other side to end it.
    #[track_caller]
    pub fn ends(&mut self) {
        let error = self.frames().find_map(Result::err).expect("the socket stayed open");
        let waited = matches!(&error, tungstenite::Error::Io(error) if error.kind() == std::io::ErrorKind::WouldBlock);
        assert!(!waited, "the socket stayed open");
    }

    /// Types a line in a terminal.
    pub fn enter(&mut self, line: &str) -> &mut Self {
        self.0.send(Message::binary(format!("0{line}\r"))).unwrap();
        self
    }

    /// Types a line, and waits for its end. Each call has its own mark, since tmux shows a new socket the old screen.
    #[track_caller]
    pub fn complete(&mut self, line: &str) {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let mark = COUNT.fetch_add(1, Ordering::Relaxed);
        self.enter(&format!("{line}; echo ended$(({mark})).")).until(&format!("ended{mark}."));
    }

    #[track_caller]
    pub fn until(&mut self, text: &str) {
        let mut shown = String::new();
        for frame in self.frames() {
            let frame = frame.unwrap_or_else(|error| panic!("{error}, with no `{text}` in: {shown}")).into_data();
            shown += &String::from_utf8_lossy(frame.strip_prefix(b"0").unwrap_or_default());
            if shown.contains(text) {
                return;
            }
        }
        panic!("waited in vain for `{text}` in: {shown}");
    }
}
