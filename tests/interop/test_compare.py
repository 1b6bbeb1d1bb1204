"""The parts of `scripts/compare llama.cpp` that need no llama.cpp."""

import sys
from xml.etree import ElementTree

import pytest
from program import ROOT

sys.path.insert(0, str(ROOT / "scripts"))

from comparison.llama_cpp.bench import read_verdict
from comparison.llama_cpp.chart import draw
from comparison.llama_cpp.points import PEER, Point, Result, Verdict
from comparison.process import Cost, ProcessError


def test_a_share_names_only_our_file():
    point = Point.parse("q4_k+q6_k@.75")
    assert (point.label(PEER), point.label("vqround"), point.share) == ("Q4_K+Q6_K", "Q4_K+Q6_K@0.75", 0.75)


def test_a_verdict_is_read_and_one_that_is_not_finite_fails(tmp_path):
    log = tmp_path / "log"
    perplexities = "Mean PPL(Q)   :  31.5 ±  2.0\nMean PPL(base)  :  30.0 ±  1.0\nMean PPL(Q)/PPL(base) : 1.05 ± 0.1\n"
    log.write_text(perplexities + "Mean    KLD:   0.25 ±   0.01\n", encoding="utf-8")
    assert read_verdict(log) == Verdict(0.25, 0.01, 31.5, 30.0)
    for ending in ["Mean    KLD:   -nan ±   0.0\n", ""]:
        log.write_text(perplexities + ending, encoding="utf-8")
        with pytest.raises(ProcessError):
            read_verdict(log)


def test_the_chart_has_linear_sizes_and_logarithmic_kl():
    points = [(60, 0.8), (70, 0.08), (90, 0.008)]
    results = [Result(PEER, f"Q{mb}", "", "", mb * 10**6, Cost(0, 0, 0), Verdict(kl, 0, 1, 1)) for mb, kl in points]
    svg = ElementTree.fromstring(draw({"a <model>": results, "one file": results[:1]}))
    corners = svg.find(".//{*}polyline").get("points").split()
    (x0, y0), (x1, y1), (x2, y2) = (map(float, corner.split(",")) for corner in corners)
    assert x1 > x0 and x2 - x1 == pytest.approx(2 * (x1 - x0), abs=0.3)
    assert y1 > y0 and y2 - y1 == pytest.approx(y1 - y0, abs=0.3)
    assert "a <model>" in svg.itertext()
