//! Small web servers on the test's loopback, which remember every request.

use std::sync::{Arc, Mutex};

use super::isolate;
use super::tls::Tls;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }
}

pub type Reply = (u16, Vec<u8>);

pub fn json(status: u16, body: &serde_json::Value) -> Reply {
    (status, body.to_string().into_bytes())
}

pub struct Web {
    pub url: String,
    server: Arc<tiny_http::Server>,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Web {
    pub fn start(tls: Option<&Tls>, answer: impl Fn(&Request) -> Reply + Send + 'static) -> Self {
        Self::start_on("127.0.0.1:0", tls, answer)
    }

    pub fn start_on(address: &str, tls: Option<&Tls>, answer: impl Fn(&Request) -> Reply + Send + 'static) -> Self {
        isolate();
        let server = match tls {
            Some(tls) => {
                let (certificate, private_key) = (tls.read("server.pem").into(), tls.read("server.key").into());
                tiny_http::Server::https(address, tiny_http::SslConfig { certificate, private_key })
            }
            None => tiny_http::Server::http(address),
        };
        let (server, requests) = (Arc::new(server.unwrap()), Arc::new(Mutex::new(Vec::new())));
        let url = format!("http{}://{}", if tls.is_some() { "s" } else { "" }, server.server_addr());
        let web = Self { url, server: server.clone(), requests: requests.clone() };
        std::thread::spawn(move || {
            for mut incoming in server.incoming_requests() {
                let mut body = Vec::new();
                // The body of a request for a WebSocket never ends.
                if !incoming.headers().iter().any(|header| header.field.equiv("Upgrade")) {
                    let _ = incoming.as_reader().read_to_end(&mut body);
                }
                let request = Request {
                    method: incoming.method().to_string(),
                    target: incoming.url().to_owned(),
                    headers: incoming
                        .headers()
                        .iter()
                        .map(|header| (header.field.to_string(), header.value.to_string()))
                        .collect(),
                    body: String::from_utf8_lossy(&body).into_owned(),
                };
                let (status, body) = answer(&request);
                requests.lock().unwrap().push(request);
                let mut response = tiny_http::Response::from_data(body).with_status_code(status);
                for header in ["Content-Type: application/json", "Connection: close"] {
                    response.add_header(header.parse::<tiny_http::Header>().unwrap());
                }
                let _ = incoming.respond(response);
            }
        });
        web
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        self.server.unblock();
    }
}
