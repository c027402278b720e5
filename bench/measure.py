"""measure.py CASE COUNT: one measurement, inside a throwaway host. Prints its seconds and peak megabytes as JSON.

The converged work is the same for every tool. For each user: an account, a 0700 home, four links, a kubeconfig and a
port file.
"""
import json
import os
import random
import statistics
import subprocess
import sys
import time
from pathlib import Path

assert Path("/run/host/container-manager").exists(), "this is for a throwaway host"
CASE, COUNT = sys.argv[1], int(sys.argv[2])
USERS = [(f"u{number}", 2000 + number) for number in range(COUNT)]
LINKS = ["agents", "commands", "rules", "skills"]
SECTIONS = "inherit: {base: /checkout/example/base}\nkubernetes: {server: 'https://c.example.com', oidc: {issuer: 'https://s.example.com', client_id: k}}\n"
Result = dict[str, float]


def sh(script: str) -> None:
    subprocess.run(["bash", "-ec", script], check=True, stdout=sys.stderr)


def timed(command: str, runs: int = 1, code: int = 0) -> Result:
    """The median time, and the largest process's peak memory."""
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        run = subprocess.run(["time", "-qf", "%M", "-o", "/tmp/peak", "sh", "-ec", command], capture_output=True, text=True, check=False)
        seconds.append(time.perf_counter() - start)
        assert run.returncode == code, run.stdout[-2000:] + run.stderr[-2000:]
    return {"seconds": statistics.median(seconds), "mb": int(Path("/tmp/peak").read_text()) / 1024}


def roster(sections: str, users: list[tuple[str, int]] = USERS, more_keys: str = "") -> None:
    """In `more_keys`, {0} stands for the account."""
    entries = "".join(f"\n  {name}: {{authentik_user: {name}.login, k8s_user: {name}, tier: power-user{more_keys.format(name)}}}" for name, _ in users)
    Path("/etc/provision-users").mkdir(exist_ok=True)
    Path("/etc/provision-users/roster.yaml").write_text(f"users: {entries or '{}'}\n{sections}")


def make_accounts() -> None:
    """Spares every tool the slow first making of thousands of accounts, which is not what is measured."""
    for path, line in [("passwd", "{0}:x:{1}:{1}::/home/{0}:/bin/bash\n"), ("group", "{0}:x:{1}:\n"), ("shadow", "{0}:*:20000::::::\n"), ("gshadow", "{0}:!::\n")]:
        with open(f"/etc/{path}", "a", encoding="utf-8") as file:
            file.writelines(line.format(*user) for user in USERS)
    for name, uid in USERS:
        os.mkdir(f"/home/{name}", 0o700)
        os.chown(f"/home/{name}", uid, uid)
    os.makedirs("/etc/t3-serve")


def converged(command: str, runs: int) -> Result:
    make_accounts()
    timed(command)
    assert os.path.isfile(f"/home/{USERS[-1][0]}/.kube/config")
    return timed(command, runs)


def ours() -> Result:
    roster(SECTIONS)
    result = converged("provision-users", 21)
    sh("provision-users plan --check")
    return result


def make_base() -> None:
    sh("cp -r /checkout/example/base /srv/base; rm -r /srv/base/skills; echo 'Be brief.' >/srv/base/CLAUDE.md")
    for number in range(60):
        skill = Path(f"/srv/base/skills/skill-{number}")
        skill.mkdir(parents=True)
        (skill / "SKILL.md").write_text(f"---\nname: {skill.name}\ndescription: Does task {number}.\n---\nDo it.\n")
    sh("chmod -R u=rwX,go=rX /srv/base")


def equipped() -> Result:
    """The same users with all that the AI tools need. A converged run starts none of the tools, so empty programs do."""
    make_base()
    sh("for tool in claude codex gemini; do echo '#!/bin/sh' >/usr/local/bin/$tool; chmod 755 /usr/local/bin/$tool; done")
    roster("credentials: {}\n", [])
    kinds = ["anthropic", "openai", "gemini"]
    for kind in kinds:
        sh(f"echo bench-{kind}-0123456789abcdefghij | provision-users creds set team-{kind} --kind {kind}")
    credentials = {"defaults": {kind: f"team-{kind}" for kind in kinds}, "mcp_servers": {"docs": {"url": "https://mcp.example.com/docs"}}}
    sections = SECTIONS.replace("/checkout/example/base", "/srv/base") + f"credentials: {json.dumps(credentials)}\n"
    roster(sections, more_keys=", name: User {0}, email: {0}@example.com")
    result = converged("provision-users", 21)
    sh(f"provision-users plan --check; grep -q bench-anthropic /home/{USERS[-1][0]}/.config/workstation/env")
    return result


def systemd() -> Result:
    Path("/tmp/users.conf").write_text("".join(f"u {name} {uid} - /home/{name} /bin/bash\n" for name, uid in USERS))
    lines = []
    for name, uid in USERS:
        lines += [f"d /home/{name}{below} 0700 {name} {name}" for below in ("", "/.claude", "/.kube")]
        lines += [f"L /home/{name}/.claude/{link} - - - - /checkout/example/base/{link}" for link in LINKS]
        lines += [f"f /home/{name}/.kube/config 0600 {name} {name} - kubeconfig", f"f /etc/t3-serve/{name}.env 0644 root root - T3_PORT={uid}"]
    Path("/tmp/files.conf").write_text("\n".join(lines))
    return converged("systemd-sysusers /tmp/users.conf; systemd-tmpfiles --create /tmp/files.conf", 11)


def puppet() -> Result:
    Path("/etc/facter").mkdir(exist_ok=True)
    Path("/etc/facter/facter.conf").write_text('facts: {blocklist: ["EC2", "GCE", "az_metadata", "cloud", "ec2_metadata", "ec2_userdata", "gce"]}')
    Path("/tmp/site.pp").write_text(f"""
        $users = {json.dumps(dict(USERS)).replace(":", " =>")}
        $users.each |$name, $uid| {{
          user {{ $name: ensure => present, uid => $uid, home => "/home/$name", shell => '/bin/bash' }}
          file {{ ["/home/$name", "/home/$name/.claude", "/home/$name/.kube"]: ensure => directory, owner => $name, mode => '0700' }}
          {json.dumps(LINKS)}.each |$link| {{ file {{ "/home/$name/.claude/$link": ensure => link, target => "/checkout/example/base/$link" }} }}
          file {{ "/home/$name/.kube/config": content => 'kubeconfig', replace => false, owner => $name, mode => '0600' }}
          file {{ "/etc/t3-serve/${{name}}.env": content => "T3_PORT=$uid" }}
        }}""")
    return converged("puppet apply /tmp/site.pp", 3 if COUNT < 100 else 1)


def ansible() -> Result:
    def task(module: str, arguments: dict[str, object], inner: list[str]) -> dict[str, object]:
        return {module: arguments, "loop": [{"name": name, "uid": uid, "inner": each} for name, uid in USERS for each in inner]}

    home, owner = "/home/{{ item.name }}", "{{ item.name }}"
    tasks = [
        task("user", {"name": owner, "uid": "{{ item.uid }}", "shell": "/bin/bash"}, [""]),
        task("file", {"path": home + "{{ item.inner }}", "state": "directory", "owner": owner, "mode": "0700"}, ["", "/.claude", "/.kube"]),
        task("file", {"path": home + "/.claude/{{ item.inner }}", "src": "/checkout/example/base/{{ item.inner }}", "state": "link", "follow": False}, LINKS),
        task("copy", {"dest": home + "/.kube/config", "content": "kubeconfig", "force": False, "owner": owner, "mode": "0600"}, [""]),
        task("copy", {"dest": "/etc/t3-serve/{{ item.name }}.env", "content": "T3_PORT={{ item.uid }}"}, [""]),
    ]
    Path("/tmp/site.json").write_text(json.dumps([{"hosts": "localhost", "connection": "local", "gather_facts": False, "tasks": tasks}]))
    return converged("LC_ALL=C.UTF-8 ANSIBLE_PIPELINING=1 ansible-playbook /tmp/site.json", 1)


def first() -> Result:
    roster(SECTIONS)
    return timed("provision-users")


def useradd() -> Result:
    return timed("; ".join(f"useradd -m {name}" for name, _ in USERS))


def text(generator: random.Random, size: int) -> bytes:
    """Compresses about as well as source code does."""
    words = [generator.randbytes(3).hex().encode() for _ in range(300)]
    return b" ".join(generator.choices(words, k=size // 7))


def make_repository() -> None:
    generator = random.Random(1)
    sh("git init -q -b master /tmp/work")
    for commit in range(20):
        for number in generator.sample(range(2000), 200) if commit else range(2000):
            Path(f"/tmp/work/{number % 50}").mkdir(exist_ok=True)
            Path(f"/tmp/work/{number % 50}/{number}").write_bytes(text(generator, 4000))
        sh("cd /tmp/work; git add .; git -c gc.auto=0 -c user.name=b -c user.email=b@example.com commit -qm more")
    sh("git clone -q --bare --no-local /tmp/work /srv/infra.git")


def clones() -> Result:
    make_repository()
    roster("")
    sh("provision-users")
    roster("repo: {url: /srv/infra.git}\n")
    return timed("provision-users")


def git() -> Result:
    make_repository()
    return timed("; ".join(f"git clone -q --no-hardlinks /srv/infra.git /home/{name}" for name, _ in USERS))


def make_home() -> None:
    """COUNT megabytes on a real disk: half in 64 KB text files, half in 16 MB files that do not compress."""
    sh("chmod 755 /disk; mkdir /disk/{home,backups}; mount --bind /disk/home /home; mount --bind /disk/backups /var/backups")
    roster("", [("u0", 0)])
    sh("provision-users")
    generator = random.Random(1)
    texts = [text(generator, 1 << 16) for _ in range(256)]
    for number in range(COUNT * 8):
        Path(f"/home/u0/{number // 256}").mkdir(exist_ok=True)
        Path(f"/home/u0/{number // 256}/{number}").write_bytes(texts[number % 256])
    for number in range(COUNT // 32):
        Path(f"/home/u0/blob{number}").write_bytes(generator.randbytes(16 << 20))
    roster("offboard: {grace_days: 0}\n", [])
    sh("chown -R u0: /home/u0; provision-users offboard u0 --stage cut; provision-users offboard u0 --stage revoke; sync -f /home")


def destroy() -> Result:
    make_home()
    return timed("provision-users offboard u0 --stage destroy --confirm u0")


def tar() -> Result:
    make_home()
    return timed("tar --zstd -C / -cf /var/backups/u0.tar.zst home/u0; tar --zstd -C / --compare -f /var/backups/u0.tar.zst")


def largest() -> Result:
    entries = "".join(f"  u{n}: {{authentik_user: u{n}, k8s_user: u{n}, tier: admin}} # {'x' * 760}\n" for n in range(20000))
    Path("/tmp/roster").write_text("users:\n" + entries)
    return timed("provision-users validate --roster /tmp/roster", 3)


def refusals() -> Result:
    size = (16 << 20) - 100
    laughs = "a0: &a0 lol\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 30))
    results = []
    for content in [
        "#" * (size + 200), "[" * size, "- " * (size // 2), laughs, "users: [" + "a," * (size // 2), "[" + "a," * (size // 2),
        "users:\n" + "- a\n" * (size // 4), "users:\n" + "".join(f" k{n}: a\n" for n in range(size // 13)), "users: {" + "a: &a b, " * (size // 9),
    ]:
        Path("/tmp/roster").write_text(content)
        results.append(timed("provision-users validate --roster /tmp/roster", 3, code=1))
        print(repr(content[:20]), results[-1], file=sys.stderr)
    return {key: max(result[key] for result in results) for key in ("seconds", "mb")}


CASES = {case.__name__: case for case in (ours, equipped, systemd, puppet, ansible, first, useradd, clones, git, destroy, tar, largest, refusals)}
print(json.dumps(CASES[CASE]()))
