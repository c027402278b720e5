use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::offboard::NO_GRACE;
use crate::testbed::{Host, INHERIT, KUBECONFIG, OPS, REPO};

const NAMES: [&str; 2] = ["amy", "bob"];
const ENTRIES: [&str; 4] = ["", ", parked: true", ", shell: /bin/zsh", ", code_layout: workspace"];
const DRIFTS: [&str; 8] = [
    "rm /etc/ttyd-user-map",
    "rm /etc/t3-serve/dispatch.json",
    "rm /etc/t3-serve/$name.env",
    "rm -r /home/$name/.claude/rules /home/$name/.kube",
    "rm -r /home/$name/code",
    "gpasswd -a $name docker",
    "systemctl disable t3-serve@$name",
    "mkdir /srv/base/skills/$name",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum LoginChange {
    WithFormerly,
    GainsDomain,
    Unexplained,
}

#[derive(Clone, Debug)]
enum Event {
    /// Lists whoever has the account, or else a new person.
    List {
        entry: &'static str,
        admin: bool,
    },
    /// Gives the name to a new person, whoever has the account.
    Reuse,
    ChangeLogin(LoginChange),
    Unlist,
    Drift(&'static str),
    /// Takes them off the roster, and through this many stages.
    Offboard(usize),
    Hold,
    Release,
    Restore,
    DeleteByHand,
    LoseLedger,
}

fn histories() -> impl Strategy<Value = Vec<(&'static str, Event)>> {
    let changes = vec![LoginChange::WithFormerly, LoginChange::GainsDomain, LoginChange::Unexplained];
    let event = prop_oneof![
        6 => (proptest::sample::select(&ENTRIES[..]), any::<bool>()).prop_map(|(entry, admin)| Event::List { entry, admin }),
        4 => Just(Event::Reuse),
        3 => proptest::sample::select(changes).prop_map(Event::ChangeLogin),
        2 => Just(Event::Unlist),
        2 => proptest::sample::select(&DRIFTS[..]).prop_map(Event::Drift),
        4 => proptest::sample::select(vec![1, 2, 3, 3]).prop_map(Event::Offboard),
        1 => Just(Event::Hold),
        1 => Just(Event::Release),
        2 => Just(Event::Restore),
        2 => Just(Event::DeleteByHand),
        2 => Just(Event::LoseLedger),
    ];
    proptest::collection::vec((proptest::sample::select(&NAMES[..]), event), 20..28)
}

/// People are numbers. Each of their logins starts with `p`, the number and a dot.
type Person = usize;

#[derive(Clone, Debug)]
struct Entry {
    person: Person,
    login: String,
    formerly: Option<String>,
    more: &'static str,
    admin: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Presence {
    Exists,
    DeletedByHand,
    /// Deleted by hand, and the ledger has been lost since.
    Forgotten,
}

#[derive(Clone, Debug)]
struct Account {
    person: Person,
    /// The last one that a run accepted.
    login: String,
    presence: Presence,
    is_cut: bool,
    is_held: bool,
}

/// What should be true of the host.
#[derive(Default)]
struct Model {
    people: Person,
    roster: BTreeMap<&'static str, Entry>,
    accounts: BTreeMap<&'static str, Account>,
    /// The latest of each name, with its path.
    archives: BTreeMap<&'static str, (Account, String)>,
    /// Each UID, GID, subordinate range and port that was ever seen.
    owners: BTreeMap<String, Person>,
}

impl Model {
    fn newcomer(&mut self) -> Entry {
        self.people += 1;
        Entry { person: self.people, login: format!("p{}.a", self.people), formerly: None, more: "", admin: false }
    }

    fn is_blocked(&self, name: &str) -> bool {
        let (Some(entry), Some(account)) = (self.roster.get(name), self.accounts.get(name)) else { return false };
        let is_same = [Some(&*entry.login), entry.login.split('@').next(), entry.formerly.as_deref()]
            .contains(&Some(&*account.login));
        !account.is_held && (!is_same || account.presence == Presence::Forgotten)
    }

    fn is_served(&self, name: &str) -> bool {
        self.roster.contains_key(name)
            && !self.is_blocked(name)
            && self.accounts.get(name).is_none_or(|account| !account.is_held)
    }

    fn write_roster(&self, host: &Host) {
        let line = |(name, entry): (&&str, &Entry)| {
            let formerly = entry
                .formerly
                .as_ref()
                .map(|login| format!(", formerly: {{authentik_user: {login}}}"))
                .unwrap_or_default();
            let tier = if entry.admin { "admin" } else { "power-user" };
            format!(
                "  {name}: {{authentik_user: {}, k8s_user: {name}, tier: {tier}{formerly}{}}}\n",
                entry.login, entry.more
            )
        };
        let users: String = self.roster.iter().map(line).collect();
        host.roster(&[OPS, &users, INHERIT, REPO, KUBECONFIG, NO_GRACE, "credentials: {}\n"].concat());
    }

    fn edit_roster(&mut self, name: &'static str, event: &Event) {
        match event {
            Event::List { entry: more, admin } => {
                let holder = self.accounts.get(name).map(|account| (account.person, account.login.clone()));
                let (person, login) = holder.unwrap_or_else(|| {
                    let new = self.newcomer();
                    (new.person, new.login)
                });
                self.roster.insert(name, Entry { person, login, formerly: None, more, admin: *admin });
            }
            Event::Reuse => {
                let entry = self.newcomer();
                self.roster.insert(name, entry);
            }
            Event::ChangeLogin(how) if self.is_served(name) => {
                let entry = self.roster.get_mut(name).unwrap();
                let (old, local_part) = (entry.login.clone(), entry.login.split('@').next().unwrap().to_owned());
                entry.login =
                    format!("{local_part}{}", if *how == LoginChange::GainsDomain { "@example.com" } else { "x" });
                entry.formerly = Some(old).filter(|_| *how == LoginChange::WithFormerly);
            }
            Event::Unlist | Event::Offboard(_) => drop(self.roster.remove(name)),
            _ => {}
        }
    }

    /// Runs the event's commands. Each must succeed or be refused, as the model says.
    fn act(&mut self, host: &Host, name: &'static str, event: &Event) {
        let account = self.accounts.get(name).cloned();
        let is_known = account.as_ref().is_some_and(|account| account.presence != Presence::Forgotten);
        let run = |arguments: &str, succeeds: bool| host.pu(arguments).exits(i32::from(!succeeds)).code == 0;
        match event {
            Event::Drift(drift) if self.is_served(name) => drop(host.run(&format!("name={name}; {drift}"))),
            Event::Hold if run(&format!("offboard {name} --hold"), is_known) => {
                self.accounts.entry(name).and_modify(|account| (account.is_cut, account.is_held) = (true, true));
            }
            Event::Release
                if run(
                    &format!("offboard {name} --release"),
                    account.as_ref().is_some_and(|account| account.is_held),
                ) =>
            {
                self.accounts.entry(name).and_modify(|account| account.is_held = false);
            }
            Event::Offboard(stages) if run(&format!("offboard {name} --stage 1"), is_known) => {
                self.accounts.entry(name).and_modify(|account| account.is_cut = true);
                (2..=*stages)
                    .for_each(|stage| _ = run(&format!("offboard {name} --stage {stage} --confirm {name}"), true));
                if *stages == 3 {
                    let path = host.sh(&format!("ls -t /var/backups/provision-users/{name}-* | head -n 1"));
                    self.archives.insert(name, (self.accounts.remove(name).unwrap(), path));
                }
            }
            Event::Restore => {
                let Some((archived, path)) = self.archives.get(name).cloned() else { return };
                if run(&format!("restore {name} --from {path}"), account.is_none()) {
                    self.accounts.insert(name, Account { presence: Presence::Exists, ..archived });
                }
            }
            Event::DeleteByHand if account.is_some_and(|account| account.presence == Presence::Exists) => {
                host.sh(&format!("userdel {name}"));
                self.accounts.entry(name).and_modify(|account| account.presence = Presence::DeletedByHand);
            }
            Event::LoseLedger => self.lose_ledger(host),
            _ => {}
        }
    }

    fn lose_ledger(&mut self, host: &Host) {
        host.sh("rm -rf /var/lib/provision-users/ledger.json /var/lib/provision-users/holds");
        for (name, account) in &mut self.accounts {
            account.is_held = account.is_cut && account.presence == Presence::Exists && self.roster.contains_key(name);
            if account.presence != Presence::Exists {
                account.presence = Presence::Forgotten;
                // Nothing on the host remembers these.
                self.owners.retain(|number, owner| *owner != account.person || !number.starts_with("sub"));
            }
        }
    }

    /// After a run, those who are served have an account. Each new person leaves a file and a login in theirs.
    fn settle(&mut self, host: &Host) {
        for (name, Entry { person, login, .. }) in self.roster.clone() {
            if !self.is_served(name) {
                continue;
            }
            let account = Account { person, login, presence: Presence::Exists, is_cut: false, is_held: false };
            if self.accounts.insert(name, account).is_none() {
                let fresh =
                    format!("[ ! -e mine ]; echo p{person} >mine; echo p{person} | provision-users auth login github");
                assert_eq!(host.sh_as(name, "echo ${GITHUB_TOKEN-none}"), "none", "{name} starts with a login");
                host.sh_as(name, &fresh);
                host.apply_exiting(self.exit_code());
            }
        }
    }

    fn exit_code(&self) -> i32 {
        NAMES.iter().any(|name| self.is_blocked(name)).into()
    }

    fn check(&mut self, host: &Host) {
        let routes = host.sh("grep '^p' /etc/ttyd-user-map | sort || true");
        let served = self.roster.iter().filter(|(name, _)| self.is_served(name));
        let wanted: BTreeSet<String> =
            served.map(|(name, entry)| format!("{}={name}", entry.login.split('@').next().unwrap())).collect();
        // `revoke` withdraws the file that sources this one.
        let token = ". .config/workstation/own.env; echo $GITHUB_TOKEN";
        assert_eq!(routes.lines().map(str::to_owned).collect::<BTreeSet<_>>(), wanted);
        for (name, account) in &self.accounts {
            assert_eq!(
                host.sh(&format!("cat /home/{name}/mine")),
                format!("p{}", account.person),
                "the home of {name}"
            );
            if account.presence != Presence::Exists {
                assert!(!host.holds(&format!("id {name}")), "{name} was made again");
                continue;
            }
            assert_eq!(host.sh_as(name, token), format!("p{}", account.person), "the login of {name}");
            assert_eq!(
                host.sh(&format!("getent shadow {name} | cut -d: -f8")) == "1",
                account.is_cut,
                "the lock of {name}"
            );
            let numbers = format!(
                "echo uid$(id -u {name}) gid$(id -g {name}) $(cat /etc/t3-serve/{name}.env)
                 for kind in subuid subgid; do echo $kind$(grep ^{name}: /etc/$kind | cut -d: -f2); done"
            );
            for number in host.sh(&numbers).split_whitespace() {
                let owner = *self.owners.entry(number.to_owned()).or_insert(account.person);
                assert_eq!(owner, account.person, "{number} passed to {name}");
            }
        }
    }
}

/// Everything that someone has, one thing to a line.
fn holdings(host: &Host) -> BTreeSet<String> {
    let list =
        "cut -d: -f1,3,4,6 /etc/passwd; find /home -path '*/.git' -prune -o -print; grep -rH PORT /etc/t3-serve || true
                for name in $(ls /home); do id -Gn $name | xargs -rn1 echo $name; done; grep -v '^[^:]*:!' /etc/shadow";
    host.sh(list).lines().map(str::to_owned).collect()
}

fn changes(host: &Host, command: &str, code: i32) -> BTreeSet<String> {
    let report = host.pu(&format!("{command} --json")).exits(code).json();
    report["changes"].as_array().unwrap().iter().map(ToString::to_string).collect()
}

fn live_through(history: &[(&'static str, Event)]) {
    let (host, mut model) = (Host::cold(), Model::default());
    model.write_roster(&host);
    host.apply();
    for (name, event) in history {
        println!("{name}: {event:?}");
        model.edit_roster(name, event);
        model.write_roster(&host);
        model.act(&host, name, event);

        let code = model.exit_code();
        let (before, planned) = (holdings(&host), changes(&host, "plan", code));
        assert_eq!(changes(&host, "apply", code), planned, "the plan names exactly what apply does");
        assert_eq!(before.difference(&holdings(&host)).next(), None, "apply takes nothing away");
        let once = host.snapshot("/etc /home");
        assert_eq!(
            (changes(&host, "apply", code).len(), host.snapshot("/etc /home")),
            (0, once),
            "applying twice equals applying once"
        );
        model.settle(&host);
        model.check(&host);
    }
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nobody_ever_holds_what_was_anothers_through_random_histories() {
    let cases = std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap());
    let config = ProptestConfig {
        cases,
        max_shrink_iters: 10,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let outcome = TestRunner::new(config).run(&histories(), |history| {
        live_through(&history);
        Ok(())
    });
    outcome.unwrap();
}
