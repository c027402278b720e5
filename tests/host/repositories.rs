//! A clone is what `git clone` would have given that user, or the run says what is missing.

use crate::clones::serve_over_https;
use crate::testbed::{DEV1, Host, user};

/// With the work tree /root/app, which has two commits on `main`.
fn host_with_source() -> Host {
    let host = Host::cold();
    host.sh("git config --global user.name a; git config --global user.email a@example.com
             git init -q -b main /root/app; cd /root/app
             for text in one two; do echo $text >README; git add .; git commit -qm $text; done");
    host
}

fn repo(url: &str) -> String {
    format!("{DEV1}repo: {{url: '{url}'}}\n")
}

/// Against a clone that the user makes by hand. It then clears both away.
#[track_caller]
fn assert_is_what_git_gives(host: &Host, url: &str) {
    let describe = "git log --format=%H; git for-each-ref; git status -sb; git fsck; find . -name .git -prune -o -printf '%p %y %m %l\\n' | sort";
    host.sh_as(
        "dev1",
        &format!(
            "git -c 'safe.directory=*' clone -q --no-local -u \"git -c 'safe.directory=*' upload-pack\" '{url}' plain
             diff -r --no-dereference -x .git code plain; diff <(cd code; {describe}) <(cd plain; {describe})
             test -x code/.git/hooks/pre-commit; rm -rf code plain"
        ),
    );
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_source_that_is_shallow_borrows_objects_or_needs_a_filter_is_cloned_as_git_would() {
    let host = host_with_source();
    host.sh("git clone -q --bare --depth 1 file:///root/app /srv/shallow.git
             cd /root/app; ln -s README link; install README run; git tag -a -m one v1
             git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),module; git add link run; git commit -qm more
             git clone -q --bare --no-local . /srv/plain.git; git clone -q --bare --shared /srv/plain.git /srv/borrowing.git
             echo '*.txt working-tree-encoding=UTF-16LE' >.gitattributes; echo wide | iconv -t UTF-16LE >a.txt
             git add .gitattributes a.txt; git commit -qm wide; git clone -q --bare --no-local . /srv/wide.git");
    for name in ["shallow", "plain", "borrowing", "wide"] {
        let url = format!("/srv/{name}.git");
        host.converge(&repo(&url));
        assert_is_what_git_gives(&host, &url);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn lfs_files_arrive_or_the_run_says_that_they_are_pointers() {
    let host = host_with_source();
    host.install("git-lfs");
    host.sh("git lfs install --system; git init -q --bare -b main /srv/app.git; cd /root/app
             git lfs track '*.bin'; echo payload >model.bin; git add .; git commit -qm big
             git remote add origin file:///srv/app.git; git push -q origin main; chmod -R a+rwX /srv/app.git");
    host.roster(&repo("/srv/app.git"));
    host.pu("apply").exits(1).says("safe.directory");
    host.sh("git config --system --add safe.directory /srv/app.git");
    host.apply().hides("LFS");
    assert_eq!(host.sh_as("dev1", "cat code/model.bin; git -C code status -s; rm -rf code"), "payload");

    host.sh("rm -r /srv/app.git/lfs/objects/*");
    host.pu("apply").exits(1).says("could not fetch a file");
    host.sh("test ! -e /home/dev1/code; git lfs uninstall --system; rm /usr/local/bin/git-lfs");
    host.apply().says("are only pointers");
    host.pu("status").says("incomplete").says("are only pointers");
    host.install("git-lfs");
    host.run_as("dev1", "cd code; git lfs ls-files; git lfs pull");
    host.pu("status").says("are only pointers");
    host.sh("git lfs install --system; git -C /root/app lfs push --all origin; chmod -R a+rwX /srv/app.git");
    assert_eq!(host.sh_as("dev1", "cd code; git lfs pull >&2; cat model.bin"), "payload");
    host.apply().hides("pointers");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_clone_with_nothing_checked_out_is_never_ok() {
    let host = host_with_source();
    host.sh("git init -q --bare -b master /srv/app.git");
    host.converge(&repo("/srv/app.git")).says("nothing is checked out in ~/code");
    host.pu("status").says("nothing is checked out in ~/code");

    host.sh("rm -r /home/dev1/code; git -C /root/app push -q /srv/app.git main");
    host.apply();
    assert_eq!(
        host.sh_as("dev1", "cat code/README; git -C code status -sb; rm -rf code"),
        "two\n## main...origin/main"
    );

    host.sh("git -C /root/app push -q /srv/app.git main:next");
    host.pu("apply").exits(1).says("names none of its branches: main, next");
    host.converge(&format!("{DEV1}repo: {{url: /srv/app.git, branch: next}}\n"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_ssh_remote_follows_the_users_ssh_configuration_and_any_type_of_host_key() {
    let host = host_with_source();
    host.converge(&(user("git", "") + DEV1));
    host.sh_as("dev1", "mkdir -p .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/forge
                        printf 'Host forge\\n HostName 127.0.0.1\\n Port 2222\\n User git\\n IdentityFile ~/.ssh/forge\\n' >.ssh/config");
    host.sh("git clone -q --bare --no-local /root/app /srv/app.git; chown -R git /srv/app.git
             install -D -o git /home/dev1/.ssh/forge.pub /home/git/.ssh/authorized_keys
             echo \"[127.0.0.1]:2222 $(cat /etc/ssh/ssh_host_rsa_key.pub)\" >/etc/ssh/ssh_known_hosts
             mkdir -p /run/sshd; /usr/sbin/sshd -o UsePAM=no -o ListenAddress=127.0.0.1:2222");
    host.until("grep -q ':08AE ' /proc/net/tcp");
    host.converge(&repo("forge:/srv/app.git"));
    assert_is_what_git_gives(&host, "forge:/srv/app.git");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_https_remote_follows_gits_settings_and_the_hosts_proxy() {
    let host = Host::cold();
    host.write("/srv/ca.pem", serve_over_https(&host, "").read("ca.pem"));
    host.sh("git config --system http.sslCAInfo /srv/ca.pem; echo 'https_proxy=\"http://127.0.0.1:3128\"' >/etc/environment");
    host.roster(&repo("https://127.0.0.1:8443/infra.git"));
    host.pu("apply").exits(1).says("3128");

    host.sh("echo no_proxy=127.0.0.1 >>/etc/environment");
    host.apply();
    assert_is_what_git_gives(&host, "https://127.0.0.1:8443/infra.git");
}
