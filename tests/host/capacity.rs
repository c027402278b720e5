use crate::testbed::{DEV1, DEV2, Host, OPS, user};

const METRICS: &str = "/var/lib/prometheus/node-exporter/provision-users.prom";

pub fn metric(host: &Host, name: &str) -> String {
    host.sh(&format!("grep -F 'provision_users_{name} ' {METRICS} | grep -v '^#' | cut -d' ' -f2"))
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_budget_covers_a_users_sessions_and_their_server_and_no_running_server_is_restarted() {
    let host = Host::booted();
    host.install("t3");
    host.converge(OPS);
    let running = host.server(3773)["pid"].clone();
    let users = format!("{OPS}{}", user("dev1", &format!(", ssh_keys: ['{}']", host.ssh_key("dev1"))));

    host.converge(&format!("{users}capacity: {{memory_per_user_mb: 16000000}}\n"))
        .says("the budgets add up to 32000000 MB");
    host.converge(&format!("{users}capacity: {{memory_per_user_mb: 1024}}\n"));
    let server = host.server(3774)["pid"].clone();
    host.run(&format!("cat /proc/{server}/cgroup")).says("user-1001.slice/t3-serve@dev1.service");
    host.ssh("dev1", "cat /proc/self/cgroup").says("user-1001.slice/session-");
    let limits = "systemctl show -p MemoryMax -p MemoryHigh user-1001.slice | sort | xargs";
    assert_eq!(host.sh(limits), "MemoryHigh=infinity MemoryMax=1073741824");

    host.converge(&users);
    assert_eq!(host.sh(limits), "MemoryHigh=infinity MemoryMax=infinity");
    assert_eq!([&host.server(3773)["pid"], &host.server(3774)["pid"]], [&running, &server]);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn beyond_the_ceiling_no_further_server_starts_until_someone_is_parked() {
    let host = Host::booted();
    host.install("t3");
    let ceiling = "capacity: {max_active_users: 1}\n";
    host.converge(&format!("{}{ceiling}", user("zoe", "")));
    host.server(3773);

    host.converge(&format!("{}{DEV1}{ceiling}", user("zoe", ""))).says("at its ceiling of 1 active users");
    assert_eq!(
        host.run("systemctl is-enabled t3-serve@dev1 || systemctl is-active t3-serve@dev1").stdout,
        "disabled\ninactive\n"
    );
    assert_eq!(metric(&host, "servers{state=\"waiting\"}"), "1");
    host.converge(&format!("{}{DEV1}{ceiling}", user("zoe", ", parked: true")));
    host.server(3774);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_metrics_follow_the_runs_and_promtool_accepts_them_and_the_rules() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}{DEV2}"));
    host.converge(&format!("{OPS}{DEV1}capacity: {{memory_per_user_mb: 512, max_active_users: 5}}\n"));
    assert_eq!(
        ["failures", "users", "pending_offboardings{next=\"cut\"}"].map(|name| metric(&host, name)),
        ["0", "2", "1"]
    );
    host.sh(&format!(
        "/opt/tools/promtool check metrics <{METRICS}; /opt/tools/promtool check rules /checkout/manifests/prometheus/alerts.yaml
         /opt/tools/promtool test rules /checkout/tests/fixtures/alerts-test.yaml
         for name in $(grep -o 'provision_users_[a-z_]*' /checkout/manifests/prometheus/alerts.yaml); do grep -q \"^$name\" {METRICS}; done"
    ));

    let success = metric(&host, "last_success_timestamp_seconds");
    host.roster("  dev1: {");
    host.pu("apply").exits(1);
    assert_eq!(
        ["failures", "roster_refused", "last_success_timestamp_seconds"].map(|name| metric(&host, name)),
        ["1", "1", &success]
    );
}
