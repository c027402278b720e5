use super::*;
use crate::model::{Account, Finding, Gid};
use crate::roster::HomeStage;
use crate::roster::tests::roster;

/// A host's maps and ledger, carried through successive rosters.
#[derive(Default)]
struct Maps {
    texts: [Option<String>; 3],
    ledger: Ledger,
}

impl Maps {
    fn converge(&mut self, names: &str, allow_mass_removal: bool) -> Vec<Finding> {
        let entry =
            |name| format!("  {name}: {{authentik_user: {name}.login@example.com, k8s_user: {name}, tier: admin}}\n");
        let roster = roster(&format!("users:\n{}", names.chars().map(entry).collect::<String>()));
        let users = roster.users.iter().collect::<BTreeMap<_, _>>();
        let account =
            |name: &UserName| Account { name: name.clone(), uid: Uid(1000), gid: Gid(1000), home: "/home".into() };
        let members: Vec<_> = users
            .iter()
            .map(|(name, user)| Member { user, account: account(name), home: HomeStage::Existing })
            .collect();
        let ports = users.keys().map(|name| ((*name).clone(), Port(4000 + u16::from(name.as_bytes()[0])))).collect();
        let found = |text: String| StoredFile { content: text.into(), mode: 0o644, uid: Uid::ROOT, gid: Gid(0) };
        let observation = Observation::of(self.texts.clone().map(|text| Ok(text.map(found)).into()));
        let plan = plan(
            &Wanted { users: &users, members: &members, ports: &ports, barred: &[], allow_mass_removal },
            &observation,
            &mut self.ledger,
        );
        for Publish { map, table } in plan.steps.into_iter().map(|step| step.action) {
            self.texts[map as usize] = Some(map.render(&table));
            self.ledger.routes.as_mut().unwrap().published = table;
        }
        plan.findings
    }

    fn routed(&self) -> String {
        self.texts[0].iter().flat_map(|text| text.lines()).filter_map(|line| Some(line.split_once('=')?.1)).collect()
    }
}

#[test]
fn the_guard_holds_only_for_more_than_one_route_and_over_a_third() {
    for (before, after, held) in
        [("ab", "a", false), ("abcdef", "abcd", false), ("abcde", "abc", true), ("ab", "z", true)]
    {
        let mut maps = Maps::default();
        maps.converge(before, false);
        let findings = maps.converge(after, false);
        assert_eq!(findings.iter().any(Finding::is_error), held, "{before} to {after}");
        assert_eq!(maps.routed().starts_with(before), held);
        assert!(maps.routed().contains(after), "additions still apply");

        assert!(maps.converge(after, true).is_empty());
        assert_eq!(maps.routed(), after);
    }
}

#[test]
fn routes_from_before_the_first_run_stay_until_listed_and_later_ones_go() {
    let mut maps = Maps::default();
    maps.texts[0] = Some("# by hand\r\nboss = z\r\n".into());
    assert!(maps.converge("a", false)[0].problem.cause.ends_with("roster: z"));

    maps.texts[0].as_mut().unwrap().push_str("x=x\ny=y\nw=w\n");
    assert!(!maps.converge("a", false).iter().any(Finding::is_error));
    assert_eq!(maps.routed(), "az");

    assert!(maps.converge("az", false).is_empty());
    maps.converge("a", false);
    assert_eq!(maps.routed(), "a");
}

#[test]
fn a_broken_dispatch_map_blocks_only_the_first_run() {
    let mut maps = Maps::default();
    maps.texts[1] = Some("{\"boss\":".into());
    assert!(maps.converge("a", false)[0].is_error());
    assert_eq!(maps.texts[1].as_deref(), Some("{\"boss\":"));

    maps.texts[1] = None;
    maps.converge("a", false);
    let whole = maps.texts[1].replace("{".into());
    assert!(maps.converge("a", false).is_empty());
    assert_eq!(maps.texts[1], whole);
}
