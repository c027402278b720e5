//! Each user's `~/.kube/config`, and what it needs in order to log in.

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::kubeconfig::{self, Cluster};
use crate::home::worker::Job;
use crate::home::{file, swap};
use crate::model::{Checked, Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::roster::{Grant, Kubernetes, Oidc, User, WebUrl};
use crate::services::transport::{ClientOptions, Web, text_at};
use crate::sys::process;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::KUBECONFIG, occasions: &[Occasion::PodHome] };

struct Kubeconfig<'a> {
    context: &'a Context,
    section: &'a Kubernetes,
    cluster: Result<Cluster, Problem>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let section = context.roster.kubernetes.as_ref()?;
    Some(Box::new(Kubeconfig { context, section, cluster: Cluster::read(section, context.trust()) }))
}

impl<'a> Subject<'a> for Kubeconfig<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        match &self.cluster {
            Err(problem) => plan.steps.fail(None, Topic::KUBECONFIG, problem.clone()),
            Ok(cluster) if cluster.is_guess => {
                let cause = "root's kubeconfig has several clusters, so its current context decides which one is meant";
                let remedy =
                    "set `kubernetes.server` to the address that it has for the right one, or take the others out";
                plan.steps.warn(None, Topic::KUBECONFIG, Problem::new(cause, remedy));
            }
            Ok(_) => {}
        }
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let member = home.member;
        if let Ok(cluster) = &self.cluster
            && let Some(found) =
                home.seen(Topic::KUBECONFIG, file::observe(home.dir, kubeconfig::PATH, member.account.uid))
            && let Some(record) = home.person.account_mut()
        {
            home.steps.add_jobs(kubeconfig::plan(member, cluster, &found, &mut record.files), Job::File);
        }
    }

    fn claim_home(&self, user: &User, wanted: &mut swap::Wanted) -> Result<(), Problem> {
        wanted.kubeconfig = Some(self.cluster.as_ref().map_err(Clone::clone)?.render(user));
        Ok(())
    }

    fn check(&self, _: &RunPlan<'a>, checks: &mut Checks) {
        let oidc = self.section.oidc_login();
        let needed = std::iter::once("kubectl").chain(oidc.map(|_| "kubectl-oidc_login"));
        let missing = listed(needed.filter(|program| !process::is_installed(program)));
        let problem = Problem::new(format!("not installed: {missing}"), "run `provision-users setup`");
        checks.record(None, Topic::KUBECONFIG, "kubelogin", Some(problem).filter(|_| !missing.is_empty()));
        if let Some(oidc) = oidc.filter(|_| self.context.distrust.is_none()) {
            checks.record(
                None,
                Topic::KUBECONFIG,
                "oidc-discovery",
                discover(oidc, self.context.client_options()).err(),
            );
        }
    }
}

/// Asks as kubelogin will, with the host's own CAs.
fn discover(oidc: &Oidc, options: ClientOptions<'_>) -> Result<(), Problem> {
    let issuer = oidc.issuer.to_string();
    let reply = Web::new("the OIDC issuer", &issuer, None, options)?.send(
        "GET",
        "/.well-known/openid-configuration",
        None,
        None,
    );
    let found = reply
        .map_err(|problem| {
            Problem::new(problem.cause, "check `oidc.issuer`, and that the host's own CA store trusts it")
        })?
        .json();
    match text_at(&found, "/issuer") {
        "" => Err(Problem::new(
            format!("{issuer} has no discovery document"),
            "copy the issuer from the provider's page in Authentik",
        )),
        named if named != issuer => Err(Problem::new(
            format!("the issuer calls itself {named}, not {issuer}"),
            "make `oidc.issuer` the same, to the last slash",
        )),
        _ if oidc.grant == Grant::DeviceCode => {
            try_device_code(oidc, text_at(&found, "/device_authorization_endpoint"), options)
        }
        _ => Ok(()),
    }
}

/// Authentik advertises the endpoint even without a flow behind it. The code that this makes is never used.
fn try_device_code(oidc: &Oidc, endpoint: &str, options: ClientOptions<'_>) -> Result<(), Problem> {
    let refuse = |cause: String| {
        Problem::new(
            cause,
            "give Authentik's brand a device-code flow and check `oidc.client_id`, or change `oidc.grant`",
        )
    };
    WebUrl::parse(endpoint).map_err(|_| refuse("the issuer has no device-code flow".into()))?;
    let options = ClientOptions { read_only: false, ..options };
    let form = [("client_id", &*oidc.client_id), ("scope", "openid")];
    let reply = Web::new("the OIDC issuer", endpoint, None, options)?.post_form(endpoint, &form)?;
    if reply.status == 429 {
        let remedy = "wait, or raise Authentik's `throttle.providers.oauth2.device`";
        return Err(Problem::new("the issuer is throttling this host's requests for device codes", remedy));
    }
    let made = reply.json();
    if text_at(&made, "/device_code").is_empty() {
        return Err(refuse(format!("the issuer answers {} when it is asked for a device code", reply.status)));
    }
    let page = WebUrl::parse(text_at(&made, "/verification_uri"))?.to_string();
    // Without a code, a flow that needs a signed-in user answers 404 too.
    let code: String = text_at(&made, "/user_code").chars().filter(char::is_ascii_alphanumeric).collect();
    if Web::new("the OIDC issuer", &page, None, options)?.send("GET", &format!("?code={code}"), None, None)?.status
        == 404
    {
        return Err(refuse(format!("{page}, where users enter their code, answers 404")));
    }
    Ok(())
}
