"""Runs `recorder report --serve`, and reads its pages."""

import html
import re
import subprocess
import time
from contextlib import contextmanager

import httpx

from tests.harness.commands import COMMAND


@contextmanager
def open_site(data, *options):
    """Yields a client whose base address is the site's."""
    command = [*COMMAND, "report", "--data", str(data), "--serve", "0", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            first_line = process.stderr.readline()
            found = re.search(r"http://\S+", first_line)
            assert found, first_line + process.stderr.read()
            with httpx.Client(base_url=found[0], timeout=120) as client:
                client.pid = process.pid
                yield client
        finally:
            process.terminate()
        log = process.stderr.read()
    assert process.returncode == 0 and "Traceback" not in log, log


def page(client, address):
    reply = client.get(address)
    assert reply.status_code == 200, text_of(reply.text)
    return reply.text


def settled(client, address):
    """The page, once it has all that is worked out in the background."""
    for _ in range(600):
        markup = page(client, address)
        if "being audited" not in markup and "still being counted" not in markup:
            return markup
        time.sleep(0.1)
    raise AssertionError(f"{address} never settles")


def text_of(markup):
    """What a person reads, on one line."""
    without_styles = re.sub(r"<(style|title)>.*?</\1>", "", markup, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", without_styles)).split())


def links_of(markup):
    return [html.unescape(link) for link in re.findall(r'<a [^>]*href="([^"]*)"', markup)]


def block_of(markup, name):
    """The text of the `pre` with that id."""
    return html.unescape(re.search(rf'<pre id="{name}">(.*?)</pre>', markup, re.DOTALL)[1])
