//! AES-256-GCM, with a fresh random nonce for each use.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::model::{Digest, Problem, Remedy};

const NONCE: usize = 12;
const TAG: usize = 16;
const REMEDY: &str = "check that OpenSSL works on this host";

#[derive(Clone)]
pub struct Key(Zeroizing<[u8; 32]>);

pub fn random<const N: usize>() -> Result<[u8; N], Problem> {
    let mut bytes = [0; N];
    openssl::rand::rand_bytes(&mut bytes).map(|()| bytes).map_err(anyhow::Error::from).remedy(REMEDY)
}

impl Key {
    pub fn generate() -> Result<Self, Problem> {
        random().map(|bytes| Self(bytes.into()))
    }

    /// scrypt, at 128 MB.
    pub fn derive(passphrase: &str, salt: &[u8]) -> Result<Self, Problem> {
        let mut key = Zeroizing::new([0; 32]);
        openssl::pkcs5::scrypt(passphrase.as_bytes(), salt, 1 << 17, 8, 1, 160 << 20, &mut *key)
            .map_err(anyhow::Error::from)
            .remedy(REMEDY)?;
        Ok(Self(key))
    }

    pub fn parse(line: &str) -> Option<Self> {
        Some(Self(Zeroizing::new(Zeroizing::new(STANDARD.decode(line).ok()?).as_slice().try_into().ok()?)))
    }

    pub fn line(&self) -> Zeroizing<String> {
        (STANDARD.encode(*self.0) + "\n").into()
    }

    /// Names the key without giving it away.
    pub fn id(&self) -> String {
        Digest::of(*self.0).short().to_owned()
    }

    /// The nonce, the ciphertext and the tag, in base64. It opens only with the same `context`.
    pub fn seal(&self, context: &str, value: &impl Serialize) -> Result<String, Problem> {
        let (nonce, mut tag) = (random::<NONCE>()?, [0; TAG]);
        let mut seal = || {
            let clear = Zeroizing::new(serde_json::to_vec(value)?);
            anyhow::Ok(encrypt_aead(
                Cipher::aes_256_gcm(),
                &*self.0,
                Some(&nonce),
                context.as_bytes(),
                &clear,
                &mut tag,
            )?)
        };
        let ciphertext = seal().remedy(REMEDY)?;
        Ok(STANDARD.encode([&nonce[..], &ciphertext, &tag].concat()))
    }

    pub fn open<T: DeserializeOwned>(&self, context: &str, sealed: &str) -> Option<T> {
        let sealed = STANDARD.decode(sealed).ok()?;
        let (nonce, rest) = sealed.split_first_chunk::<NONCE>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG>()?;
        let clear = Zeroizing::new(
            decrypt_aead(Cipher::aes_256_gcm(), &*self.0, Some(nonce), context.as_bytes(), ciphertext, tag).ok()?,
        );
        serde_json::from_slice(&clear).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_with_its_key_and_its_context_and_never_seals_the_same_twice() {
        let (key, other) = (Key::generate().unwrap(), Key::generate().unwrap());
        let sealed = key.seal("a", &"text").unwrap();

        assert_eq!(Key::parse(key.line().trim()).unwrap().open::<String>("a", &sealed).unwrap(), "text");
        assert_eq!(
            [key.open::<String>("b", &sealed), other.open("a", &sealed), key.open("a", "AAAA")],
            [None, None, None]
        );
        assert_ne!(key.seal("a", &"text").unwrap(), sealed);
    }
}
