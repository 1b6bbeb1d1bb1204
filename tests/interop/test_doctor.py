"""`vqround doctor`, and what a run says of its device, on machines whose NVIDIA driver is a small fake."""

import json
import shutil
import subprocess

import pytest

DRIVER = """
#include <string.h>
int cuDriverGetVersion(int* version) { *version = CUDA; return 0; }
int cuInit(unsigned flags) { return STATUS; }
int cuGetErrorName(int status, const char** name) { *name = "CUDA_ERROR_SYSTEM_DRIVER_MISMATCH"; return 0; }
int cuDeviceGetCount(int* count) { *count = 1; return 0; }
int cuDeviceGet(int* device, int index) { *device = index; return 0; }
int cuDeviceGetName(char* name, int size, int device) { strncpy(name, "Test GPU", size); return 0; }
int cuDeviceGetAttribute(int* value, int which, int device) { *value = which == 75 ? SM / 10 : SM % 10; return 0; }
int cuDeviceTotalMem_v2(size_t* bytes, int device) { *bytes = 24000000000; return 0; }
"""


def with_driver(folder, cuda=13000, sm=86, status=0):
    """The environment in which the program finds that driver."""
    flags = [f"-DCUDA={cuda}", f"-DSM={sm}", f"-DSTATUS={status}", "-shared", "-fPIC", "-xc", "-"]
    subprocess.run(["cc", *flags, "-o", folder / "libcuda.so.1"], input=DRIVER, text=True, check=True)
    return {"LD_LIBRARY_PATH": folder, "CUDA_VISIBLE_DEVICES": None}


def test_the_report_is_true_and_holds_no_secret(vqround, tmp_path):
    env = {"HF_TOKEN": "hf_secret", "HF_ENDPOINT": "http://name:secret@127.0.0.1:9", "HOME": tmp_path}
    text = vqround.succeed("doctor", "--device", "cpu", env=env, cwd=tmp_path).stdout
    report = vqround.json("doctor", "--device", "cpu", "--threads", 2, env=env, cwd=tmp_path)
    for shown in (text, json.dumps(report)):
        assert "secret" not in shown and str(tmp_path) not in shown
    assert report["ok"] and set(report["checks"].values()) == {"ok"}
    assert {"decode_rows", "round_columns", "attention", "factorizations"} < set(report["checks"])
    assert all(name in text for name in report["checks"])
    assert report["kernels"] == "CPU kernels" and "2 threads" in report["device"]
    assert report["free_disk_bytes"] == pytest.approx(shutil.disk_usage(tmp_path).free, rel=0.2)
    assert report["version"] in vqround.succeed("--version").stdout


@pytest.mark.parametrize(
    ("driver", "remedy"),
    [
        ({"cuda": 12040}, "runs CUDA 12.4, and LibTorch needs 13: install release 580"),
        ({"sm": 70}, "Test GPU is sm_70"),
        ({"status": 803}, "CUDA_ERROR_SYSTEM_DRIVER_MISMATCH"),
    ],
    ids=str,
)
def test_an_unusable_gpu_is_named_with_its_remedy(vqround, command, tmp_path, driver, remedy):
    env = with_driver(tmp_path, **driver)
    assert remedy in vqround.json("doctor", env=env)["gpu_obstacle"]
    assert remedy in vqround.refusal(*command("--device", "cuda"), env=env)
    assert remedy in vqround.succeed(*command("--dry-run", "--quiet"), env=env).stderr
    assert vqround.succeed(*command("--dry-run", "--quiet", "--device", "cpu"), env=env).stderr == ""
    assert vqround.succeed(*command("--dry-run", "--quiet"), env=env | {"CUDA_VISIBLE_DEVICES": ""}).stderr == ""


def test_a_sound_gpu_is_listed(vqround, tmp_path):
    report = vqround.json("doctor", "--device", "cpu", env=with_driver(tmp_path))
    assert report["gpus"] == [{"name": "Test GPU", "capability": 86, "memory_bytes": 24_000_000_000}]
    assert report["driver_cuda"] == "13.0"
    assert (report["gpu_obstacle"] is None) if report["cuda_build"] else ("has no CUDA" in report["gpu_obstacle"])


def test_every_run_says_its_device_and_kernels(vqround, command, tiny_model, text_file):
    for words in (
        command("--preset", "rtn"),
        ["eval", "--model", tiny_model(), "--data", text_file, "--seqlen", 32, "--max-tokens", 64],
        ["generate", "--model", tiny_model(), "--prompt", "ba", "--max-tokens", 1],
    ):
        said = vqround.succeed(*words, "--device", "cpu").stderr
        assert "running on cpu (" in said and "with CPU kernels" in said and "self-check" not in said
    said = vqround.succeed(*words, "--device", "cpu", env={"VQROUND_KERNELS": "reference"}).stderr
    assert "with plain tensor operations" in said
