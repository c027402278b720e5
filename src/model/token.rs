use std::fmt::Write as _;

use super::{Problem, Secret};

/// 256 random bits, in hexadecimal.
pub fn random_token() -> Result<Secret, Problem> {
    let mut bytes = [0; 32];
    openssl::rand::rand_bytes(&mut bytes)
        .map_err(|error| Problem::new(format!("there are no random numbers: {error}"), "try again"))?;
    let mut text = String::new();
    for byte in bytes {
        let _ = write!(text, "{byte:02x}");
    }
    Ok(Secret::new(text))
}
