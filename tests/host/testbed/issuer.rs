//! An OIDC issuer on loopback, which signs a token for any address.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sign::Signer;
use serde_json::json;

use super::tls::Tls;
use super::web::{self, Web};

pub struct Issuer {
    pub url: String,
    pub tls: Tls,
    pub has_device_flow: Arc<AtomicBool>,
    key: PKey<Private>,
    _web: Web,
}

fn sign(key: &PKey<Private>, issuer: &str, audience: &str, email: &str) -> String {
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({"iss": issuer, "aud": audience, "sub": email, "email": email, "email_verified": true, "iat": now, "exp": now + 3600});
    let signed = [json!({"alg": "RS256", "kid": "1"}), claims].map(|part| BASE64.encode(part.to_string())).join(".");
    let signature = Signer::new(MessageDigest::sha256(), key).unwrap().sign_oneshot_to_vec(signed.as_bytes()).unwrap();
    format!("{signed}.{}", BASE64.encode(signature))
}

impl Issuer {
    pub fn start() -> Self {
        let (tls, rsa) = (Tls::also_for(&["api.example.com"]), Rsa::generate(2048).unwrap());
        let (n, e) = (BASE64.encode(rsa.n().to_vec()), BASE64.encode(rsa.e().to_vec()));
        let key = PKey::from_rsa(rsa).unwrap();
        let (signing, has_device_flow) = (key.clone(), Arc::new(AtomicBool::new(false)));
        let has_flow = has_device_flow.clone();
        let web = Web::start(Some(&tls), move |request| {
            let issuer = format!("https://{}/", request.header("Host"));
            match request.path().split('/').collect::<Vec<_>>()[1..] {
                [".well-known", "openid-configuration"] => {
                    let (keys, device) = (format!("{issuer}keys"), format!("{issuer}device/"));
                    web::json(
                        200,
                        &json!({"issuer": issuer, "jwks_uri": keys, "device_authorization_endpoint": device}),
                    )
                }
                // Authentik's providers/oauth2/views/authorize.py takes only a registered address.
                ["authorize"] => {
                    (if request.target.ends_with("=http://localhost:8000") { 200 } else { 400 }, Vec::new())
                }
                // Its device_backchannel.py gives a code even where device_init.py has no flow to show.
                ["device", ""] if request.body.contains("client_id=k8s") => web::json(
                    200,
                    &json!({"device_code": "a", "user_code": "1", "verification_uri": format!("{issuer}device")}),
                ),
                ["device"] if has_flow.load(Ordering::Relaxed) => (200, Vec::new()),
                ["keys"] => web::json(
                    200,
                    &json!({"keys": [{"kty": "RSA", "alg": "RS256", "use": "sig", "kid": "1", "n": n, "e": e}]}),
                ),
                ["token", audience, email] => (200, sign(&signing, &issuer, audience, email).into()),
                _ => (404, Vec::new()),
            }
        });
        Self { url: format!("{}/", web.url), tls, has_device_flow, key, _web: web }
    }

    pub fn token(&self, audience: &str, email: &str) -> String {
        sign(&self.key, &self.url, audience, email)
    }

    pub fn public_key(&self) -> String {
        String::from_utf8(self.key.public_key_to_pem().unwrap()).unwrap()
    }

    pub fn private_key(&self) -> Vec<u8> {
        self.key.private_key_to_pem_pkcs8().unwrap()
    }
}
