//! How a pod stands, in words for its user and for admins.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ContainerStatus;

use super::client::END_PATIENCE;
use super::found::Pod;
use super::spec::{SEED, WORKSTATION};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Running,
    /// With what it is doing.
    Starting(&'static str),
    /// Each of these three has the cluster's reason.
    Unschedulable(String),
    Stuck(String),
    Crashing(String),
    Ending,
    /// It should have ended long ago. Only its node can say that it has.
    Stranded,
    Absent,
}

/// Why one container does not run, if that will not pass by itself.
fn trouble(container: &ContainerStatus) -> Option<Condition> {
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    match waiting.reason.as_deref()? {
        "ContainerCreating" | "PodInitializing" => None,
        "CrashLoopBackOff" => {
            let ended = container.last_state.as_ref().and_then(|state| state.terminated.as_ref());
            if let Some(message) = ended.and_then(|ended| ended.message.as_ref()).filter(|_| container.name == SEED) {
                return Some(Condition::Stuck(said(Some(message))));
            }
            Some(Condition::Crashing(match ended.map(|ended| (ended.reason.as_deref(), ended.exit_code)) {
                Some((Some("OOMKilled"), _)) => "it ran out of memory".to_owned(),
                Some((_, code)) => format!("`{}` ended with code {code}", container.name),
                None => format!("`{}` ended", container.name),
            }))
        }
        reason => Some(Condition::Stuck(format!("{reason}: {}", said(waiting.message.as_ref())))),
    }
}

fn said(message: Option<&String>) -> String {
    let words = message.map_or("no reason is given", String::as_str).split_whitespace();
    let text: Vec<char> = words.collect::<Vec<_>>().join(" ").chars().collect();
    // The kubelet puts the cause last.
    match text.first_chunk::<120>().zip(text.last_chunk::<180>()).filter(|_| text.len() > 300) {
        Some((start, end)) => format!("{} … {}", String::from_iter(start), String::from_iter(end)),
        None => String::from_iter(text),
    }
}

impl Condition {
    pub fn of(pod: Option<&Pod>) -> Self {
        let Some(Pod { metadata, status }) = pod else { return Self::Absent };
        if let Some(due) = metadata.deletion_timestamp {
            let is_overdue =
                Timestamp::now().duration_since(due).try_into().is_ok_and(|late: Duration| late > END_PATIENCE);
            return if is_overdue { Self::Stranded } else { Self::Ending };
        }
        let failed = |kind: &str| status.conditions.iter().flatten().find(|it| it.type_ == kind && it.status != "True");
        let containers = || status.container_statuses.iter().flatten();
        if matches!(status.phase.as_deref(), Some("Failed" | "Succeeded")) {
            return Self::Crashing(said(status.message.as_ref()));
        }
        if containers().any(|container| container.name == WORKSTATION && container.ready) {
            return Self::Running;
        }
        if let Some(unscheduled) = failed("PodScheduled") {
            return Self::Unschedulable(said(unscheduled.message.as_ref()));
        }
        if let Some(trouble) = status.init_container_statuses.iter().flatten().chain(containers()).find_map(trouble) {
            return trouble;
        }
        Self::Starting(match status.phase.as_deref() {
            Some("Running") => "its home is being prepared",
            _ if containers().next().is_none() => "it waits for a node, and for its volume",
            _ => "its node is fetching the image, and attaching the volume",
        })
    }

    pub fn word(&self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Starting(_) => "starting",
            Self::Unschedulable(_) => "unschedulable",
            Self::Stuck(_) | Self::Stranded => "stuck",
            Self::Crashing(_) => "keeps exiting",
            Self::Ending => "stopping",
            Self::Absent => "stopped",
        }
    }

    /// What follows "the pod".
    pub fn describe(&self) -> String {
        match self {
            Self::Running => "is running".to_owned(),
            Self::Starting(doing) => format!("is starting: {doing}"),
            Self::Unschedulable(why) => format!("cannot be scheduled: {why}"),
            Self::Stuck(why) => format!("cannot start: {why}"),
            Self::Crashing(why) => format!("keeps exiting: {why}"),
            Self::Ending => "is stopping".to_owned(),
            Self::Stranded => "does not end; its node may be out of reach".to_owned(),
            Self::Absent => "has not been made, or has been stopped".to_owned(),
        }
    }

    pub fn is_trouble(&self) -> bool {
        matches!(self, Self::Unschedulable(_) | Self::Stuck(_) | Self::Crashing(_) | Self::Stranded)
    }
}

impl Pod {
    /// Nothing of its user's has ever run in it.
    pub fn is_unstarted(&self) -> bool {
        let has_run = |container: &ContainerStatus| container.container_id.is_some() || container.restart_count > 0;
        self.metadata.deletion_timestamp.is_none()
            && self.status.phase.as_deref() == Some("Pending")
            && !self.status.container_statuses.iter().flatten().any(|it| it.name == WORKSTATION && has_run(it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_that_should_have_ended_long_ago_is_trouble() {
        let deleted = |at: Timestamp| {
            let pod = serde_json::from_value(serde_json::json!({"metadata": {"deletionTimestamp": at}})).unwrap();
            Condition::of(Some(&pod))
        };
        assert!(!deleted(Timestamp::now() + Duration::from_secs(10)).is_trouble());
        assert!(!deleted(Timestamp::now()).is_trouble());
        assert!(deleted(Timestamp::now() - Duration::from_mins(5)).is_trouble());
    }
}
