"""The results as Markdown."""

from comparison.benchmark import CALIBRATION_SEQLEN, SCORING_SEQLEN, SCORING_TOKENS, Benchmark
from comparison.records import Record, Run, Scores

TEXTS = {"wikitext2": "WikiText2", "c4": "C4"}
COST_COLUMNS = ["Threads", "CPU s", "Wall s", "Peak MiB"]


def render(benchmark: Benchmark, float_scores: Scores, results: list[tuple[Record, Scores]]) -> str:
    """One row a run, from the most bits to the fewest and then from the best WikiText2 perplexity to the worst."""

    def order(result: tuple[Record, Scores]) -> tuple[int, int, float]:
        record, scores = result
        return -record.run.bits, record.run.group_size, scores["wikitext2"]["perplexity"]

    quality_columns = [f"{title} {figure}" for title in TEXTS.values() for figure in ("perplexity", "KL")]
    figures = quality_columns + COST_COLUMNS
    rows = [
        ["Grid", "Tool", *figures, "Settings"],
        ["---", "---", *["---:"] * len(figures), "---"],
        ["float", "", *_quality(float_scores), *[""] * len(COST_COLUMNS), ""],
        *(_row(record, scores) for record, scores in sorted(results, key=order)),
    ]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    notes = [
        f"{benchmark.model.name}, asymmetric grids, calibrated on windows of {CALIBRATION_SEQLEN} tokens from "
        f"`{benchmark.calib.name}`.",
        f"Scored by transformers in fp32 on the first {SCORING_TOKENS:,} tokens of `{benchmark.wikitext2.name}` and "
        f"`{benchmark.c4.name}`, in windows of {SCORING_SEQLEN}; KL is to the float model.",
        "Time and memory are those of the quantizing process, from start-up to the saved model.",
        *sorted({f"Measured on {record.machine}." for record, _ in results}),
    ]
    return "\n".join([*lines, "", *notes])


def _row(record: Record, scores: Scores) -> list[str]:
    run, cost = record.run, record.cost
    return [
        f"{run.bits} bits, " + (f"groups of {run.group_size}" if run.group_size else "per channel"),
        f"{run.tool} {record.version} {run.label}".strip(),
        *_quality(scores),
        str(run.threads),
        f"{cost.cpu_seconds:,.0f}",
        f"{cost.wall_seconds:,.0f}",
        f"{cost.peak_memory_bytes / 2**20:,.0f}",
        _settings(run),
    ]


def _quality(scores: Scores) -> list[str]:
    return [cell for text in TEXTS for cell in (f"{scores[text]['perplexity']:,.2f}", f"{scores[text]['kl']:.3f}")]


def _settings(run: Run) -> str:
    options = [f"{key}={value}" for key, value in run.options.items() if key != "set"] + run.options.get("set", [])
    return ", ".join([f"{run.samples} windows", *(f"`{option}`" for option in options)])
