"""lm-evaluation-harness's own task definitions, pointed at local files."""

import sys
from pathlib import Path

import lm_eval
import lm_eval.tasks
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks._yaml_loader import load_yaml
from serving import serve

DEFINITIONS = {"piqa": "piqa/piqa", "arc_easy": "arc/arc_easy", "arc_challenge": "arc/arc_challenge"}
DEFINITIONS |= {"hellaswag": "hellaswag/hellaswag", "winogrande": "winogrande/default"}


def choices(model, task, file, limit):
    """Each question's log-probabilities, and the metrics."""
    definition = load_yaml(Path(lm_eval.tasks.__file__).parent / f"{DEFINITIONS[task]}.yaml")
    definition |= {"dataset_path": "json", "dataset_name": None, "dataset_kwargs": {"data_files": {"test": file}}}
    definition |= {"training_split": None, "validation_split": None, "test_split": "test"}
    loaded = HFLM(model, dtype="float32", device="cpu", batch_size=8)
    manager = lm_eval.tasks.TaskManager(include_defaults=False)
    results = lm_eval.simple_evaluate(loaded, tasks=[definition], limit=limit, task_manager=manager)
    samples = sorted(results["samples"][task], key=lambda sample: sample["doc_id"])
    scores = [[float(response[0]) for response in sample["filtered_resps"]] for sample in samples]
    print(task, results["results"][task], file=sys.stderr)
    return {
        "scores": scores,
        "metrics": {name.split(",")[0]: value for name, value in results["results"][task].items()},
    }


serve(choices)
