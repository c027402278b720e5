//! Work on a home that another process of this program does as its owner: on this host, or in a pod.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Tenant;
use super::frames::{self, Reader};
use super::parcel::Fingerprint;
use super::standing::Report;
use crate::model::{Account, Problem, Remedy};
use crate::sys::process;

const MAX_ANSWER_BYTES: u64 = 1 << 20;
const REMEDY: &str = "nothing was deleted; check the cluster, and that the image is of this release, then run again";

/// It goes on a command line, so it holds no secret.
#[derive(Debug, Serialize, Deserialize)]
pub struct Errand {
    pub account: Account,
    pub task: Task,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Task {
    /// Makes sure that the volume's storage holds nobody else's home.
    Claim(Tenant),
    Fingerprint,
    /// A parcel comes before the answer.
    Pack,
    /// A parcel follows.
    Unpack(Fingerprint),
    Report,
}

/// The standard input and output of the other process.
pub trait Channel: Read + Write {}

type Opener<'a> = Box<dyn Fn(&[String]) -> Result<Box<dyn Channel + 'a>, Problem> + 'a>;

pub struct Courier<'a> {
    account: Account,
    /// Starts this program with these arguments.
    open: Opener<'a>,
}

struct Local(Child);

impl Read for Local {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.stdout.as_mut().map_or(Ok(0), |pipe| pipe.read(into))
    }
}

impl Write for Local {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.stdin.as_mut().map_or(Ok(0), |pipe| pipe.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Channel for Local {}

impl Drop for Local {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl<'a> Courier<'a> {
    pub fn new(account: Account, open: Opener<'a>) -> Self {
        Self { account, open }
    }

    /// It starts in `folder`, so the user needs no way there of their own.
    pub fn on_host(account: &Account, folder: &'a Path) -> Self {
        let open = move |arguments: &[String]| {
            let mut command = process::command(process::SELF);
            let child =
                command.args(arguments).current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let child = child.with_context(|| format!("cannot work in {}", folder.display()));
            Ok(Box::new(Local(child.remedy("mend that, then run again")?)) as Box<dyn Channel>)
        };
        Self::new(account.clone(), Box::new(open))
    }

    fn begin(&self, task: Task) -> Result<Box<dyn Channel + 'a>, Problem> {
        let errand = serde_json::json!(Errand { account: self.account.clone(), task });
        (self.open)(&[super::COMMAND.into(), "errand".into(), errand.to_string()])
    }

    fn answer<T: DeserializeOwned>(&self, channel: &mut dyn Read) -> Result<T, Problem> {
        let answer = serde_json::from_reader(Reader::new(channel).take(MAX_ANSWER_BYTES));
        answer
            .with_context(|| format!("the work in the home of {} gave no answer", self.account.name))
            .remedy(REMEDY)?
    }

    pub fn claim(&self, tenant: Tenant) -> Result<(), Problem> {
        self.answer(&mut self.begin(Task::Claim(tenant))?)
    }

    pub fn fingerprint(&self) -> Result<Fingerprint, Problem> {
        self.answer(&mut self.begin(Task::Fingerprint)?)
    }

    pub fn report(&self) -> Result<Report, Problem> {
        self.answer(&mut self.begin(Task::Report)?)
    }

    pub fn pack(&self, take: impl FnOnce(&mut dyn Read) -> Result<(), Problem>) -> Result<(), Problem> {
        let mut channel = self.begin(Task::Pack)?;
        let mut parcel = Reader::new(&mut channel);
        let taken = take(&mut parcel).and_then(|()| parcel.drain().context("cannot read the home").remedy(REMEDY));
        // If the parcel was cut short, the reason is in the answer.
        if parcel.has_ended { self.answer::<()>(&mut channel).and(taken) } else { taken }
    }

    pub fn unpack(&self, parcel: &mut dyn Read, expected: &Fingerprint) -> Result<(), Problem> {
        let mut channel = self.begin(Task::Unpack(expected.clone()))?;
        let sent = frames::send(&mut channel, |to| io::copy(parcel, to)).and_then(|copied| copied);
        sent.with_context(|| format!("cannot send the home of {}", self.account.name)).remedy(REMEDY)?;
        self.answer(&mut channel)
    }
}

/// The other process's side: what it is sent, what it sends, and its answer.
pub mod serving {
    use super::{Problem, Read, Reader, Serialize, Write, frames, io};

    /// All of it is read even after a failure, since the sender listens only then.
    pub fn receive<T>(take: impl FnOnce(&mut dyn Read) -> T) -> io::Result<T> {
        let mut input = io::stdin().lock();
        let mut parcel = Reader::new(&mut input);
        let taken = take(&mut parcel);
        parcel.drain().map(|()| taken)
    }

    pub fn send<T>(fill: impl FnOnce(&mut dyn Write) -> T) -> io::Result<T> {
        frames::send(&mut io::stdout().lock(), fill)
    }

    pub fn answer(result: &Result<impl Serialize, Problem>) -> io::Result<()> {
        Ok(send(|to| serde_json::to_writer(to, result))??)
    }
}
