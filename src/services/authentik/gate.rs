//! Whether the application admits only the group's own members.
//!
//! Its settings are read, since `check_access` answers about the token's own user unless that is a superuser.

use serde::Deserialize;
use serde_json::Value;

use super::{Authentik, escaped};
use crate::model::{Identifier, Problem};
use crate::services::transport::text_at;

const POLICY: &str = "workstation-members-only";
const REMEDY: &str = "import manifests/authentik-blueprint.yaml again, with the roster's group and application";

#[derive(Deserialize)]
struct Application {
    pk: String,
    policy_engine_mode: String,
    provider: Option<u64>,
    provider_obj: Option<Value>,
}

#[derive(Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "the fields are Authentik's")]
struct Binding {
    policy: Option<String>,
    policy_obj: Option<Value>,
    enabled: bool,
    negate: bool,
    /// What a policy that fails to run counts as.
    failure_result: bool,
    #[serde(default)]
    dry_run: bool,
}

/// As the blueprint has it. `ak_is_group_member`, and a binding of the group itself, count child groups too.
fn expression(group: &str) -> String {
    format!(
        "from authentik.core.models import Group; return Group.objects.filter(name=\"{group}\", users__pk=request.user.pk or 0).exists()"
    )
}

impl Authentik {
    /// Fails if others can pass. Gives a warning if members may not.
    pub fn check_gate(&self, slug: &Identifier) -> Result<Option<Problem>, Problem> {
        let open = |why: &str| Err(Problem::new(format!("Authentik's application `{slug}` {why}"), REMEDY));
        let application: Application = self.get(&format!("core/applications/{}/", escaped(slug)))?;
        let mut bindings: Vec<Binding> = self.list("policies/bindings", &[("target", &application.pk)])?;
        bindings.retain(|binding| binding.enabled && !binding.dry_run);
        let is_ours = |binding: &&Binding| binding.policy_obj.as_ref().is_some_and(|it| text_at(it, "/name") == POLICY);
        let Some((gate, policy)) = bindings.iter().find(is_ours).and_then(|it| Some((it, it.policy.as_ref()?))) else {
            return open(&format!("is not guarded by the policy {POLICY}"));
        };
        if gate.negate || gate.failure_result {
            return open(&format!("negates {POLICY}, or admits everyone when that fails"));
        }
        if application.policy_engine_mode != "all" && bindings.len() > 1 {
            return open("admits whoever passes any one of its bindings");
        }
        let found: Value = self.get(&format!("policies/expression/{}/", escaped(policy)))?;
        if text_at(&found, "/expression").trim() != expression(&self.group) {
            return open(&format!("has a {POLICY} that may admit others than the direct members of `{}`", self.group));
        }
        let is_proxy =
            application.provider_obj.is_some_and(|it| text_at(&it, "/component") == "ak-provider-proxy-form");
        if let Some(provider) = application.provider.filter(|_| is_proxy)
            && text_at(&self.get(&format!("providers/proxy/{provider}/"))?, "/mode") == "forward_domain"
        {
            let cause = format!("`{slug}` uses forward auth at domain level, which cannot restrict one application");
            return Err(Problem::new(cause, "set its provider's mode to forward auth for a single application"));
        }
        Ok((bindings.len() > 1).then(|| {
            let cause = format!("members must also pass each other binding of Authentik's application `{slug}`");
            Problem::new(cause, "remove any that was meant as another way in")
        }))
    }
}
