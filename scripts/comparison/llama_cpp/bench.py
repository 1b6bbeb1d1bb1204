"""Makes and judges the files of one model, and keeps the results.

The model's folder holds its float GGUF, the judge's float logits and the importance matrix, and a folder for each
file with model.gguf, record.json, verdict.json and the log. A step whose file is there is skipped.
"""

import hashlib
import json
import math
import re
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from comparison.benchmark import fingerprint
from comparison.llama_cpp.build import RELEASE, LlamaCpp, llama_cpp, prebuilt
from comparison.llama_cpp.kinds import Scores
from comparison.llama_cpp.points import PEER, Point, Result, Verdict
from comparison.process import Cost, ProcessError, exclusive, execute
from comparison.records import write_json
from comparison.runner import clear, describe_machine, vqround_release

# More than ordinary text takes in any tokenizer.
AMPLE_BYTES_PER_TOKEN = 16


@dataclass(frozen=True)
class Model:
    source: str  # As vqround gets it: a Hub id or a folder.
    folder: Path

    def name(self) -> str:
        return Path(self.source).name


@dataclass(frozen=True)
class Settings:
    calib: list[Path]
    text: Path | None  # What llama-perplexity judges on.
    seqlen: int
    samples: int
    imatrix_samples: int
    chunks: int
    threads: int
    cache: Path
    vqround: Path
    vqround_options: list[str]
    is_prebuilt: bool


class Bench:
    """The results of one model on one pair of texts. Several processes may add to them at once."""

    def __init__(self, model: Model, settings: Settings, results: Path) -> None:
        self._model = model
        self._settings = settings
        lengths = f"{RELEASE} {settings.seqlen} {settings.samples} {settings.imatrix_samples} {settings.chunks}"
        texts = [*settings.calib, *([settings.text] if settings.text else [])]
        digest = fingerprint(f"{lengths} {settings.is_prebuilt}", model.folder, *texts)
        self._folder = results / f"{model.name()}-gguf-{digest}"

    def complete(self, tool: str, point: Point, redo: bool) -> None:
        """Quantizes and judges, as far as that has not been done."""
        folder = self._quantized(tool, point, redo)
        with exclusive(folder):
            if self._settings.text and not (folder / "verdict.json").exists():
                write_json(folder / "verdict.json", asdict(self._judge(folder)))

    def results(self) -> list[Result]:
        """Every judged file of llama.cpp, and of vqround with these options, from the smallest up."""
        return sorted(map(Result.load, self._folders_with("verdict.json")), key=lambda result: result.bytes)

    def score_kinds(self, texts: list[Path], tokens: int) -> list[tuple[Result, Scores]]:
        """Every file's scores on the first `tokens` of each text. The float model runs once for all that lack them."""
        settings = self._settings
        name = f"kinds-{fingerprint(str(tokens), *texts)}.json"
        folders = self._folders_with("record.json")
        if missing := [folder for folder in folders if not (folder / name).exists()]:
            models = ",".join(str(folder / "model.gguf") for folder in missing)
            command = [settings.vqround, "eval", "--model", models, "--reference", self._model.source, "--json"]
            command += ["--seqlen", settings.seqlen, "--max-tokens", tokens, "--threads", settings.threads]
            command += [word for text in texts for word in ("--data", text)]
            output = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout
            scores = list(map(json.loads, output.splitlines()))
            for index, folder in enumerate(missing):
                write_json(folder / name, {"scores": scores[index * len(texts) : (index + 1) * len(texts)]})
        return [(Result.load(folder), json.loads((folder / name).read_text())["scores"]) for folder in folders]

    def importance_seconds(self) -> float:
        """The CPU time of llama-imatrix, which all of llama.cpp's files share."""
        return Cost(**json.loads(self._importance().with_name("cost.json").read_text())).cpu_seconds

    def _folders_with(self, name: str) -> list[Path]:
        return [path.parent for tool in (PEER, "vqround") for path in self._tool_folder(tool).glob(f"*/{name}")]

    def _tool_folder(self, tool: str) -> Path:
        options = hashlib.sha256(json.dumps(self._settings.vqround_options).encode()).hexdigest()[:8]
        return self._folder / (tool if tool == PEER else f"{tool}-{options}")

    def _quantized(self, tool: str, point: Point, redo: bool) -> Path:
        """The folder that holds the tool's model.gguf."""
        folder = self._tool_folder(tool) / point.label(tool)
        out = folder / "model.gguf"
        with exclusive(folder):
            if redo or not (folder / "record.json").exists():
                clear(folder)
                command = self._peer_command(point, out) if tool == PEER else self._vqround_command(point, out)
                cost = self._execute("quantizing", command, folder / "log")
                version = RELEASE if tool == PEER else vqround_release(self._settings.vqround)
                record = {"tool": tool, "label": point.label(tool), "version": version, "machine": describe_machine()}
                write_json(folder / "record.json", {**record, "bytes": out.stat().st_size, "cost": asdict(cost)})
        return folder

    def _peer_command(self, point: Point, out: Path) -> list[object]:
        options = ["--imatrix", self._importance(), *point.quantize_options()]
        program = self._llama_cpp.program("llama-quantize")
        return [program, *options, self._float_model(), out, point.quantize_name(), self._settings.threads]

    def _vqround_command(self, point: Point, out: Path) -> list[object]:
        settings = self._settings
        command: list[object] = [settings.vqround, "quantize", "--model", self._model.source, "--format", "gguf"]
        if point.has_float_head():
            command += ["--type", point.type, "--set", "grid.head=float"]
        else:
            command += [
                "--size",
                int(point.share * (self._quantized(PEER, point, False) / "model.gguf").stat().st_size),
            ]
        command += ["--calib", *settings.calib, "--seqlen", settings.seqlen, "--samples", settings.samples]
        # All sizes share what vqround measures of the model, as llama.cpp's files share the importance matrix.
        command += ["--work-dir", self._folder / "work"]
        return [*command, *settings.vqround_options, "--threads", settings.threads, "--out", out, "--json"]

    def _judge(self, folder: Path) -> Verdict:
        command = self._running("llama-perplexity", folder / "model.gguf", self._settings.chunks)
        log = folder / "judge.log"
        log.unlink(missing_ok=True)
        self._execute("judging", [*command, "--kl-divergence", "--kl-divergence-base", self._float_logits()], log)
        return read_verdict(log)

    def _float_model(self) -> Path:
        def commands(out: Path) -> list[list[object]]:
            words = [self._llama_cpp.converter(), self._model.folder, self._model.name(), out]
            return [[sys.executable, "-m", "comparison.llama_cpp.convert", *words]]

        return self._shared("float", "model.gguf", commands)

    def _float_logits(self) -> Path:
        def commands(out: Path) -> list[list[object]]:
            # The judge would tokenize the whole text before it takes the first chunks.
            text = out.with_name("text.txt")
            assert self._settings.text is not None
            with self._settings.text.open("rb") as whole:
                wanted = AMPLE_BYTES_PER_TOKEN * self._settings.seqlen * self._settings.chunks
                text.write_bytes(b"".join(whole.readlines(wanted)))
            command = self._running("llama-perplexity", self._float_model(), self._settings.chunks)
            return [[*command, "--file", text, "--no-escape", "--kl-divergence-base", out]]

        return self._shared("logits", "logits.bin", commands)

    def _importance(self) -> Path:
        def commands(out: Path) -> list[list[object]]:
            settings, text = self._settings, out.with_name("text.txt")
            draw = [self._model.folder, settings.seqlen, settings.imatrix_samples, text, *settings.calib]
            collect = self._running("llama-imatrix", self._float_model(), settings.imatrix_samples)
            # --process-output gives the head an importance too, as vqround's has a Hessian.
            collect += [
                "--file",
                text,
                "--no-escape",
                "--parse-special",
                "--process-output",
                "--no-ppl",
                "--output",
                out,
            ]
            return [[sys.executable, "-m", "comparison.llama_cpp.calibration", *draw], collect]

        return self._shared("importance", "imatrix.gguf", commands)

    def _shared(self, step: str, name: str, commands: Callable[[Path], list[list[object]]]) -> Path:
        """A file that all points use. It is written under another name, and appears only when it is whole."""
        out = self._folder / step / name
        with exclusive(out.parent):
            if not out.exists():
                partial = out.with_stem("partial")
                costs = [
                    self._execute(f"making {name}", command, out.with_name("log")) for command in commands(partial)
                ]
                write_json(out.with_name("cost.json"), asdict(costs[-1]))
                partial.rename(out)
        return out

    def _running(self, program: str, model: Path, chunks: int) -> list[object]:
        """The start of a command that runs `model` on windows of text."""
        seqlen, threads = self._settings.seqlen, self._settings.threads
        sizes = ["--ctx-size", seqlen, "--batch-size", seqlen, "--chunks", chunks, "--threads", threads]
        return [self._llama_cpp.program(program), "--model", model, *sizes]

    def _execute(self, activity: str, command: list[object], log: Path) -> Cost:
        print(f"{activity}: {log}", file=sys.stderr)
        return execute(command, log, self._settings.threads)

    @cached_property
    def _llama_cpp(self) -> LlamaCpp:
        settings = self._settings
        return prebuilt(settings.cache) if settings.is_prebuilt else llama_cpp(settings.cache, settings.threads)


def read_verdict(log: Path) -> Verdict:
    """Reads the summary of `llama-perplexity --kl-divergence`, which ends with status 0 even if it fails."""
    text = log.read_text(encoding="utf-8", errors="replace")

    def mean(title: str) -> tuple[float, float]:
        match = re.search(rf"Mean +{re.escape(title)} *: *(\S+) ± *(\S+)", text)
        if match is None or not math.isfinite(float(match[1])):
            raise ProcessError(f"llama-perplexity gave no finite mean {title}; see {log}")
        return float(match[1]), float(match[2])

    return Verdict(*mean("KLD"), mean("PPL(Q)")[0], mean("PPL(base)")[0])
