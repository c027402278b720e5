//! Work inside a pod, through the API server.

use std::io::{self, Read, Write};
use std::pin::Pin;
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::core::v1;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Status;
use kube::api::{AttachParams, AttachedProcess};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::client::{PAUSE, PODS, Workstations, explained};
use super::condition::Condition;
use super::found::{Pod, Volume};
use super::names::{mover_name, object_name, pod_name};
use super::spec::{self, Purpose};
use crate::model::{Account, Problem, Remedy, UserName};
use crate::pod::Tenant;
use crate::pod::courier::{Channel, Courier};
use crate::report::text::printable;
use crate::services::transport::Connection;

const BUFFER_BYTES: usize = 1 << 20;
/// A mover says nothing while it reads a whole home.
const MOVER_SILENCE: Duration = Duration::from_hours(2);
/// Enough to fetch the image.
const START_PATIENCE: Duration = Duration::from_mins(10);
/// A new volume, or a cluster that grows on demand, makes a pod unschedulable for a while.
const TROUBLE_PATIENCE: Duration = Duration::from_mins(2);

const QUIET_WAIT: Duration = Duration::from_secs(10);

struct Remote<'a> {
    connection: &'a Connection,
    patience: Duration,
    input: Pin<Box<dyn AsyncWrite>>,
    output: Pin<Box<dyn AsyncRead>>,
    /// Resolves once the process has ended. A write would not notice that, and wait for ever.
    end: Option<Pin<Box<dyn Future<Output = Option<Status>>>>>,
    _process: AttachedProcess,
}

impl Read for Remote<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.connection.pump(self.patience, self.output.read(into))
    }
}

impl Write for Remote<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.end.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        let written = self.connection.pump(self.patience, async {
            tokio::select! {
                written = self.input.write(bytes) => written,
                _ = end => Err(io::ErrorKind::BrokenPipe.into()),
            }
        });
        written.inspect_err(|_| self.end = None)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.connection.pump(self.patience, self.input.flush())
    }
}

impl Channel for Remote<'_> {}

impl<'a> Workstations<'a> {
    fn courier(self, name: &UserName, pod: String, patience: Duration) -> Courier<'a> {
        let (connection, namespace) = (self.cluster.connection(), &self.section.namespace);
        let open = move |arguments: &[String]| {
            connection.permit("POST", &format!("{}/exec", self.path(PODS, &pod)))?;
            let api = kube::Api::<v1::Pod>::namespaced(self.cluster.client.clone(), namespace);
            let options = AttachParams::default().container(spec::WORKSTATION).stdin(true).stderr(false);
            let options = options.max_stdin_buf_size(BUFFER_BYTES).max_stdout_buf_size(BUFFER_BYTES);
            let words = std::iter::once(crate::pod::PROGRAM.to_owned()).chain(arguments.iter().cloned());
            let start = || {
                let started =
                    async { api.exec(&pod, words.collect::<Vec<_>>(), &options).await.map_err(io::Error::other) };
                let mut process = connection.pump(patience.min(Duration::from_mins(1)), started)?;
                let (input, output) = process.stdin().zip(process.stdout()).context("it has no input and output")?;
                anyhow::Ok(Remote {
                    connection,
                    patience,
                    input: Box::pin(input),
                    output: Box::pin(output),
                    end: process.take_status().map(|end| Box::pin(end) as Pin<Box<dyn Future<Output = _>>>),
                    _process: process,
                })
            };
            let remedy = "check manifests/rbac/pods.yaml, and that the API server reaches the pod's node";
            Ok(Box::new(start().with_context(|| format!("cannot enter {pod}")).remedy(remedy)?) as Box<dyn Channel>)
        };
        Courier::new(Account::in_pod(name), Box::new(open))
    }

    /// In the pod where they work.
    pub fn visit(self, name: &UserName) -> Courier<'a> {
        self.courier(name, pod_name(name), Duration::from_secs(20))
    }

    /// Does some work on a volume that no other pod has.
    pub fn with_mover<T>(
        self,
        name: &UserName,
        purpose: Purpose,
        work: impl FnOnce(&Courier<'a>) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let done = self.summon_mover(name, purpose).and_then(|mover| work(&mover));
        let dismissed = self.dismiss_mover(name);
        done.and_then(|done| dismissed.map(|()| done))
    }

    /// Starts a new one, since an earlier command that was killed may have left work going on in the old.
    pub fn summon_mover(self, name: &UserName, purpose: Purpose) -> Result<Courier<'a>, Problem> {
        let mover = mover_name(name);
        self.dismiss_mover(name)?;
        explained(self.cluster.post(&self.path(PODS, ""), &spec::mover(self.section, name, purpose)))?;
        self.await_mover(&mover)?;
        let courier = self.courier(name, mover, MOVER_SILENCE);
        if purpose.needs_volume() {
            let gone = || Problem::new(format!("their volume {} is gone", object_name(name)), "bring it back");
            let Volume { mark, owner, .. } = self.volume(name)?.ok_or_else(gone)?;
            courier.claim(Tenant { mark, login: owner.login })?;
        }
        Ok(courier)
    }

    fn await_mover(self, mover: &str) -> Result<(), Problem> {
        let (start, mut said) = (Instant::now(), None);
        loop {
            let condition = Condition::of(explained(self.cluster.get::<Pod>(&self.path(PODS, mover)))?.as_ref());
            let patience = match condition {
                Condition::Running => return Ok(()),
                Condition::Starting(_) => START_PATIENCE,
                Condition::Unschedulable(_) | Condition::Stuck(_) => TROUBLE_PATIENCE,
                Condition::Crashing(_) | Condition::Ending | Condition::Stranded | Condition::Absent => Duration::ZERO,
            };
            if start.elapsed() >= patience {
                let cause = format!("{mover}, the pod that handles their volume, {}", condition.describe());
                return Err(Problem::new(cause, "nothing was deleted; mend that, then run again"));
            }
            if start.elapsed() > QUIET_WAIT && said.replace(condition.word()) != Some(condition.word()) {
                tracing::warn!("waiting for {mover}, which {}", printable(&condition.describe()));
            }
            std::thread::sleep(PAUSE);
        }
    }
}
