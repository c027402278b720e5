//! A private CA, and a certificate from it for 127.0.0.1.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

pub struct Tls(TempDir);

impl Tls {
    pub fn new() -> Self {
        Self::also_for(&[])
    }

    /// With a certificate that is also good for these host names.
    pub fn also_for(names: &[&str]) -> Self {
        let names: Vec<String> = names.iter().map(|name| format!(",DNS:{name}")).collect();
        let folder = tempfile::tempdir().unwrap();
        let script = "key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
            openssl req -x509 $key -subj /CN=testbed-ca -keyout ca.key -out ca.pem
            openssl req -x509 $key -subj /CN=127.0.0.1 -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=IP:127.0.0.1$1 -addext basicConstraints=CA:FALSE";
        let made =
            Command::new("sh").args(["-ec", script, "sh", &names.concat()]).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        Self(folder)
    }

    /// `ca.pem`, `server.pem` or `server.key`; any other name is free for the test.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Adds the CA to a host's own store.
    pub fn trust_on(&self, host: &super::Host) {
        host.feed("cat >>/etc/ssl/certs/ca-certificates.crt", self.read("ca.pem").as_bytes()).exits(0);
    }
}
