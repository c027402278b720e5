//! Sticky ports, each in `/etc/SERVICE/USER.env`. What that file says wins, then the ledger, then the dispatcher's map.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::owned::{self, Write};
use crate::ledger::{Ledger, Origin, RouteTable};
use crate::model::{Change, Observed, Plan, Port, Ports, Problem, ServiceName, Topic, UserName};
use crate::roster::{Member, PortRange, Service};
use crate::sys::files::{self, StoredFile};
use crate::sys::sockets::Listeners;

type Services = BTreeMap<ServiceName, Service>;

#[derive(Debug)]
pub struct Observation(BTreeMap<ServiceName, Result<BTreeMap<String, EnvFile>, Problem>>);

#[derive(Debug)]
struct EnvFile {
    found: Observed<StoredFile>,
    port: Observed<Port>,
}

pub fn env_path(service: &str, user: &str) -> String {
    format!("/etc/{service}/{user}.env")
}

pub fn observe(services: &Services) -> Observation {
    let folder = |name: &ServiceName, service: &Service| {
        let file = |user: &str| {
            let path = env_path(name, user);
            let found = files::observe(&path);
            let port = found
                .known()
                .and_then(|found| found.map_or(Ok(None), |found| port_in(&found.text(), service.variable(name))));
            (user.to_owned(), EnvFile { port: port.map_err(|problem| problem.at(path)).into(), found })
        };
        Ok(files::list(format!("/etc/{name}"))?.iter().filter_map(|name| name.strip_suffix(".env")).map(file).collect())
    };
    let with_ports = services.iter().filter(|(_, service)| service.ports.is_some());
    Observation(with_ports.map(|(name, service)| (name.clone(), folder(name, service))).collect())
}

/// As systemd reads it: the last assignment counts, and quotes are dropped.
pub fn port_in(text: &str, variable: &str) -> Result<Option<Port>, Problem> {
    let assignment = text.lines().filter_map(|line| line.split_once('=')).rfind(|(name, _)| name.trim() == variable);
    let Some(value) =
        assignment.map(|(_, value)| value.trim().trim_matches(['"', '\''])).filter(|value| !value.is_empty())
    else {
        return Ok(None);
    };
    let port = value.parse().ok().filter(|port| *port != 0).map(|port| Some(Port(port)));
    port.ok_or_else(|| Problem::new(format!("{variable} is not a port number"), "correct that line, or delete it"))
}

/// Who has which port now, and which ports may never be given out.
struct Claims {
    holders: HashMap<Port, BTreeSet<String>>,
    taken: BTreeSet<Port>,
    /// Why there may be a claim that could not be seen.
    doubt: Option<Problem>,
}

impl Claims {
    fn gather(
        observation: &Observation,
        ledger: &Ledger,
        routed: &HashMap<&str, Port>,
        listeners: &Result<Listeners, Problem>,
    ) -> Self {
        let mut claims =
            Self { holders: HashMap::new(), taken: BTreeSet::from([Port::DISPATCHER]), doubt: listeners.clone().err() };
        let mut current: HashMap<(&str, &str), Port> =
            routed.iter().map(|(user, port)| (("t3-serve", *user), *port)).collect();
        for (user, person) in &ledger.people {
            current.extend(person.ports().iter().map(|(service, port)| ((&**service, &**user), *port)));
        }
        claims
            .taken
            .extend(routed.values().copied().chain(ledger.everyone().flat_map(|(_, person)| person.all_ports())));
        claims.taken.extend(listeners.iter().flat_map(Listeners::keys));
        for (service, files) in &observation.0 {
            for (user, file) in files.iter().flatten() {
                match &file.port {
                    Observed::Present(port) => drop(current.insert((service, user), *port)),
                    Observed::Unknown(problem)
                        if matches!(file.found, Observed::Unknown(_)) && !current.contains_key(&(service, user)) =>
                    {
                        claims.doubt = Some(problem.clone());
                    }
                    _ => {}
                }
            }
        }
        for ((service, user), port) in current {
            claims.taken.insert(port);
            claims.holders.entry(port).or_default().insert(env_path(service, user));
        }
        claims
    }

    /// The port that a user has already, unless it is or was someone else's.
    fn port_of(
        &self,
        (service, user): (&ServiceName, &UserName),
        file: Option<&EnvFile>,
        routed: Option<Port>,
        ledger: &Ledger,
    ) -> Result<Option<Port>, Problem> {
        let written = file.map_or(Ok(None), |file| file.port.known())?.copied();
        let recorded = ledger.port(service, user);
        let Some(port) = written.or(recorded).or(routed).filter(|port| recorded != Some(*port)) else {
            return Ok(recorded);
        };
        let (path, remedy) =
            (env_path(service, user), "delete the port's line from the file of whoever should get a new one");
        // A route to a shared port would lead one person to another's server.
        if let Some(rival) = self.holders.get(&port).into_iter().flatten().find(|file| **file != path) {
            return Err(Problem::new(format!("port {port} is claimed by both {path} and {rival}"), remedy));
        }
        // A file that outlived its account must not hand that port to a new one.
        let is_new = ledger.account(user).is_some_and(|record| record.origin == Origin::Unfinished);
        let is_own = ledger.people.get(user).is_some_and(|person| person.former().ports.contains(&port));
        match ledger.everyone().find(|(_, person)| is_new && !is_own && person.former().ports.contains(&port)) {
            Some((former, _)) => Err(Problem::new(format!("{path} names port {port}, which {former} had"), remedy)),
            None => Ok(Some(port)),
        }
    }

    fn new_port(&self, service: &ServiceName, free: &mut impl Iterator<Item = Port>) -> Result<Port, Problem> {
        if let Some(doubt) = &self.doubt {
            return Err(doubt.clone());
        }
        free.next().ok_or_else(|| {
            Problem::new(format!("no port of {service} is left"), format!("widen `services.{service}.ports`"))
        })
    }
}

#[derive(Debug)]
pub enum Action {
    Write(Write),
    /// The file of an account that was renamed.
    Move {
        from: String,
        to: String,
    },
}

pub fn apply(action: &Action, ledger: &mut Ledger) -> Result<(), Problem> {
    match action {
        Action::Write(write) => owned::apply(write, ledger),
        Action::Move { from, to } => files::rename(from.as_ref(), to.as_ref()),
    }
}

/// Also gives the port of each member who has one that can be relied on.
pub fn plan(
    services: &Services,
    members: &[Member<'_>],
    observation: &Observation,
    (table, listeners): (&RouteTable, &Result<Listeners, Problem>),
    ledger: &mut Ledger,
) -> (Plan<Action>, Ports) {
    let routed = table.ports();
    let claims = Claims::gather(observation, ledger, &routed, listeners);
    let (mut plan, mut assigned) = (Plan::default(), Ports::new());
    for (name, service) in services {
        let (Some(range), Some(files)) = (&service.ports, observation.0.get(name)) else { continue };
        let files = match files {
            Ok(files) => files,
            Err(problem) => {
                plan.fail(None, Topic::SERVER, problem.clone());
                continue;
            }
        };
        // t3's default range spans the others', so it steps over them.
        let others: Vec<&PortRange> = services
            .iter()
            .filter(|(other, _)| name.is_t3() && *other != name)
            .filter_map(|(_, other)| other.ports.as_ref())
            .collect();
        let is_free = |port: &Port| !claims.taken.contains(port) && !others.iter().any(|other| other.contains(*port));
        let mut free = range.0.clone().map(Port).filter(is_free);
        let ports = assigned.entry(name.clone()).or_default();
        for user in members.iter().map(Member::name).filter(|user| service.is_for(user)) {
            let path = env_path(name, user);
            let renamed = || {
                let mut names =
                    ledger.people.get(user)?.names(user).filter(|former| !ledger.people.contains_key(*former));
                names.find_map(|former| Some((env_path(name, former), files.get(&**former)?)))
            };
            let (found_at, file) = files.get(&**user).map(|file| (path.clone(), file)).or_else(renamed).unzip();
            let routed = routed.get(&**user).copied().filter(|_| name.is_t3());
            let chosen = claims.port_of((name, user), file, routed, ledger).and_then(|had| match had {
                Some(port) => Ok(port),
                None => claims.new_port(name, &mut free),
            });
            let port = match chosen {
                Ok(port) => port,
                Err(problem) => {
                    plan.fail(user, Topic::SERVER, problem);
                    continue;
                }
            };
            if ledger.port(name, user) != Some(port) {
                ledger.person_mut(user).set_port(name, port);
            }
            ports.insert(user.clone(), port);
            if let Some(from) = found_at.filter(|found_at| *found_at != path) {
                let change = Change::update(user, Topic::SERVER, format!("move {from} to {path}"));
                plan.step(change, Action::Move { from, to: path.clone() });
            }
            if file.is_none_or(|file| matches!(file.port, Observed::Absent)) {
                let line = format!("{}={port}", service.variable(name));
                let found = file.and_then(|file| file.found.known().ok().flatten());
                let change = Change::add(user, Topic::SERVER, format!("set {line} in {path}"));
                plan.step(change, Action::Write(Write::appending(&path, found, &line)));
            }
        }
    }
    (plan, assigned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_read_as_systemd_would_read_it() {
        assert_eq!(
            port_in("#T3_PORT=1\nT3_PORT=2\r\n T3_PORT = \"3801\"\r\nOLD_T3_PORT=4\n", "T3_PORT"),
            Ok(Some(Port(3801)))
        );
        assert_eq!(port_in("T3_PORT=\n", "T3_PORT"), Ok(None));
        assert!(port_in("T3_PORT=70000\n", "T3_PORT").is_err());
    }
}
