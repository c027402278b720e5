use crate::testbed::{Host, user};

fn listing(keys: &[&str]) -> String {
    user("mira", &format!(", ssh_keys: [{}]", keys.iter().map(|key| format!("'{key}'")).collect::<Vec<_>>().join(", ")))
}

/// Those of the keys `old`, `new` and `own` with which mira can log in.
fn working(host: &Host) -> String {
    let ssh = format!("{} -q -o IdentitiesOnly=yes", Host::SSH);
    host.sh(&format!(
        "for key in old new own; do if {ssh} -i /root/$key mira@127.0.0.1 true; then echo $key; fi; done | xargs"
    ))
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_rosters_keys_come_and_go_and_the_users_own_stay_whoever_made_the_file() {
    let host = Host::booted();
    let [old, new, own] = ["old", "new", "own"].map(|name| host.ssh_key(name));
    host.converge(&listing(&[]));
    for make in [
        format!("printf %s '{own}' >$file; chown mira: $file"),
        format!("echo '{own}' >$file"),
        format!("echo '{own}' >../dotfiles; chown mira: ../dotfiles; ln -s ../dotfiles $file"),
    ] {
        host.sh(&format!(
            "install -d -m 700 -o mira /home/mira/.ssh; cd /home/mira/.ssh; file=authorized_keys; rm -f $file; {make}"
        ));
        let kind = host.sh("stat -c %F /home/mira/.ssh/authorized_keys");
        host.converge(&listing(&[&old]));
        assert_eq!(working(&host), "old own", "{make}");
        host.converge(&listing(&[&new]));
        assert_eq!(working(&host), "new own", "{make}");
        host.converge(&listing(&[]));
        assert_eq!((working(&host), host.sh("cat /home/mira/.ssh/authorized_keys")), ("own".into(), own.clone()));
        assert_eq!(host.sh("stat -c %F /home/mira/.ssh/authorized_keys"), kind);
    }

    // From now on it is a line of her own.
    host.sh_as("mira", &format!("echo '{old}' >>.ssh/authorized_keys"));
    host.apply();
    assert_eq!(working(&host), "old own");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_leaves_even_if_its_line_was_edited_and_the_ledger_is_lost() {
    let host = Host::booted();
    let [old, _, own] = ["old", "new", "own"].map(|name| host.ssh_key(name));
    host.converge(&listing(&[&old]));
    host.sh_as(
        "mira",
        &format!("sed -i 's/^/no-pty /; s/old$/laptop/' .ssh/authorized_keys; echo '{own}' >>.ssh/authorized_keys"),
    );
    assert_eq!(working(&host), "old own");

    host.sh("rm /var/lib/provision-users/ledger.json");
    host.converge(&listing(&[]));
    assert_eq!(working(&host), "own");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_that_cannot_be_taken_out_fails_every_run_until_it_is_gone() {
    let host = Host::booted();
    let [old, ..] = ["old", "new", "own"].map(|name| host.ssh_key(name));
    host.converge(&listing(&[&old]));
    host.sh("cd /home/mira; chown -R root: .ssh; chmod -R go+rX .ssh");

    host.roster(&listing(&[]));
    for _ in 0..2 {
        host.apply_exiting(1).says("still lets in a key that has left the roster");
    }
    host.sh("chown mira /home/mira/.ssh");
    host.apply();
    assert_eq!(working(&host), "");
}
