"""Each command that a run prints for llama.cpp and vLLM, run by a shell as it is printed."""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request

import environments
import pytest
import torch
from checkpoints import RTN, update_json
from exported import WIDE
from program import BUILD
from tiny_models import load_model, token_ids

CHAT_MODEL, BASE_MODEL = "SmolLM2-135M", "distilbert/distilgpt2"


@pytest.fixture
def printed(vqround, tmp_path):
    def command(runtime, model, *flags):
        result = vqround.json("quantize", "--model", model, *RTN, *flags, "--out", "it's out", cwd=tmp_path)
        return next(entry["command"] for entry in result["runtimes"] if entry["name"] == runtime)

    return command


@pytest.fixture
def in_shell(tmp_path):
    def output_of(command, typed=""):
        variables = environments.llama_cpp_programs().variables()
        variables["PATH"] += f"{os.pathsep}{BUILD}"
        done = subprocess.run(
            command,
            shell=True,
            input=typed,
            env=variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return output_of


@pytest.mark.parametrize("flags", [["--type", "Q4_K"], ["--group-size", 32]], ids=["gguf", "exported"])
def test_llama_completion_continues_the_text(printed, in_shell, real_model, flags):
    text = in_shell(printed("llama.cpp", real_model(BASE_MODEL), *flags))
    assert len(text.split("Once upon a time")[-1].split()) > 2


def test_llama_cli_answers(printed, in_shell, real_model):
    command = printed("llama.cpp", real_model(CHAT_MODEL), "--bits", 8, "--format", "gguf")
    reply = in_shell(command, "What is a dog?\n/exit\n").split("What is a dog?")[1].split("[ Prompt:")[0]
    assert len(reply.split()) > 3


def test_llama_cpp_stops_where_transformers_does(printed, in_shell, own_model):
    model = own_model(**WIDE)
    (model / "chat_template.jinja").unlink()
    prompt = torch.tensor([token_ids(model, "Once upon a time")])
    first = load_model(model).generate(prompt, max_new_tokens=1, do_sample=False)[0, -1].item()

    def stops_at_once(end_tokens):
        update_json(model / "generation_config.json", eos_token_id=end_tokens)
        text = in_shell(printed("llama.cpp", model, "--bits", 8, "--format", "gguf", "--force") + " --temp 0")
        return text.split("Once upon a time")[1].strip() == "[end of text]"

    assert not stops_at_once([1])
    for others in range(5):
        assert stops_at_once([1, *range(310, 310 + others), first]), others


@pytest.mark.parametrize("format", ["compressed-tensors", "dequantized"])
def test_vllm_serves(printed, tiny_model, tmp_path, format):
    if format != "dequantized" and torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("vLLM's 4-bit kernel for CPUs needs AVX-512")
    command = printed("vLLM", tiny_model(**WIDE, intermediate_size=512), "--format", format)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 8000))  # vLLM's own port must be free, or another program would answer.
    variables = environments.vllm().variables() | {"VLLM_CPU_KVCACHE_SPACE": "1", "TORCH_COMPILE_DISABLE": "1"}
    body = json.dumps({"prompt": "Once upon a time", "max_tokens": 5, "ignore_eos": True}).encode()
    request = urllib.request.Request("http://127.0.0.1:8000/v1/completions", body, {"Content-Type": "application/json"})
    with subprocess.Popen(command, shell=True, env=variables, cwd=tmp_path, start_new_session=True) as server:
        try:
            reply, deadline = None, time.monotonic() + 900
            while reply is None and server.poll() is None and time.monotonic() < deadline:
                try:
                    reply = json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))
                except urllib.error.URLError:
                    time.sleep(1)
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)
    assert reply["usage"]["completion_tokens"] == 5
