//! The life of the provisioner's own token.

use serde::Deserialize;

use super::Vault;
use crate::model::Problem;

const WARNING_SECONDS: u64 = 14 * 24 * 3600;

/// Times are in seconds.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Lease {
    ttl: u64,
    creation_ttl: u64,
    explicit_max_ttl: u64,
    renewable: bool,
    period: u64,
}

impl Lease {
    fn is_periodic(&self) -> bool {
        self.renewable && self.period > 0
    }

    pub fn is_due(&self) -> bool {
        // Vault may cap the period, and a renewal would then never be enough.
        self.is_periodic() && self.explicit_max_ttl == 0 && self.ttl < self.period.min(self.creation_ttl) / 2
    }

    /// An agent that keeps the file fresh does so before three quarters have passed.
    pub fn warning(&self) -> Option<Problem> {
        let is_near = self.ttl > 0 && self.ttl < WARNING_SECONDS.min(self.creation_ttl / 4) && !self.is_due();
        is_near.then(|| {
            let cause =
                format!("the Vault token expires in {} hours, and is not of a kind that we renew", self.ttl / 3600);
            Problem::new(cause, "replace it with a periodic one: see runbooks/services.md")
        })
    }
}

impl Vault {
    /// `None` if the token may not ask, as without the `default` policy.
    pub fn lease(&self) -> Result<Option<Lease>, Problem> {
        let path = "auth/token/lookup-self";
        let reply = self.request(self.token.as_ref(), "GET", path, None)?;
        if reply.status == 403 {
            return Ok(None);
        }
        let data = self.settle(path, &reply)?.and_then(|mut found| Some(found.get_mut("data")?.take()));
        serde_json::from_value(data.unwrap_or_default()).map(Some).map_err(|_| self.connection().garbled())
    }

    pub fn renew(&self) -> Result<(), Problem> {
        self.call("POST", "auth/token/renew-self", None).map(drop)
    }
}

/// The token of a login would otherwise stay valid for as long as its role allows.
impl Drop for Vault {
    fn drop(&mut self) {
        if self.has_logged_in {
            self.connection().begin_writing();
            if let Err(problem) = self.call("POST", "auth/token/revoke-self", None) {
                tracing::debug!("the token of the AppRole's login was not revoked: {}", problem.cause);
            }
        }
    }
}
