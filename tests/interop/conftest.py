"""Fixtures for the tests that hold the built program against the Python ecosystem."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
from program import ROOT, Program
from tiny_models import FAMILIES, corpus_text, save_model


@pytest.fixture(scope="session")
def vqround():
    return Program("vqround")


@pytest.fixture(scope="session")
def outside_data():
    """Real tokenizers and text, which are not in the repository."""
    folder = ROOT / os.environ.get("VQROUND_TEST_DATA", "../shared/data")
    if not folder.is_dir():
        pytest.skip("needs real tokenizers and text: set VQROUND_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """tiny_model(family, dtype=..., **config) gives a folder that tests share: copy it before changing it."""
    folders = {}

    def folder_of(family="llama", **settings):
        key = repr((family, sorted(settings.items())))
        if key not in folders:
            folders[key] = save_model(tmp_path_factory.mktemp("model"), family, **settings)
        return folders[key]

    return folder_of


@pytest.fixture(params=FAMILIES)
def family(request):
    return request.param


@pytest.fixture(scope="session")
def text_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(corpus_text(), encoding="utf-8")
    return path


@pytest.fixture(scope="session")
def quick(text_file):
    """Flags that make `quantize` take about a second on a tiny model."""
    return ["--calib", text_file, "--samples", 12, "--seqlen", 32, "--steps", 4, "-k", 64, "-d", 4]


@pytest.fixture
def command(tiny_model, quick, tmp_path):
    """The words of a quick `quantize`, with its output and work directory in the test's own folder."""

    def words(*flags, out="out", work="work", model=None):
        places = ["--out", tmp_path / out, "--work-dir", tmp_path / work]
        return ["quantize", "--model", model or tiny_model(), "--bits", 3, *quick, *places, *flags]

    return words
