"""The report, as a browser sees it."""

import json
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

HOSTILE = "<script>console.error(\"x\")<\\script> 'é' &amp;"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data)


def in_chromium(file):
    """The page's elements and its console's lines. No name resolves, so the browser reaches no host."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium: scripts/setup --test installs it on Debian")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={file.parent / 'browser'}", "--enable-logging=stderr", "--dump-dom"]
    done = subprocess.run([browser, *flags, file.as_uri()], capture_output=True, text=True, timeout=300, check=True)
    return Page(done.stdout), [line for line in done.stderr.splitlines() if "CONSOLE" in line]


@pytest.fixture(scope="module")
def runs(vqround, tiny_model, quick, text_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    text = shutil.copy(text_file, folder / f"{HOSTILE}.txt")
    outs = {(k, d): folder / f"{HOSTILE} {k} {d}" for k, d in [(16, 4), (64, 4), (16, 8)]}
    for (k, d), out in outs.items():
        vqround.succeed("quantize", "--model", tiny_model(), *quick, "-k", k, "-d", d, "--eval", text, "--out", out)
    return list(outs.values())


def test_a_sweep_opens_without_errors_and_names_stay_text(vqround, runs, tmp_path):
    vqround.succeed("report", *runs, "--out", tmp_path / "sweep.html")
    page, console = in_chromium(tmp_path / "sweep.html")
    assert console == []
    assert "script" not in page.tags and not {"src", "href"} & page.attributes
    assert runs[0].name in page.texts
    titles = ["Distillation loss", "Undecided weights", "Error by layer", "Error density of H − Ĥ", "Singular values"]
    assert {*titles, "Codebook size and vector dimension", "d = 8"} <= set(page.texts)
    perplexity = json.loads((runs[1] / "vqround.json").read_text(encoding="utf-8"))["eval"][0]["perplexity"]
    assert page.texts.count(f"{perplexity:.4g}") >= 2

    # The browser does report what a page does wrong.
    broken = (tmp_path / "sweep.html").read_text(encoding="utf-8").replace('<circle cx="', '<circle cx="x', 1)
    (tmp_path / "broken.html").write_text(broken, encoding="utf-8")
    assert in_chromium(tmp_path / "broken.html")[1] != []


def test_one_run_is_no_sweep_and_a_report_replaces_only_a_report(vqround, runs, tmp_path):
    for _ in range(2):
        assert vqround.json("report", runs[0], "--out", tmp_path / "r.html")["runs"] == 1
    texts = Page((tmp_path / "r.html").read_text(encoding="utf-8")).texts
    assert "down_proj" in texts and "Codebook size and vector dimension" not in texts
    (tmp_path / "mine.html").write_text("mine")
    assert "not a report" in vqround.refusal("report", runs[0], "--out", tmp_path / "mine.html")
    assert "has no vqround.json" in vqround.refusal("report", tmp_path, "--out", tmp_path / "r.html")
    assert "required" in vqround.refusal("report", "--out", tmp_path / "r.html")


def test_files_with_values_of_the_wrong_kind_still_give_a_page(vqround, runs, tmp_path):
    def spoiled(value, depth):
        if depth == 0 or not isinstance(value, dict | list):
            return 1e308 if isinstance(value, str) else "text"
        if isinstance(value, list):
            return [spoiled(item, depth - 1) for item in value]
        return {key: item if key == "version" else spoiled(item, depth - 1) for key, item in value.items()}

    for depth in range(1, 6):
        copy = shutil.copytree(runs[0], tmp_path / str(depth))
        for file in copy.glob("vqround*.json"):
            file.write_text(json.dumps(spoiled(json.loads(file.read_text(encoding="utf-8")), depth)))
        vqround.succeed("report", copy, runs[1], "--out", tmp_path / "r.html")
        assert runs[1].name in Page((tmp_path / "r.html").read_text(encoding="utf-8")).texts
