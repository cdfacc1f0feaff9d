import base64
import re
from html.parser import HTMLParser

from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.journals import Script


def report(data, out):
    recorder("report", "--data", data, "--out", out)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page := out.read_text())
    return page, tags


def test_the_page_is_self_contained_and_has_every_chart(history, tmp_path):
    page, tags = report(history.data, tmp_path / "r.html")
    labels = [attributes["aria-label"].split()[0] for tag, attributes in tags if tag == "svg"]
    assert labels == [*["Coverage"] * 8, "Frames", "Receive", "Price", "Depth", "Price", "Depth"]
    assert sum(attributes.get("class") == "gap" for _, attributes in tags) > 20
    links = [value for _, attributes in tags for name, value in attributes.items() if name in ("src", "href")]
    links.remove("data:,")  # an empty icon
    assert [base64.b64decode(link.removeprefix("data:image/png;base64,"))[:4] for link in links] == [
        b"\x89PNG"
    ] * 2
    assert page.index("Longest gaps") < page.index("<h2>Coverage")
    assert "sequence_gap" in page and re.search(r"p50 \d ms", page) and "nan" not in page.split("base64")[0]


def test_venue_text_is_escaped(tmp_path):
    symbol = '"><script>alert(1)</script>'
    with Script(tmp_path) as script:
        script.send(frames.bitget_trades(1, symbol=symbol), frames.bitget("<script>", [{}], symbol=symbol))
        script.send(frames.bitget_book(1, 0, {1: 1}, {2: 1}, symbol=symbol, channel="books5"))
    page, tags = report(tmp_path, tmp_path / "r.html")
    assert "&lt;script&gt;alert(1)" in page and "script" not in [tag for tag, _ in tags]
