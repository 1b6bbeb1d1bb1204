"""The README's commands, as they are written there, on tiny models."""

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


def run_section(vqround, title, folder, changes):
    section = (ROOT / "README.md").read_text(encoding="utf-8").split(f"### {title}\n")[1]
    script = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    for written, tiny in changes.items():
        script = script.replace(written, tiny)
    path = os.pathsep.join([str(vqround.path.parent), str(PROGRAMS), os.environ["PATH"]])
    env = environment({"PATH": path, "LLAMA_ARG_THREADS": 1, "LLAMA_ARG_N_PREDICT": 4})
    run = ["bash", "-e", "-c", script]
    done = subprocess.run(run, cwd=folder, env=env, input=b"Hi\n/exit\n", capture_output=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return (done.stdout + done.stderr).decode(errors="replace")


def test_a_sweep_ends_in_a_report(vqround, tiny_model, text_file, tmp_path):
    (tmp_path / "llama-7b").symlink_to(tiny_model())  # A folder wins over the alias.
    changes = {f" {name}": f" {name}={text_file}" for name in ("wikitext2", "c4")}
    changes["quantize"] = f"quantize --calib {text_file} --samples 12 --seqlen 32 --steps 4"
    assert "perplexity" in run_section(vqround, "Research", tmp_path, changes)
    assert len(list(tmp_path.glob("sweep-*"))) == 4
    assert "4096" in (tmp_path / "sweep.html").read_text(encoding="utf-8")


def test_a_fine_tune_becomes_a_file_and_a_release(vqround, source_of, tmp_path):
    trained(source_of("llama1", tmp_path / "base", max_position_embeddings=64).folder, tmp_path / "my-lora", **ALL)
    words = corpus_text().split()
    (tmp_path / "chats.jsonl").write_text(chats(words[:4000]))
    (tmp_path / "held-out.jsonl").write_text(chats(words[4000:4200]))

    on_a_cpu = {"vqround quantize": "vqround quantize --preset fast"}
    # A random model may draw bytes that are not UTF-8, on which llama-cli aborts.
    in_letters = {"llama-cli": "llama-cli --seed 0 --grammar 'root ::= [a-z ]+'"}
    assert "KL" in run_section(vqround, "One fine-tune", tmp_path, on_a_cpu | in_letters)
    assert "hf upload OWNER/Mine-GGUF Mine-GGUF" in run_section(vqround, "A release", tmp_path, on_a_cpu)
    assert (tmp_path / "Mine-4bit" / "model.safetensors").exists() and (tmp_path / "fits.gguf").exists()
    ladder = json.loads((tmp_path / "Mine-GGUF" / "vqround-ladder.json").read_text())["types"]
    assert ladder["Q8_0"]["eval"][0]["kl"] < ladder["Q4_K_M"]["eval"][0]["kl"] < 1
    assert len(list((tmp_path / "Mine-GGUF").glob("*.gguf"))) == 3
