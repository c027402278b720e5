"""Runs each measurement in a host of its own, and prints the table."""
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Callable

CHECKOUT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ["PROVISION_USERS_TESTBED"])
BINARY = sys.argv[1]


def run_host(image: str, disk: str, arguments: list[str]) -> subprocess.CompletedProcess[str]:
    host = [str(CHECKOUT / "tests/testbed/host"), f"bench-{os.getpid()}", str(CACHE / image), "--volatile=overlay"]
    binds = [f"--bind-ro={CHECKOUT}:/checkout", f"--bind-ro={BINARY}:/usr/local/bin/provision-users", f"--bind={disk}:/disk"]
    return subprocess.run(host + binds + arguments, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)


def measure(case: str, count: int = 0) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=CACHE) as disk:
        run = run_host("bench", disk, ["--console=pipe", "--as-pid2", "python3", "/checkout/bench/measure.py", case, str(count)])
    if run.returncode != 0:
        sys.exit(f"{case} failed:\n{run.stderr}")
    return json.loads(run.stdout)


def in_turns(*cases: tuple[str, int], rounds: int = 5) -> list[dict[str, float]]:
    """Each case's median time and highest peak. They take turns, so that a busy spell of the machine falls on all."""
    turns = [[measure(*case) for case in cases] for _ in range(rounds)]
    return [{"seconds": statistics.median(run["seconds"] for run in runs), "mb": max(run["mb"] for run in runs)} for runs in zip(*turns)]


def took(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def line(work: str, ours: str, peers: str, target: str, met: bool) -> None:
    print(f"| {work} | {ours} | {peers} | {target} | {'met' if met else '**missed**'} |", flush=True)


def row(work: str, ours: dict[str, float], peers: str, target: str, met: bool) -> None:
    line(work, f"{took(ours['seconds'])}, {ours['mb']:.0f} MB", peers, target, met)


def small() -> None:
    ours, systemd = in_turns(("ours", 10), ("systemd", 10))
    pair, puppet, ansible = systemd["seconds"], measure("puppet", 10)["seconds"], measure("ansible", 10)["seconds"]
    peers = f"systemd pair {took(pair)}; Puppet {took(puppet)}; Ansible {took(ansible)}"
    row("converged, 10 users", ours, peers, "at most the pair; 100× faster than Puppet", ours["seconds"] <= min(pair, puppet / 100))


def large() -> None:
    ours, systemd, huge = in_turns(("ours", 1000), ("systemd", 1000), ("ours", 10000))
    pair, puppet = systemd["seconds"], measure("puppet", 1000)["seconds"]
    peers = f"systemd pair {took(pair)}; Puppet {took(puppet)}"
    row("converged, 1,000 users", ours, peers, "a tenth of the pair; under 50 MB", ours["seconds"] <= pair / 10 and ours["mb"] < 50)
    ratio = huge["seconds"] / ours["seconds"]
    row("converged, 10,000 users", huge, f"{ratio:.1f}× our time at 1,000", "at most 12×", ratio <= 12)


def equipped() -> None:
    ours, plain = in_turns(("equipped", 1000), ("ours", 1000))
    ratio = ours["seconds"] / plain["seconds"]
    peers = f"{ratio:.1f}× the plain run's {took(plain['seconds'])}"
    row("converged, 1,000 users with three AI tools and 60 skills", ours, peers, "at most 2.5×", ratio <= 2.5)


def first() -> None:
    ours, peer = in_turns(("first", 200), ("useradd", 200))
    loop = peer["seconds"]
    row("first run, 200 users, no clones", ours, f"`useradd -m` loop {took(loop)}", "at most 1.5× the loop", ours["seconds"] <= 1.5 * loop)


def clones() -> None:
    ours, peer = in_turns(("clones", 10), ("git", 10))
    git = peer["seconds"]
    row("10 clones", ours, f"`git clone` ten times {took(git)}", "no slower", ours["seconds"] <= git)


def archive() -> None:
    ours, peer = in_turns(("destroy", 2048), ("tar", 2048), rounds=3)
    tar = peer["seconds"]
    row("destroy, 2 GB home", ours, f"`tar --zstd` and `--compare` {took(tar)}", "no slower; under 150 MB", ours["seconds"] <= tar and ours["mb"] < 150)


def limits() -> None:
    largest = measure("largest")
    row("validate, 20,000 users in 16 MB", largest, "", "accepted", True)
    ours = measure("refusals")
    row("the costliest of 9 rosters past a limit", ours, "", "refused within 1 s and 200 MB", ours["seconds"] < 1 and ours["mb"] < 200)


def gateway() -> None:
    binds = [f"--bind-ro={CACHE}/{part}:/opt/{part}" for part in ("ai-tools", "browser")]
    binds += [f"--bind-ro={CACHE}/ttyd/ttyd:/usr/local/bin/ttyd", f"--bind-ro={CHECKOUT}/bench/gateway.service:/etc/systemd/system/bench.service"]
    with tempfile.TemporaryDirectory(dir=CACHE) as disk:
        run = run_host("web-image", disk, [*binds, "--capability=CAP_NET_ADMIN", "--boot", "systemd.wants=bench.service"])
        files = {path.name: path.read_text() for path in Path(disk).iterdir()}
    if not files.get("result"):
        sys.exit(f"gateway failed:\n{run.stderr}{files.get('errors', '')}")
    found = json.loads(files["result"])

    def compared(work: str, figures: dict[str, float], show: Callable[[float], str], target: str, met: bool) -> None:
        names = {"nginx": "nginx", "caddy": "Caddy", "chp": "configurable-http-proxy"}
        line(work, show(figures["gateway"]), "; ".join(f"{name} {show(figures[key])}" for key, name in names.items()), target, met)

    requests, keys, sockets = found["requests"], found["keystroke"], found["sockets_mb"]
    compared("gateway, requests a second", requests, "{:,.0f}".format, "at least nginx's", requests["gateway"] >= requests["nginx"])
    compared("a keystroke's echo", keys, lambda seconds: f"{seconds * 1e6:.0f} µs", "no slower than Caddy", keys["gateway"] <= keys["caddy"])
    added = {name: taken - found["hop"]["direct"] for name, taken in found["hop"].items()}
    compared("what one hop adds to an echo", added, lambda seconds: f"{seconds * 1e6:.0f} µs", "", True)
    compared("1,000 open WebSockets", sockets, "{:.0f} MB".format, "under 50 MB", sockets["gateway"] < 50)
    line("an idle user's first page", took(found["first_page"]), "", "within 100 ms", found["first_page"] <= 0.1)
    line("our processes for a user who is away", str(found["away"]), "", "none", found["away"] == 0)
    line("back after a kill under load", took(found["back"]), "", "within 2 s", found["back"] <= 2)
    line("a hold ends a WebSocket", took(found["cut_off"]), "", "within 2 s", found["cut_off"] <= 2)


CASES: list[Callable[[], None]] = [small, large, equipped, first, clones, archive, limits, gateway]
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
print("| work | provision-users | beside it | target | |\n|---|---|---|---|---|")
for run_case in CASES:
    if run_case.__name__ in sys.argv[2:] or not sys.argv[2:]:
        run_case()
