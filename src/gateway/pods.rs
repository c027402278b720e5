//! The way to someone's pod: a port forward through the API server, so the cluster needs no ingress.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::Context;
use http::{Request, StatusCode};
use k8s_openapi::api::core::v1;
use kube::api::{DeleteParams, Preconditions};

use crate::model::{Mark, Port, Problem, UserName};
use crate::services::kubernetes::pods::condition::Condition;
use crate::services::kubernetes::pods::door::Door;
use crate::services::kubernetes::pods::{Pod, pod_name};
use crate::web::forward::{self, Failure, Sender};
use crate::web::reply::{Offer, Refusal};

const PATIENCE: Duration = Duration::from_secs(15);
const ASK: &str = "ask an admin to run `provision-users status`";

/// The client, for as long as root's file stays the same.
#[derive(Default)]
pub struct Pods(RefCell<Option<(Door, kube::Client)>>);

struct Reached {
    api: kube::Api<v1::Pod>,
    pod: Option<Pod>,
}

async fn within_patience<T>(work: impl Future<Output = anyhow::Result<T>>) -> Result<T, Refusal> {
    let ended = tokio::time::timeout(PATIENCE, work).await.context("it does not answer").and_then(|done| done);
    ended.map_err(|error| {
        tracing::warn!("cannot use the cluster: {error:#}");
        let cause = format!("the gateway cannot use the cluster: {}", error.root_cause());
        let remedy = format!("your files are safe. If it lasts, {ASK}");
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "Your pod is out of reach", cause, remedy)
    })
}

fn not_running(condition: &Condition) -> Refusal {
    let (title, remedy, offer) = match condition {
        Condition::Unschedulable(_) => ("Your pod waits for room", format!("if it lasts, {ASK}"), Offer::Patience),
        Condition::Stuck(_) => ("Your pod cannot start", ASK.to_owned(), Offer::Patience),
        Condition::Crashing(_) => {
            ("Your pod keeps exiting", "it is started again shortly".to_owned(), Offer::RestartPod)
        }
        Condition::Absent => ("Your pod is not running", format!("if it lasts, {ASK}"), Offer::Patience),
        Condition::Stranded => ("Your pod is out of reach", format!("your files are safe; {ASK}"), Offer::Patience),
        Condition::Ending => {
            ("Your pod is stopping", "after a restart, this page opens the next one".to_owned(), Offer::Patience)
        }
        _ => ("Your pod is starting", "this page opens it as soon as it is up".to_owned(), Offer::Patience),
    };
    let problem = Problem::new(format!("your pod {}", condition.describe()), remedy);
    Refusal::of(StatusCode::SERVICE_UNAVAILABLE, title, problem).offering(offer)
}

impl Pods {
    fn client(&self) -> anyhow::Result<(Door, kube::Client)> {
        let door = Door::load().map_err(|problem| anyhow::anyhow!(problem.cause))?.context("it has no token yet")?;
        let mut known = self.0.borrow_mut();
        match known.as_ref().filter(|(old, _)| *old == door) {
            Some(same) => Ok(same.clone()),
            None => Ok(known.insert((door.clone(), door.client()?)).clone()),
        }
    }

    /// A pod of their name without their mark is someone else's, and counts as none.
    async fn find(&self, user: &UserName, mark: &Mark) -> anyhow::Result<Reached> {
        let (door, client) = self.client()?;
        let path = format!("/api/v1/namespaces/{}/pods/{}", door.namespace, pod_name(user));
        let pod = match client.request::<Pod>(Request::get(path).body(Vec::new())?).await {
            Err(kube::Error::Api(status)) if status.code == 404 => None,
            found => Some(found?).filter(|pod| pod.has_mark(mark)),
        };
        Ok(Reached { api: kube::Api::namespaced(client, &door.namespace), pod })
    }

    pub async fn connect(&self, user: &UserName, mark: &Mark, port: Port) -> Result<Sender, Failure> {
        let forward = async {
            let Reached { api, pod } = within_patience(self.find(user, mark)).await?;
            match Condition::of(pod.as_ref()) {
                Condition::Running => {}
                other => return Err(not_running(&other)),
            }
            within_patience(async {
                api.portforward(&pod_name(user), &[port.0]).await?.take_stream(port.0).context("it gave no stream")
            })
            .await
        };
        forward::handshake(forward.await.map_err(|refusal| Failure::Pod(Box::new(refusal)))?).await
    }

    /// Their StatefulSet makes the next one, from the roster as it is now.
    pub async fn restart(&self, user: &UserName, mark: &Mark) -> Result<(), Refusal> {
        within_patience(async {
            let Reached { api, pod: Some(pod) } = self.find(user, mark).await? else { return Ok(()) };
            let preconditions = Some(Preconditions { uid: Some(pod.metadata.uid), resource_version: None });
            api.delete(&pod.metadata.name, &DeleteParams { preconditions, ..DeleteParams::default() }).await?;
            Ok(())
        })
        .await
    }
}
