//! Text files as editors save them.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::files;
use crate::model::{Problem, Remedy};

/// Reads a file that an admin wrote. See [`decode`].
pub fn read(path: &Path) -> Result<String, Problem> {
    match files::read(path, files::LIMIT).remedy(files::READ_REMEDY)? {
        Some(found) => Ok(decode(&found.content)),
        None => Err(missing(path)),
    }
}

pub fn missing(path: &Path) -> Problem {
    Problem::new(format!("{} does not exist", path.display()), "create it, or correct the path")
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
/// A byte of another code page becomes U+FFFD: harmless in a comment, and for the caller to refuse in a value.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked: &'static Encoding = match bytes {
        [0, 1..=127, ..] => UTF_16BE,
        [1..=127, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, _, _) = unmarked.decode(bytes);
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() }
}

/// Only the certificates, since a CA's file sometimes holds its private key too.
pub fn certificates(pem: &str) -> Result<String, Problem> {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----\n";
    let bodies = pem
        .split(BEGIN)
        .skip(1)
        .filter_map(|rest| rest.split_once("-----"))
        .filter(|(_, end)| end.starts_with("END CERTIFICATE"));
    let certificates: String = bodies.flat_map(|(body, _)| [BEGIN, body, END]).collect();
    if certificates.is_empty() {
        return Err(Problem::new("the CA holds no certificate", "give the CA in PEM form"));
    }
    Ok(certificates)
}

/// Text as one word of a shell command, in which nothing is expanded.
pub fn shell_word(text: &str) -> String {
    shlex::try_quote(&text.replace('\0', "")).map(Into::into).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_encodings_and_line_ends_give_the_same_text() {
        let utf16 = |text: &str, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect::<Vec<_>>();
        for saved in [
            "\u{feff}a: é\r\nb\r\n".as_bytes().to_vec(),
            utf16("\u{feff}a: é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a: é\nb\n", u16::to_be_bytes),
            utf16("a: é\rb\r", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&saved), "a: é\nb\n");
        }
    }
}
