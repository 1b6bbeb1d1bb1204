"""The README's way from a fine-tune to a release, as it is written there."""

import json
import os
import re
import subprocess

from llama_cpp import PROGRAMS
from program import ROOT, environment
from test_adapters import ALL, trained
from tiny_models import corpus_text


def chats(words):
    turns = [" ".join(words[start : start + 10]) for start in range(0, len(words), 10)]
    pairs = zip(turns[::2], turns[1::2], strict=True)
    rows = [[{"role": "user", "content": asked}, {"role": "assistant", "content": said}] for asked, said in pairs]
    return "".join(json.dumps({"messages": row}) + "\n" for row in rows)


def test_a_fine_tune_becomes_a_folder_to_publish(vqround, source_of, tmp_path):
    section = (ROOT / "README.md").read_text(encoding="utf-8").split("## From a fine-tune to a release")[1]
    script = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    trained(source_of("llama1", tmp_path / "base", max_position_embeddings=64).folder, tmp_path / "my-lora", **ALL)
    words = corpus_text().split()
    (tmp_path / "chats.jsonl").write_text(chats(words[:4000]))
    (tmp_path / "held-out.jsonl").write_text(chats(words[4000:4200]))

    on_a_cpu = script.replace("vqround quantize", "vqround quantize --preset fast")
    path = os.pathsep.join([str(vqround.path.parent), str(PROGRAMS), os.environ["PATH"]])
    env = environment({"PATH": path, "LLAMA_ARG_THREADS": 1, "LLAMA_ARG_N_PREDICT": 4})
    run = ["bash", "-e", "-c", on_a_cpu]
    done = subprocess.run(
        run, cwd=tmp_path, env=env, input=b"Hi\n/exit\n", capture_output=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert b"hf upload OWNER/Mine-GGUF Mine-GGUF" in done.stdout + done.stderr
    ladder = json.loads((tmp_path / "Mine-GGUF" / "vqround-ladder.json").read_text())["types"]
    assert ladder["Q8_0"]["eval"][0]["kl"] < ladder["Q4_K_M"]["eval"][0]["kl"] < 1
    assert len(list((tmp_path / "Mine-GGUF").glob("*.gguf"))) == 3
