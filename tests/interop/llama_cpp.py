"""llama.cpp as a judge: its converter, its vocabularies and its server, which scripts/setup --test fetches."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from socket import AF_UNIX, socket

from program import CACHE, environment

SOURCE = CACHE / "llama-cpp-source-0.3.38"
PROGRAMS = CACHE / "llama-cpp-programs" / "bin"
SERVER = PROGRAMS / "llama-server"
# conda-forge's build lacks these architectures, or their indexers. So their server is compiled from the source.
NEWEST = ("qwen4exp", "deepseek4", "glm5-next", "glm-dsa")
NEWEST_SERVER = CACHE / "llama-cpp-server-0.3.38" / "bin" / "llama-server"
# The converter has its own release of the gguf package, and importing torch takes longer than converting.
CONVERTING = """
import runpy, sys, traceback
script = sys.argv[1] + "/convert_hf_to_gguf.py"
sys.path[:0] = [sys.argv[1], sys.argv[1] + "/gguf-py"]
for line in sys.stdin:
    # Its classes remember some facts of the last model.
    for name in [name for name in sys.modules if name.split(".")[0] in ("conversion", "gguf")]:
        del sys.modules[name]
    sys.argv = [script, *line.rstrip("\\n").split("\\0")]
    try:
        runpy.run_path(script, run_name="__main__")
        print("\\n#ok", flush=True)
    except BaseException:
        print("\\n#" + repr(traceback.format_exc(-2)), flush=True)
"""


@contextmanager
def converter():
    """Gives convert(folder, file, type), which runs convert_hf_to_gguf.py."""
    assert SOURCE.is_dir(), "needs llama.cpp's source: run scripts/setup --test"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", CONVERTING, SOURCE], env=environment(), text=True, **pipes) as process:

        def convert(folder, file, outtype="f32", flags=()):
            config = json.loads((folder / "config.json").read_text())
            has_draft_head = config.get("text_config", config).get("mtp_num_hidden_layers")
            if config["model_type"].startswith(("qwen3_5", "qwen4")) and not has_draft_head and not flags:
                flags = ["--no-mtp"]
            if config["model_type"] in ("nemotron_h", "qwen4_exp") and "--mmproj" not in flags:
                # The converter is misled by transformers' default experts for the one, and its names for the other's
                # blocks. It reads the file itself if transformers does not know the type.
                folder = shutil.copytree(folder, file.with_suffix(""))
                (folder / "config.json").write_text(json.dumps(config | {"model_type": "unknown"}))
            print(folder, "--outfile", file, "--outtype", outtype, *flags, sep="\0", file=process.stdin, flush=True)
            outcome = next(line for line in process.stdout if line.startswith("#"))
            assert outcome == "#ok\n", outcome.replace("\\n", "\n")
            return file

        yield convert


class LocalConnection(HTTPConnection):
    """Over a socket in the file system, so that no port can be taken by another test."""

    def __init__(self, path):
        super().__init__("localhost", timeout=300)
        self.path = path

    def connect(self):
        self.sock = socket(AF_UNIX)
        self.sock.connect(str(self.path))


def server_for(file):
    with open(file, "rb") as stream:
        start = stream.read(200)  # The architecture is the first key.
    return NEWEST_SERVER if any(name.encode() in start for name in NEWEST) else SERVER


@contextmanager
def server(file, *flags, program=None):
    """Gives ask(route, **request), which returns the reply of a llama-server that has loaded `file`."""
    program = program or server_for(file)
    assert program.is_file(), "needs llama-server: run scripts/setup --test"
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as output:
        address = Path(folder, "server.sock")
        words = [program, "-m", file, "--host", address, "--jinja", "-c", "2048", "-t", "1", "-np", "1", "--no-warmup"]

        def send(method, route, body=None):
            connection = LocalConnection(address)
            try:
                connection.request(method, route, body, {"Content-Type": "application/json"})
                reply = connection.getresponse()
                return reply.status, json.loads(reply.read())
            except (FileNotFoundError, ConnectionError):
                return None, None
            finally:
                connection.close()

        def ask(route, **request):
            status, reply = send("POST", route, json.dumps(request)) if request else send("GET", route)
            assert status == 200, (reply, log.read_text(errors="replace")[-2000:])
            return reply

        def log_until(text):
            """The server writes its log from a thread of its own, which may lag."""
            deadline = time.monotonic() + 60
            while text not in (written := log.read_text(errors="replace")) and time.monotonic() < deadline:
                time.sleep(0.05)
            return written

        ask.log_until = log_until
        with subprocess.Popen([*words, *flags], env=environment(), stdout=output, stderr=output) as process:
            try:
                while send("GET", "/health")[0] != 200:
                    assert process.poll() is None, log.read_text(errors="replace")[-2000:]
                    time.sleep(0.05)
                yield ask
            finally:
                process.kill()
