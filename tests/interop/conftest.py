"""Fixtures for the tests that hold the built program against the Python ecosystem."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import shutil
from pathlib import Path
from pydoc_data.topics import topics

import pytest
from huggingface_hub import try_to_load_from_cache
from judged_models import convert, source_of  # noqa: F401
from program import CACHE, ROOT, Program
from tiny_configs import FAMILIES
from tiny_models import corpus_text, save_model


@pytest.fixture(scope="session")
def vqround():
    """The program in the build folder, or the installed one that VQROUND_PROGRAM names."""
    return Program(os.environ.get("VQROUND_PROGRAM", "vqround"))


@pytest.fixture(scope="session")
def outside_data():
    """Public data sets, configs and tokenizers that no package ships. Tests that need them are optional."""
    folder = ROOT / os.environ.get("VQROUND_TEST_DATA", "../shared/data")
    if not folder.is_dir():
        pytest.skip("needs real tokenizers and text: set VQROUND_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def real_model():
    """real_model(name) gives the folder of a model that scripts/setup --test fetched: from the Hub, or a package."""
    packaged = CACHE / "models"

    def folder_of(name):
        config = try_to_load_from_cache(name, "config.json") if "/" in name else packaged / name / "config.json"
        assert config and Path(config).parent.is_dir(), f"needs {name}: run scripts/setup --test"
        return Path(config).parent

    return folder_of


@pytest.fixture(scope="session")
def prose_file(tmp_path_factory):
    """Real English: the language reference that comes with Python."""
    path = tmp_path_factory.mktemp("prose") / "prose.txt"
    path.write_text("\n".join(topics[name] for name in sorted(topics)), encoding="utf-8")
    return path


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


@pytest.fixture
def own_model(tiny_model, tmp_path):
    """The same, but a copy that the test may change."""
    return lambda *family, **settings: shutil.copytree(tiny_model(*family, **settings), tmp_path / "own model")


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
def words_for(tiny_model, quick, tmp_path):
    """words_for(*flags, **config) makes the words of a quick `quantize`, which writes in the test's own folder."""

    def for_config(*usual, **config):
        def words(*flags, out="out", work="work", model=None):
            places = ["--out", tmp_path / out, "--work-dir", tmp_path / work]
            return ["quantize", "--model", model or tiny_model(**config), *usual, *quick, *places, *flags]

        return words

    return for_config


@pytest.fixture
def command(words_for):
    """The words of a quick `quantize` at 3 bits, unless `flags` give a width."""
    return words_for("--bits", 3)
