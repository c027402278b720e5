//! One line of `authorized_keys`.

use std::fmt;

use base64::Engine as _;

use super::{Checked, Problem, quoted};

const PLAIN: [&str; 2] = ["restrict", "cert-authority"];
const SWITCHES: [&str; 7] =
    ["agent-forwarding", "port-forwarding", "pty", "touch-required", "user-rc", "verify-required", "x11-forwarding"];
const WITH_VALUE: [&str; 8] =
    ["command", "environment", "expiry-time", "from", "permitlisten", "permitopen", "principals", "tunnel"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SshKey {
    line: String,
    kind: String,
    options: String,
}

/// A public key's blob starts with its own type, which tells a whole key from a cut or mistyped one.
fn type_of_blob(word: &str) -> Option<String> {
    let blob = base64::engine::general_purpose::STANDARD.decode(word).ok()?;
    let (mut fields, mut rest) = (Vec::new(), blob.as_slice());
    while let Some((length, tail)) = rest.split_first_chunk() {
        let (field, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        fields.push(field);
        rest = tail;
    }
    String::from_utf8(fields.first().filter(|_| rest.is_empty() && fields.len() > 1)?.to_vec()).ok()
}

impl Checked for SshKey {
    const PATTERN: &'static str = "\\sAAAA";

    fn parse(text: &str) -> Result<Self, Problem> {
        // A web page or a chat turns spaces into these.
        let line = text.replace(['\t', '\u{a0}'], " ");
        let words: Vec<&str> = line.split(' ').filter(|word| !word.is_empty()).collect();
        let mut blobs =
            words.iter().enumerate().filter_map(|(at, word)| Some((at.checked_sub(1)?, type_of_blob(word)?)));
        let first = blobs.next().filter(|(at, kind)| words.get(*at) == Some(&kind.as_str()));
        let Some((at, kind)) = first.filter(|_| !line.starts_with('#') && !line.contains(char::is_control)) else {
            let remedy = "paste the one line of the `.pub` file, such as `ssh-ed25519 AAAA… comment`";
            return Err(Problem::new(format!("{} is not a whole SSH public key", quoted(text)), remedy));
        };
        if blobs.next().is_some() {
            let remedy = "sshd would take the second for a comment; give each a `-` of its own";
            return Err(Problem::new(format!("{} is two keys run together", quoted(text)), remedy));
        }
        Ok(Self { options: words.get(..at).unwrap_or_default().join(" "), kind, line })
    }
}

impl SshKey {
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// sshd passes over a line with an option that it does not know, or a value without quotes.
    pub fn has_bad_options(&self) -> bool {
        let text = self.options.replace("\\\"", "").to_lowercase();
        let unquoted = text.split('"').step_by(2).collect::<Vec<_>>().join("\"");
        let is_known = |option: &str| match option.strip_suffix("=\"") {
            Some(name) => WITH_VALUE.contains(&name),
            None => PLAIN.contains(&option) || SWITCHES.contains(&option.strip_prefix("no-").unwrap_or(option)),
        };
        !unquoted.is_empty() && !unquoted.split(',').all(is_known)
    }
}

impl fmt::Display for SshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIGb2l8w0C0rYbq0n8cXo1m0B9t1YhJx3o7yq1o1m0B9t";

    #[test]
    fn only_one_whole_public_key_on_one_line_is_a_key() {
        assert_eq!(SshKey::parse(&KEY.replace(' ', "\u{a0}")).unwrap().to_string(), KEY);
        assert!(SshKey::parse(&format!("from=\"10.0.0.0/8\" {KEY} José's laptop")).is_ok());
        assert!(SshKey::parse(&KEY[..KEY.len() - 8]).is_err());
        assert!(SshKey::parse(&KEY.replace("ssh-ed25519", "ssh-rsa")).is_err());
        for between in ["\n", " ", "", " laptop ", " laptop"] {
            assert!(SshKey::parse(&format!("{KEY}{between}{KEY}")).is_err(), "{between:?}");
        }
    }

    #[test]
    fn options_are_bad_where_sshd_would_pass_over_the_line() {
        let is_bad = |options| SshKey::parse(&format!("{options} {KEY}")).unwrap().has_bad_options();
        assert_eq!(["", "no-pty,from=\"a,b\"", r#"command="echo \"a=b\" c""#].map(is_bad), [false; 3]);
        assert_eq!(["from=::1", "no-pty, restrict", "from=\"a\",command=ls", "git.example.com"].map(is_bad), [true; 4]);
    }
}
