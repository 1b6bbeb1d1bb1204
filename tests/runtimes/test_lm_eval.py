"""Zero-shot tasks against lm-evaluation-harness, on SmolLM2."""

import pytest
import torch
from environments import CACHE, Environment, python_with
from loader import loader
from program import Program
from safetensors.torch import load_file

MODEL = CACHE / "models" / "SmolLM2-135M"
FILES = {"piqa": "validation.jsonl", "arc_easy": "test.jsonl", "arc_challenge": "test.jsonl"}
FILES |= {"hellaswag": "val.sample1000.jsonl", "winogrande": "validation.jsonl"}
QUESTIONS = 200


@pytest.fixture(scope="module")
def harness(tmp_path_factory):
    if not MODEL.is_dir():
        pytest.skip("needs SmolLM2: run scripts/setup --test")
    folder = tmp_path_factory.mktemp("lm-eval")
    settings = {"HF_HOME": str(folder), "HF_DATASETS_OFFLINE": "1"}
    with loader(Environment(python_with("lm-eval", "0.4.13", CACHE), settings), "in_lm_eval.py", folder) as call:
        yield call


@pytest.mark.parametrize("task", FILES)
def test_the_choices_are_those_of_the_harness(harness, outside_data, tmp_path, task):
    file = outside_data / "zeroshot" / task / FILES[task]
    theirs = harness("choices", MODEL, task, file, QUESTIONS)
    Program("tests/probe/probe").succeed("choices", MODEL, tmp_path / "scores", f"{task}={file}", QUESTIONS)
    ours = load_file(tmp_path / "scores")
    pairs = [(ours[str(i)], torch.tensor(scores)) for i, scores in enumerate(theirs["scores"])]
    gap = torch.cat([mine - other for mine, other in pairs]).abs().max().item()
    differing = sum(int(mine.argmax() != other.argmax()) for mine, other in pairs)
    print(f"{task}: {differing} choices differ, scores by {gap:.1e}; {ours['accuracy'].tolist()}; {theirs['metrics']}")
    assert len(pairs) == QUESTIONS and gap < 2e-3
    assert all(other[mine.argmax()] > other.max() - 4e-3 for mine, other in pairs)
    metrics = theirs["metrics"]
    expected = [metrics["acc"], metrics.get("acc_norm", metrics["acc"])]
    assert ours["accuracy"].tolist() == pytest.approx(expected, abs=1e-6 + differing / QUESTIONS)
