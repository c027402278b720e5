use crate::testbed::{Host, user};

const SITE_RULES: &str = "table inet site {\n\tchain input {\n\t\ttype filter hook input priority filter; policy accept;\n\t\ttcp dport 9 drop\n\t}\n}";

fn reaches(host: &Host, uid: &str, port: u16) -> bool {
    let found =
        host.run(&format!("setpriv --reuid {uid} --regid nogroup --clear-groups curl -sf http://127.0.0.1:{port}/"));
    assert!([0, 7].contains(&found.code), "{found:?}");
    found.code == 0
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_users_ports_refuse_the_other_users_and_the_table_heals_and_leaves_the_sites_rules_alone() {
    let host = Host::web();
    host.install("t3");
    host.write("/etc/nftables.conf", format!("flush ruleset\n{SITE_RULES}\n"));
    host.sh("nft -f /etc/nftables.conf");
    let team = user("ann", "") + &user("bob", "");
    host.converge(&team);
    (3773..3775).for_each(|port| drop(host.server(port)));
    assert!(reaches(&host, "bob", 3773));

    host.converge(&format!("{team}host: {{private_ports: true}}\n"));
    let subordinate = host.sh("grep ^bob: /etc/subuid | cut -d: -f2");
    // A site's own dispatcher runs under an account such as www-data.
    let who = ["ann", "bob", &subordinate, "www-data", "root"];
    assert_eq!(who.map(|uid| reaches(&host, uid, 3773)), [true, false, false, true, true]);
    host.run_as("bob", "curl -sg 'http://[::ffff:127.0.0.1]:3773/'").exits(7);
    assert_eq!(host.sh("nft list table inet site"), SITE_RULES);
    host.pu("doctor").exits(0).says("others-ports-closed");

    let edits = [
        "nft -f /etc/nftables.conf",
        "nft flush table inet provision_users",
        "nft insert rule inet provision_users private_ports accept",
    ];
    for edit in edits {
        host.sh(edit);
        host.until("! runuser -u bob -- curl -s http://127.0.0.1:3773/");
    }
    host.sh("systemctl stop provision-users-ports; nft delete table inet provision_users");
    host.pu("doctor").exits(1).says("can reach port 3773, which is another user's");

    // A newcomer is kept out, and so is a leaver who still has an account.
    let team = user("ann", "") + &user("cy", "");
    host.converge(&format!("{team}host: {{private_ports: true}}\n"));
    assert_eq!(["bob", "cy"].map(|uid| reaches(&host, uid, 3773)), [false, false]);
    assert!(!reaches(&host, "ann", 3774));

    host.write("/etc/systemd/system/site@.service", "[Service]\nUser=%i\nExecStart=sleep 9000\n");
    host.converge(&format!("{team}services: {{site: {{ports: 8800-8899, web: true}}}}\n"));
    assert!(!reaches(&host, "cy", 3773));

    host.converge(&format!("{team}gateway: {{}}\nhost: {{private_ports: false}}\n"));
    assert!(reaches(&host, "cy", 3773));
    assert_eq!(host.sh("nft list ruleset"), SITE_RULES);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_host_that_cannot_close_the_ports_says_so() {
    let host = Host::booted();
    host.converge(&(user("ann", "") + "gateway: {}\n"))
        .says("every user can reach the others' ports")
        .says("ttyd is not installed");
    host.roster(&(user("ann", "") + "host: {private_ports: true}\n"));
    host.apply_exiting(1).says("install nftables");
}
