//! Sticky ports, each in `/etc/SERVICE/USER.env`. What that file says wins, then the ledger, then the dispatcher's map.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::owned::Write;
use crate::ledger::{Ledger, RouteTable};
use crate::model::{Change, Observed, Plan, Port, Ports, Problem, ServiceName, Topic};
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
        for (service, ports) in &ledger.ports {
            current.extend(ports.iter().map(|(user, port)| ((&**service, &**user), *port)));
        }
        claims.taken.extend(routed.values().chain(current.values()).chain(ledger.retired.ports.keys()));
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

    fn rival(&self, port: Port, own_file: &str) -> Option<&String> {
        self.holders.get(&port)?.iter().find(|file| *file != own_file)
    }
}

/// Also gives the port of each member who has one that can be relied on.
pub fn plan(
    services: &Services,
    members: &[Member<'_>],
    observation: &Observation,
    (table, listeners): (&RouteTable, &Result<Listeners, Problem>),
    ledger: &mut Ledger,
) -> (Plan<Write>, Ports) {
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
            let (path, file) = (env_path(name, user), files.get(&**user));
            let recorded = ledger.port(name, user);
            let mut choose = || {
                let written = file.map_or(Ok(None), |file| file.port.known())?.copied();
                let Some(port) = written.or(recorded).or_else(|| routed.get(&**user).copied().filter(|_| name.is_t3()))
                else {
                    let exhausted =
                        || Problem::new(format!("no port of {name} is left"), format!("widen `services.{name}.ports`"));
                    return claims
                        .doubt
                        .clone()
                        .map_or_else(|| free.next().ok_or_else(exhausted), Err)
                        .map(|port| (port, true));
                };
                // A route to a shared port would lead one person to another's server.
                match claims.rival(port, &path).filter(|_| recorded != Some(port)) {
                    Some(rival) => Err(Problem::new(
                        format!("port {port} is claimed by both {path} and {rival}"),
                        "delete the port's line from the file of whoever should get a new one",
                    )),
                    None => Ok((port, written.is_none())),
                }
            };
            match choose() {
                Ok((port, unwritten)) => {
                    ledger.assign_port(name, user, port);
                    ports.insert(user.clone(), port);
                    if unwritten {
                        let line = format!("{}={port}", service.variable(name));
                        let found = file.and_then(|file| file.found.known().ok().flatten());
                        plan.step(
                            Change::add(user, Topic::SERVER, format!("set {line} in {path}")),
                            Write::appending(&path, found, &line),
                        );
                    }
                }
                Err(problem) => plan.fail(user, Topic::SERVER, problem),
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
