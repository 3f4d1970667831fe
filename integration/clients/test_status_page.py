"""The status page, as Chromium has it."""

import re
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from html import unescape
from html.parser import HTMLParser

import pytest
from conftest import HOST, PATIENCE_SECONDS, address, wait_until


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links = [], []
        self.feed(markup)
        self.figures = dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", markup))
        self.alerts = [unescape(it) for it in re.findall('role="alert">(.*?)</p>', markup)]
        head, *rows = (
            [unescape(re.sub("<.*?>", "", it)).strip() for it in re.split("<t[hd].*?>", row)[1:]]
            for row in re.findall("(?s)<tr>(.*?)</tr>", markup)
        )
        self.rows = [dict(zip(head, row, strict=True)) for row in rows]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("href", "src")]

    def column(self, name):
        return [float(re.sub("[,%]", "", row[name])) for row in self.rows]


@pytest.fixture
def view(folder):
    def view(port):
        command = [
            "chromium",
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
        ]
        # It reaches for no other host, not even for its own updates.
        command += [f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}", "--no-proxy-server"]
        command += ["--disable-background-networking", "--enable-logging=stderr"]
        command += [f"--user-data-dir={folder}/chromium", "--dump-dom", f"http://{HOST}:{port}/"]
        shown = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
        assert shown.returncode == 0, shown.stderr
        assert "CONSOLE" not in shown.stderr
        page = Page(shown.stdout)
        assert page.links == ["data:,", "metrics", "health"]
        assert not {"script", "form", "img"} & {*page.tags}
        return page

    return view


def test_a_server_shows_its_shards_its_disk_tier_and_its_expiry(start_server, free_port, view):
    port = free_port()
    client = start_server("--metrics-port", str(port), "--nds", "yes").connect()
    client.mset({f"key:{number}": "v" for number in range(1500)})
    client.set("brief", "v", px=1)
    wait_until(lambda: client.info()["expired_keys"] == 1)
    with ThreadPoolExecutor() as pool:
        shown = pool.submit(view, port)
        while not shown.done():
            client.get("key:1")
    page = shown.result()

    assert page.tags.count("circle") == 4
    assert sum(page.column("Share")) == pytest.approx(100, abs=0.3)
    assert sum(page.column("Keys in memory")) == 1500
    busy = [row["Shard"] for row in page.rows if row["Key uses/s"] != "0"]
    assert busy == [client.execute_command("ARRAY", "TARGET", "key:1").decode()]
    assert 90 < float(page.figures["Hit rate"].rstrip("%")) <= 100
    assert page.figures["Keys to flush"] == "1,501"
    assert page.figures["Expired"] == "1"
    assert page.figures["Lateness, p99"].startswith("under")
    assert page.alerts == []
    with urllib.request.urlopen(f"http://{HOST}:{port}/") as response:
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]


def test_a_proxy_shows_its_nodes_a_rehash_and_a_failure(nodes, start_proxy, free_port, view):
    port, name = free_port(), "<img/src>&lt"
    lines = [f"{address(nodes[0])} {name}", address(nodes[1])]
    options = ["--metrics-port", str(port), "--array-rehash-rate", "10"]
    client = start_proxy(lines, *options).connect()
    client.mset({f"key:{number}": "v" for number in range(30_000)})
    page = view(port)
    assert [row["Node"] for row in page.rows] == [name, address(nodes[1])]
    assert page.column("Keys") == [node.connect().dbsize() for node in nodes[:2]]
    assert page.figures["Rehash"] == "not needed"

    client.execute_command("ARRAY", "ADD", address(nodes[2]), "third")
    client.execute_command("ARRAY", "REHASH")
    wait_until(lambda: client.info("array")["array_moved_keys"])
    nodes[2].kill()
    wait_until(lambda: client.info("array")["array_nodes_down"])
    page = view(port)
    assert [row["State"] for row in page.rows] == ["up", "up", "down"]
    assert any("third" in alert for alert in page.alerts)
    assert (page.figures["Rehash"], page.figures["Previous nodes"]) == ("running", "2")
    assert "progress" in page.tags
