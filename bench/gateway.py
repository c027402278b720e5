"""Measures the gateway beside other proxies, inside a booted throwaway host. Prints the figures as JSON."""
import http.client
import json
import re
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Callable

assert Path("/run/host/container-manager").exists(), "this is for a throwaway host"
PORTS = {"gateway": 3780, "nginx": 4001, "caddy": 4002, "chp": 4003}
UNITS = {"gateway": "provision-users-gateway", "nginx": "peer-nginx", "caddy": "peer-caddy", "chp": "peer-chp"}
SECRET = "bench" * 8
HEADERS = {"X-Login": "u0", "X-Workstation-Secret": SECRET, "Origin": "http://127.0.0.1:3780"}
SITE, TERMINAL = "/_workstation/apps/site/", "/_workstation/terminal/"
ROUNDS = 5

ROSTER = """
users:
  u0: {authentik_user: u0, k8s_user: u0, tier: power-user}
services: {site: {ports: 8800-8800, template: site@.service, web: true}}
repo: {url: /srv/infra.git}
credentials: {}
gateway: {proxy: {header: X-Login, secret_file: secret}}
"""
NGINX = "daemon off; pid /tmp/{0}.pid; events {{ worker_connections 8192; }} http {{ access_log off; keepalive_requests 9999999; {1} }}"
SITE_SERVER = "server { listen 127.0.0.1:8800; location / { root /srv; try_files /page =404; } }"
NGINX_PROXY = f"""
upstream site {{ server 127.0.0.1:8800; keepalive 64; keepalive_requests 9999999; }}
server {{
  listen 127.0.0.1:4001; proxy_http_version 1.1;
  location {SITE} {{ proxy_pass http://site; proxy_set_header Connection ""; }}
  location {TERMINAL} {{ proxy_pass http://127.0.0.1:7681; proxy_set_header Upgrade websocket; proxy_set_header Connection upgrade; }}
  location / {{ proxy_pass http://127.0.0.1:3773; proxy_set_header Upgrade websocket; proxy_set_header Connection upgrade; }}
}}"""
CADDY = f"""
{{
  admin off
}}
http://:4002 {{
  reverse_proxy {SITE}* 127.0.0.1:8800
  reverse_proxy {TERMINAL}* 127.0.0.1:7681
  reverse_proxy 127.0.0.1:3773
}}"""


def sh(script: str) -> str:
    return subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def get(port: int, path: str) -> http.client.HTTPResponse:
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", path, headers=HEADERS)
    reply = connection.getresponse()
    reply.read()
    assert reply.status == 200, reply.status
    return reply


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class WebSocket:
    def __init__(self, port: int, path: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.incoming = self.socket.makefile("rb")
        upgrade = {"Host": "127.0.0.1:3780", "Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
        upgrade |= {"Sec-WebSocket-Key": "A" * 22 + "==", "Sec-WebSocket-Protocol": "tty"}
        lines = "".join(f"{name}: {value}\r\n" for name, value in (HEADERS | upgrade).items())
        self.socket.sendall(f"GET {path} HTTP/1.1\r\n{lines}\r\n".encode())
        assert b" 101 " in self.incoming.readline()
        while self.incoming.readline().strip():
            pass

    def exchange(self, sent: bytes, awaited: bytes) -> None:
        """A mask of zeros leaves what is sent as it is."""
        self.socket.sendall(bytes([0x82, 0x80 | len(sent), 0, 0, 0, 0]) + sent)
        while True:
            size = self.incoming.read(2)[1]
            size = int.from_bytes(self.incoming.read({126: 2, 127: 8}.get(size, 0)), "big") or size
            if awaited in self.incoming.read(size):
                return


def set_up() -> None:
    temporary = "".join(f"{kind}_temp_path /tmp/site-{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    for path, text in {
        "/etc/provision-users/roster.yaml": ROSTER,
        "/etc/provision-users/secret": SECRET,
        "/etc/provision-users/site@.service": "[Service]\nUser=%i\nExecStart=nginx -e stderr -c /srv/site.conf\n",
        "/srv/site.conf": NGINX.format("site", temporary + SITE_SERVER),
        "/srv/proxy.conf": NGINX.format("proxy", NGINX_PROXY),
        "/srv/Caddyfile": CADDY,
        "/srv/page": "x" * 4096,
    }.items():
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(text, encoding="utf-8")
    sh(f"""
        chmod 600 /etc/provision-users/secret; cp -r /checkout/example/infra.git /srv; chmod -R a+rX /srv
        install /checkout/tests/testbed/t3 /usr/local/bin; provision-users apply >&2
        start() {{ systemd-run -q -p LimitNOFILE=65536 -E HOME=/tmp -E TERM=xterm --unit "$@"; }}
        start peer-nginx nginx -c /srv/proxy.conf
        start peer-caddy caddy run --config /srv/Caddyfile
        start peer-chp /opt/ai-tools/bin/node /opt/browser/node_modules/.bin/configurable-http-proxy \
            --ip 127.0.0.1 --port 4003 --api-ip 127.0.0.1 --api-port 4004 --log-level error
        start peer-ttyd --uid u0 ttyd -i 127.0.0.1 -b {TERMINAL[:-1]} -W tmux -u -L peer new-session -A -s peer
        for port in 3773 8800 7681 4001 4002 4004; do until curl -so /dev/null 127.0.0.1:$port; do sleep 0.1; done; done
        route() {{ curl -sf -d "{{\\"target\\": \\"http://127.0.0.1:$2\\"}}" 127.0.0.1:4004/api/routes$1; }}
        route / 3773; route {SITE} 8800; route {TERMINAL} 7681
    """)
    HEADERS["Cookie"] = get(3780, "/").headers["Set-Cookie"].split(";")[0]


def load(port: int) -> list[str]:
    headers = [f"-H{name}: {value}" for name, value in HEADERS.items()]
    return ["wrk", "-t1", "-c32", "-d5", *headers, f"http://127.0.0.1:{port}{SITE}page"]


def requests_a_second(port: int) -> float:
    report = subprocess.run(load(port), check=True, capture_output=True, text=True).stdout
    assert "Non-2xx" not in report and "errors" not in report, report
    return float(re.findall(r"Requests/sec:\s*([\d.]+)", report)[0])


def keystrokes() -> dict[str, float]:
    """The proxies take turns key by key. Each peer has a tmux session to itself, in turn with the gateway's."""
    times: dict[str, list[float]] = {name: [] for name in PORTS}
    for peer in list(PORTS)[1:]:
        terminals = {name: WebSocket(PORTS[name], TERMINAL + "ws") for name in ("gateway", peer)}
        for terminal in terminals.values():
            terminal.exchange(b'{"columns": 200, "rows": 50}', b"$")
            terminal.exchange(b"0\x15clear; echo $((6 * 7))\r", b"42")
        for letter in b"qwz" * 200:
            for name, terminal in terminals.items():
                time.sleep(0.005)
                times[name].append(seconds(lambda: terminal.exchange(bytes([ord("0"), letter]), bytes([letter]))))
        for terminal in terminals.values():
            terminal.socket.shutdown(socket.SHUT_RDWR)
    return {name: statistics.median(taken) for name, taken in times.items()}


def hops() -> dict[str, float]:
    """The same to a server that only echoes, and that the gateway too reaches in one hop."""
    sockets = {name: WebSocket(port, "/ws") for name, port in (PORTS | {"direct": 3773}).items()}
    times: dict[str, list[float]] = {name: [] for name in sockets}
    for _ in range(600):
        for name, each in sockets.items():
            time.sleep(0.005)
            times[name].append(seconds(lambda: each.exchange(b"x", b"x")))
    return {name: statistics.median(taken) for name, taken in times.items()}


def megabytes_for_sockets(name: str) -> float:
    sockets = [WebSocket(PORTS[name], "/ws") for _ in range(1000)]
    for each in sockets:
        each.exchange(b"x", b"x")
    main = sh(f"systemctl show -P MainPID {UNITS[name]}")
    return max(map(int, sh(f"ps -o rss= --pid {main} --ppid {main}").split())) / 1024


def first_page() -> float:
    sh("systemctl stop provision-users-page@u0.service; sleep 0.5")
    return seconds(lambda: get(3780, "/_workstation/"))


def back_after_kill() -> float:
    with subprocess.Popen(load(3780), stdout=subprocess.DEVNULL):
        time.sleep(1)
        main = sh("systemctl show -P MainPID provision-users-gateway")
        return seconds(lambda: (sh(f"kill -KILL {main}; while kill -0 {main} 2>/dev/null; do :; done"), get(3780, SITE)))


def processes_when_away() -> int:
    WebSocket(3780, TERMINAL + "ws").socket.shutdown(socket.SHUT_RDWR)
    time.sleep(35)
    return int(sh("pgrep -cf '_[_]page|workstation-termina[l]' || true"))


def cut_off() -> float:
    echo = WebSocket(3780, "/ws")
    with subprocess.Popen(["provision-users", "offboard", "u0", "--hold"], stdout=sys.stderr):
        return seconds(echo.incoming.read)


set_up()
rounds = [{name: requests_a_second(port) for name, port in PORTS.items()} for _ in range(ROUNDS)]
print(json.dumps({
    "requests": {name: statistics.median(each[name] for each in rounds) for name in PORTS},
    "keystroke": keystrokes(),
    "hop": hops(),
    "sockets_mb": {name: megabytes_for_sockets(name) for name in PORTS},
    "first_page": statistics.median(first_page() for _ in range(11)),
    "back": max(back_after_kill() for _ in range(ROUNDS)),
    "away": processes_when_away(),
    "cut_off": cut_off(),
}))
