//! How a clone proves who the user is, and who the server is.

use std::path::Path;

use base64::Engine as _;
use git2::cert::Cert;
use git2::{CertificateCheckStatus, Cred, CredentialType, Error, ErrorClass, ErrorCode};

use crate::model::Secret;
use crate::roster::GitUrl;
use crate::sys::process;

/// Offers each of the user's keys, or their credential helper, once. libgit2 would ask for ever.
pub fn credentials(
    home: &Path,
    remote: &GitUrl,
) -> impl FnMut(&str, Option<&str>, CredentialType) -> Result<Cred, Error> {
    let mut keys = ["id_ed25519", "id_ecdsa", "id_rsa"].map(|name| home.join(".ssh").join(name)).into_iter();
    let (mut helper_asked, origin) = (false, remote.web_origin());
    let mut token = origin.as_ref().and_then(|_| delivered_token(home));
    move |url, username, allowed| {
        let refused =
            || Error::new(ErrorCode::Auth, ErrorClass::Callback, "the server accepts no login that the user has");
        if allowed.contains(CredentialType::USERNAME) {
            Cred::username("git")
        } else if allowed.contains(CredentialType::SSH_KEY) {
            Cred::ssh_key(username.unwrap_or("git"), None, &keys.find(|key| key.is_file()).ok_or_else(refused)?, None)
        } else if let Some(token) =
            token.take().filter(|_| url::Url::parse(url).ok().map(|url| url.origin().ascii_serialization()) == origin)
        {
            Cred::userpass_plaintext("x-access-token", token.expose())
        } else if std::mem::replace(&mut helper_asked, true) {
            Err(refused())
        } else {
            Cred::credential_helper(&git2::Config::open_default()?, url, username).map_err(|_| refused())
        }
    }
}

/// libgit2 does not match a helper's address the way git does, so ours is asked directly.
fn delivered_token(home: &Path) -> Option<Secret> {
    let output =
        Secret::new(process::run(process::command("git-credential-workstation").arg("get").env("HOME", home)).ok()?);
    output.expose().lines().find_map(|line| line.strip_prefix("password=")).map(Secret::new)
}

/// libgit2 reads only `~/.ssh/known_hosts`, which a new account lacks. This accepts the machine-wide file's keys too.
pub fn host_key_check(url: &GitUrl) -> impl FnMut(&Cert<'_>, &str) -> Result<CertificateCheckStatus, Error> {
    let port = url::Url::parse(url.as_str()).ok().and_then(|url| url.port()).filter(|port| *port != 22);
    move |certificate, host| {
        let known = certificate.as_hostkey().and_then(|key| key.hostkey()).is_some_and(|key| {
            let key = base64::engine::general_purpose::STANDARD.encode(key);
            let name = port.map_or_else(|| host.to_owned(), |port| format!("[{host}]:{port}"));
            let found =
                process::run(process::command("ssh-keygen").args(["-f", "/etc/ssh/ssh_known_hosts", "-F", &name]));
            let found = found.unwrap_or_default();
            let lines: Vec<&str> =
                found.lines().filter(|line| line.split_whitespace().any(|word| word == key)).collect();
            // A line that starts with `@` revokes the key, or names a CA.
            !lines.is_empty() && lines.iter().all(|line| !line.starts_with('@'))
        });
        Ok(if known { CertificateCheckStatus::CertificateOk } else { CertificateCheckStatus::CertificatePassthrough })
    }
}
