use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::offboard::NO_GRACE;
use crate::testbed::{Host, INHERIT, KUBECONFIG, OPS, REPO, user};

const NAMES: [&str; 4] = ["amy", "bob", "cy", "di"];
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

#[derive(Clone, Debug)]
enum Event {
    List {
        entry: &'static str,
        admin: bool,
    },
    Unlist,
    Drift(&'static str),
    /// Takes them off the roster, and through this many stages.
    Offboard(usize),
    Restore,
}

fn histories() -> impl Strategy<Value = Vec<(&'static str, Event)>> {
    let event = prop_oneof![
        5 => (proptest::sample::select(&ENTRIES[..]), any::<bool>()).prop_map(|(entry, admin)| Event::List { entry, admin }),
        1 => Just(Event::Unlist),
        3 => proptest::sample::select(&DRIFTS[..]).prop_map(Event::Drift),
        3 => (1..=3_usize).prop_map(Event::Offboard),
        1 => Just(Event::Restore),
    ];
    proptest::collection::vec((proptest::sample::select(&NAMES[..]), event), 12..18)
}

/// Everything that someone has, one thing to a line.
fn holdings(host: &Host) -> BTreeSet<String> {
    let list =
        "cut -d: -f1,3,4,6 /etc/passwd; find /home -path '*/.git' -prune -o -print; grep -rH PORT /etc/t3-serve || true
                for name in $(ls /home); do id -Gn $name | xargs -n1 echo $name; done; grep -v '^[^:]*:!' /etc/shadow";
    host.sh(list).lines().map(str::to_owned).collect()
}

fn changes(host: &Host, command: &str) -> BTreeSet<String> {
    host.pu(&format!("{command} --json")).json()["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(ToString::to_string)
        .collect()
}

fn live_through(history: &[(&str, Event)]) {
    let host = Host::cold();
    let (mut roster, mut owners) = (BTreeMap::new(), BTreeMap::new());
    for (name, event) in history {
        match event {
            Event::List { entry, admin } => drop(
                roster
                    .insert(name, user(name, entry).replace("power-user", if *admin { "admin" } else { "power-user" })),
            ),
            Event::Unlist | Event::Offboard(_) => drop(roster.remove(name)),
            Event::Drift(drift) => drop(host.run(&format!("name={name}; {drift}"))),
            Event::Restore => {
                drop(
                    host.pu(&format!("restore {name} --from $(ls /var/backups/provision-users/{name}-* | tail -n 1)")),
                );
            }
        }
        host.roster(
            &[OPS, &roster.values().cloned().collect::<String>(), INHERIT, REPO, KUBECONFIG, NO_GRACE].concat(),
        );
        if let Event::Offboard(stages) = event {
            (1..=*stages).for_each(|stage| drop(host.pu(&format!("offboard {name} --stage {stage} --confirm {name}"))));
        }

        let (before, planned) = (holdings(&host), changes(&host, "plan"));
        assert_eq!(changes(&host, "apply"), planned, "the plan names exactly what apply does");
        assert_eq!(before.difference(&holdings(&host)).next(), None, "apply takes nothing away");
        let once = host.snapshot("/etc /home");
        assert_eq!(
            (changes(&host, "apply").len(), host.snapshot("/etc /home")),
            (0, once),
            "applying twice equals applying once"
        );

        let numbers = host
            .sh("awk -F: '$3 >= 1000 && $3 < 60000 {print \"uid\" $3, $1; print \"gid\" $4, $1}' /etc/passwd
                               cd /etc/t3-serve; grep -H PORT *.env | sed -E 's/(.*).env:(.*)/\\2 \\1/'");
        for (number, holder) in numbers.lines().map(|line| line.split_once(' ').unwrap()) {
            assert_eq!(
                owners.entry(number.to_owned()).or_insert_with(|| holder.to_owned()),
                holder,
                "{number} passed to someone else"
            );
        }
    }
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_promises_hold_through_random_edits_drift_and_offboardings() {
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
