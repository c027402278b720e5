use crate::offboard::NO_GRACE;
use crate::testbed::{DEV1, Host, OPS, user};

pub const DESTROY: &str = "offboard dev1 --stage destroy --confirm dev1";
pub const RESTORE: &str = "restore dev1 --from /var/backups/provision-users/dev1-*.tar.zst";

/// Takes dev1 through the first two stages.
pub fn revoke(host: &Host) {
    host.roster(&format!("{OPS}{NO_GRACE}"));
    host.sh("provision-users offboard dev1 --stage cut; provision-users offboard dev1 --stage revoke");
}

/// A host whose /home is on a real disk, since memory takes no extended attributes.
fn host_with_a_disk() -> (Host, tempfile::TempDir) {
    let disk = tempfile::tempdir_in(crate::testbed::part("")).unwrap();
    let host = Host::cold_with(&[&format!("--bind={}:/home", disk.path().display())]);
    host.sh("chmod 755 /home");
    (host, disk)
}

/// A host whose /home is a btrfs that only this thread has mounted.
fn host_with_btrfs() -> (Host, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mount = "mount --make-rslave /; truncate -s 200M disk; mkfs.btrfs -q disk >/dev/null; mkdir home; mount -o loop disk home; rm disk";
    assert!(std::process::Command::new("sh").args(["-ec", mount]).current_dir(&folder).status().unwrap().success());
    let home = folder.path().join("home");
    let host = Host::cold_with(&[&format!("--bind={}:/home", home.display())]);
    nix::mount::umount2(&home, nix::mount::MntFlags::MNT_DETACH).unwrap();
    (host, folder)
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_btrfs_subvolume_in_a_home_is_archived_and_comes_back() {
    let (host, _disk) = host_with_btrfs();
    host.converge(&format!("{DEV1}{OPS}"));
    let create = "import fcntl, os, struct; fcntl.ioctl(os.open('.', 0), 0x5000940E, bytearray(struct.pack('q4088s', 0, b'project')))";
    host.sh_as(
        "dev1",
        &format!(
            "python3 -c \"{create}\"; echo thesis >project/only-copy; [ $(stat -c %d . project | uniq | wc -l) = 2 ]"
        ),
    );
    revoke(&host);

    host.pu(DESTROY).exits(0);
    assert_eq!(host.sh("ls -A /home"), "ops");
    host.pu(RESTORE).exits(0);
    host.converge(&format!("{DEV1}{OPS}"));
    assert_eq!(host.sh_as("dev1", "cat project/only-copy"), "thesis");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn what_arrives_or_changes_after_the_archive_was_written_is_never_deleted() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{OPS}"));
    host.sh_as("dev1", "echo old >notes; python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind(\"socket\")'");
    revoke(&host);
    let after_comparing = |deed: &str| {
        host.write(
            "/usr/local/bin/tar",
            format!("#!/bin/sh\n/bin/tar \"$@\" || exit\n[ $1 != --compare ] || {deed}\n"),
        );
        host.sh("chmod +x /usr/local/bin/tar");
        host.pu(DESTROY)
    };
    after_comparing("echo late >/home/dev1/late").exits(1).says("it lacks /home/dev1/late").says("nothing was deleted");
    after_comparing("echo new >/home/dev1/notes").exits(1).says("/home/dev1/notes has changed meanwhile");

    // Killed in the middle of the deletion, with more arriving before the stage is run again.
    let doomed = "/home/.dev1.provision-users-new";
    host.sh("rm /usr/local/bin/tar");
    host.run(&format!(
        "strace -o /dev/null -P {doomed} -e inject=unlinkat:signal=KILL:when=2 provision-users {DESTROY}"
    ));
    host.sh(&format!("test ! -e /home/dev1; echo later >{doomed}/later; echo newer >{doomed}/notes"));
    host.pu(DESTROY).exits(1).says("the archive has no copy").says("later").says("notes");
    host.pu(RESTORE).exits(1).says("the archive has no copy");
    assert_eq!(host.sh(&format!("cat {doomed}/*; ls -A {doomed} | wc -l; rm {doomed}/*")), "later\nnewer\n2");
    host.pu(DESTROY).exits(0);
    assert_eq!(host.sh("ls -A /home"), "ops");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_restored_home_equals_the_original_in_content_and_metadata() {
    let (host, _disk) = host_with_a_disk();
    host.converge(&format!("{DEV1}{OPS}"));
    host.sh_as("dev1", r#"mkdir -p "deep/$(printf 'x%.0s' {1..200})" empty; echo text >$'odd \n\\name é\xff'; echo one >a; ln a b; ln -s /etc/shadow out
        truncate -s 300M sparse; echo end >>sparse; mkfifo pipe; chmod 2750 deep; chmod 4711 a; setfattr -n user.note -v kept a
        setfacl -m u:ops:rx,d:u:ops:r empty; touch -d '2001-02-03 04:05:06.789' b; mkdir closed; touch closed/x; chmod 0 closed
        echo '@daily true' | crontab"#);
    host.sh(
        "install -m 660 -o dev1 -g mail /etc/hostname /var/mail/dev1; install -o 100007 /dev/null /home/dev1/container; echo built >/home/dev1/by-root; ln /home/dev1/by-root{,2}
         chmod 640 /etc/t3-serve/dev1.env; chgrp mail /etc/t3-serve/dev1.env; printf 'TOKEN=\\xff\\n' >>/etc/t3-serve/dev1.env",
    );
    let all = "cd /home; find dev1 -printf '%p %y %U:%G %m %n %l %T@\\n' | sort; find dev1 -type f -exec cksum {} + | sort
               find dev1 -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex; stat -c '%U:%G %a %s' /var/mail/dev1 /etc/t3-serve/dev1.env; crontab -u dev1 -l";
    let before = host.sh(all);
    revoke(&host);

    host.pu(DESTROY).exits(0);
    host.pu(DESTROY).exits(0).says("No changes");
    assert_eq!(
        host.sh("ls -A /home /var/mail | xargs; stat -c '%a %U' /var/backups/provision-users{,/*}"),
        "/home: ops /var/mail:\n700 root\n600 root"
    );
    host.run("tar --zstd -tf /var/backups/provision-users/*")
        .exits(0)
        .says("home/dev1/sparse")
        .says("var/spool/cron/crontabs/dev1")
        .says("var/mail/dev1");
    host.pu(RESTORE).exits(0);
    host.converge(&format!("{DEV1}{OPS}"));
    assert_eq!(host.sh(all), before);
    assert!(host.sh("du -k /home/dev1/sparse | cut -f1").parse::<u32>().unwrap() < 100);
    host.pu(RESTORE).exits(1).says("an account named dev1 exists");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nothing_outside_the_home_is_deleted_or_archived_through_it() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{OPS}"));
    host.sh(
        "mkdir /srv/outside /home/dev1/mounted; echo MARKER >/srv/outside/file; ln /srv/outside/file '/home/dev1/ha*rd'
             ln -s /srv/outside /home/dev1/soft; mount --bind /srv/outside /home/dev1/mounted",
    );
    revoke(&host);

    host.pu(DESTROY).exits(1).says("something is mounted at /home/dev1/mounted");
    host.sh("umount /home/dev1/mounted");
    host.pu(DESTROY).exits(0).says("hard link to someone else's file");
    assert_eq!(host.read("/srv/outside/file"), "MARKER\n");
    host.run("zstdcat /var/backups/provision-users/* | tr -d '\\0'").says("home/dev1/soft").hides("MARKER");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_home_that_is_the_root_is_shared_or_is_a_link_is_refused() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{OPS}"));
    revoke(&host);
    host.sh("ln -s dev1 /home/link");

    for (arrange, said) in [
        ("usermod -d / dev1", "is the root"),
        ("usermod -d /home/link dev1", "is a link"),
        ("usermod -d /home/link/ dev1", "is a link"),
        ("usermod -d /home/ops dev1", "is shared with ops"),
        ("usermod -d /srv/base dev1", "belongs to UID 0"),
        ("usermod -d /home/dev1 dev1; useradd -M -d /home/link guest", "is shared with guest"),
    ] {
        host.sh(arrange);
        let before = host.snapshot("/home /srv /etc/passwd");
        host.pu(DESTROY).exits(1).says(said);
        assert_eq!(host.snapshot("/home /srv /etc/passwd"), before);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn when_the_archives_disk_fills_up_nothing_is_deleted() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{OPS}"));
    host.sh_as("dev1", "head -c 3M /dev/urandom >big");
    host.sh("mount -t tmpfs -o size=1M,mode=755 none /var/backups");
    revoke(&host);
    let before = host.contents("/home /etc/passwd");

    host.pu(DESTROY).exits(1).says("No space left").says("nothing was deleted");
    assert_eq!((host.contents("/home /etc/passwd"), host.sh("find /var/backups -type f")), (before, String::new()));
    host.sh("mount -o remount,size=10M /var/backups");
    host.run(&format!("TERM=xterm script -qec 'provision-users {DESTROY}' /dev/null"))
        .exits(0)
        .says("dev1: archiving and comparing");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_highest_number_is_not_given_out_again_after_its_account_is_destroyed() {
    let host = Host::cold();
    host.converge(OPS);
    host.converge(&format!("{OPS}{DEV1}"));
    revoke(&host);
    host.pu(DESTROY).exits(0);

    host.converge(&format!("{OPS}{}", user("new", "")));
    assert_eq!(host.sh("id -u new; id -g new; cat /etc/t3-serve/new.env"), "1002\n1002\nT3_PORT=3775");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_version_1_archive_is_restored_and_a_damaged_or_foreign_one_changes_nothing() {
    let host = Host::cold();
    host.roster(&format!("{DEV1}{OPS}"));
    host.sh("cd /root; cp /checkout/tests/fixtures/archive-v1.tar.zst whole; head -c -40 whole >cut; echo text >other; install -m 666 whole open");

    host.pu("restore ops --from /root/whole").exits(1).says("the archive of dev1, not of ops");
    host.pu("restore dev1 --from /root/other").exits(1).says("is not an archive of an account");
    host.pu("restore dev1 --from /root/open").exits(1).says("root will not obey");
    host.pu("restore dev1 --from /root/cut").exits(1);
    assert_eq!(host.sh("ls -A /home; getent passwd dev1 || true"), "");
    host.pu("restore dev1 --from /root/whole").exits(0);
    host.apply();
    assert_eq!(host.sh_as("dev1", "cat notes; crontab -l"), "work\n@daily true");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_second_attempt_never_replaces_the_only_archive_of_what_the_first_deleted() {
    let (host, _disk) = host_with_btrfs();
    host.converge(&format!("{DEV1}{OPS}"));
    host.sh_as("dev1", "echo work >thesis; touch stuck");
    host.sh("chattr +i /home/dev1/stuck");
    revoke(&host);
    host.pu(DESTROY).exits(1).says("cannot delete").says("stuck is immutable");

    host.sh("cd /home; mv .dev1.provision-users-new dev1; chattr -i dev1/stuck; test ! -e dev1/thesis");
    host.pu(DESTROY).exits(0).says("an earlier archive holds files that are gone");
    host.pu("restore dev1 --from /var/backups/provision-users/*.earlier-1.tar.zst").exits(0);
    host.converge(&format!("{DEV1}{OPS}"));
    assert_eq!(host.sh_as("dev1", "cat thesis"), "work");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_unit_that_the_cut_disabled_is_enabled_again_after_a_restore() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{OPS}"));
    host.write(
        "/etc/systemd/system/own.service",
        "[Service]\nUser=dev1\nExecStart=sleep 9000\n[Install]\nWantedBy=multi-user.target\n",
    );
    host.sh("systemctl enable own");
    revoke(&host);
    host.pu(DESTROY).exits(0);
    host.pu(RESTORE).exits(0);
    host.run("systemctl is-enabled own").says("disabled");
    host.converge(&format!("{DEV1}{OPS}"));
    assert_eq!(host.sh("systemctl is-enabled own"), "enabled");
}
