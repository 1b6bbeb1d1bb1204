"""KL against file size as an SVG, with a panel for each model and a line for each tool."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from comparison.llama_cpp.points import PEER, Result

PANEL_WIDTH, HEIGHT = 430, 350
LEFT, RIGHT, TOP, BOTTOM = 68, 22, 62, 50
LINES = {PEER: ("llama-quantize with an importance matrix", "#c2570c"), "vqround": ("vqround", "#0b63c5")}
MEGABYTE = 1e6
ROUND_DIGITS = (1, 2, 5)


@dataclass(frozen=True)
class Axis:
    """Maps the range from the first tick to the last onto the pixels from `start` to `end`."""

    ticks: list[float]
    start: float
    end: float
    logarithmic: bool

    def place(self, value: float) -> float:
        low, at, high = (math.log(x) if self.logarithmic else x for x in (self.ticks[0], value, self.ticks[-1]))
        return round(self.start + (at - low) / (high - low) * (self.end - self.start), 1)


def round_numbers(low: float, high: float) -> list[float]:
    """The numbers of the series 1, 2, 5, 10 from the last below `low` to the first above `high`."""
    powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
    series = [digit * 10.0**power for power in powers for digit in ROUND_DIGITS]
    first, last = max(x for x in series if x < low), min(x for x in series if x > high)
    return [x for x in series if first <= x <= last]


def even_ticks(low: float, high: float) -> list[float]:
    """About six multiples of a round number that enclose the range, with room for a label at each end."""
    span = max(high - low, high / 20)
    step = round_numbers(span / 6, span / 6)[-1]
    first, last = math.floor((low - span / 20) / step), math.ceil((high + span / 8) / step)
    return [step * multiple for multiple in range(first, last + 1)]


def draw(panels: dict[str, list[Result]]) -> str:
    """`panels` holds each model's results from the smallest file up, and at least one for each."""
    width = PANEL_WIDTH * len(panels)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" '
        'role="img" font-family="sans-serif" font-size="12" fill="#24292f">',
        "<title>KL to the float model against the size of the GGUF file, judged by llama-perplexity</title>",
        f'<rect width="{width}" height="{HEIGHT}" fill="#fff"/>',
    ]
    for left, (name, colour) in zip((LEFT + 90, LEFT), LINES.values(), strict=True):
        parts += [f'<circle cx="{left + 4}" cy="18" r="4" fill="{colour}"/>', _text(left + 14, 22, name, "start")]
    for index, (model, results) in enumerate(panels.items()):
        parts += [f'<g transform="translate({index * PANEL_WIDTH} 0)">', *_panel(model, results), "</g>"]
    return "\n".join([*parts, "</svg>\n"])


def _panel(model: str, results: list[Result]) -> Iterator[str]:
    def kl(result: Result) -> float:
        return max(result.verdict.kl, 1e-6)  # The judge prints six decimals.

    x = Axis(even_ticks(results[0].bytes / MEGABYTE, results[-1].bytes / MEGABYTE), LEFT, PANEL_WIDTH - RIGHT, False)
    y = Axis(round_numbers(min(map(kl, results)), max(map(kl, results))), HEIGHT - BOTTOM, TOP, True)
    yield _text((x.start + x.end) / 2, TOP - 12, model, "middle", 'font-size="14" font-weight="bold"')
    yield from _frame(x, y)
    for tool, (_, colour) in LINES.items():
        places = {r.label: (x.place(r.bytes / MEGABYTE), y.place(kl(r))) for r in results if r.tool == tool}
        corners = " ".join(f"{across},{down}" for across, down in places.values())
        yield f'<polyline points="{corners}" fill="none" stroke="{colour}" stroke-width="2"/>'
        for label, (across, down) in places.items():
            yield f'<circle cx="{across}" cy="{down}" r="4" fill="{colour}"/>'
            if tool == PEER:
                yield _text(across + 5, down - 7, label, "start", f'font-size="10" fill="{colour}"')


def _frame(x: Axis, y: Axis) -> Iterator[str]:
    for tick in x.ticks:
        yield f'<path d="M{x.place(tick)} {y.start}V{y.end}" stroke="#e4e7eb"/>'
        yield _text(x.place(tick), y.start + 17, f"{tick:,g}", "middle")
    for tick in y.ticks:
        yield f'<path d="M{x.start} {y.place(tick)}H{x.end}" stroke="#e4e7eb"/>'
        yield _text(x.start - 7, y.place(tick) + 4, f"{tick:g}", "end")
    yield _text((x.start + x.end) / 2, y.start + 38, "File size (MB)", "middle")
    yield _text(
        -(y.start + y.end) / 2, 18, "KL to the float model (lower is better)", "middle", 'transform="rotate(-90)"'
    )


def _text(x: float, y: float, content: str, anchor: str, *attributes: str) -> str:
    start = " ".join([f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}"', *attributes])
    return f"{start}>{escape(content)}</text>"
