"""This module lays out the line charts of the load report. The template draws them as SVG."""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

# The second and the value of each sample. A value of None leaves a gap in the curve.
Samples = list[tuple[float, float | None]]

_COLOURS = ("#2f7ed8", "#d9730d", "#8b5cf6")
_LEFT, _RIGHT, _TOP, _BOTTOM = 68, 460, 10, 160  # the plot area, in SVG units


class Tick(NamedTuple):
    """A labelled position on an axis."""

    position: float
    label: str


class Curve(NamedTuple):
    """A line in a chart. Each segment is a list of "x,y" points with no gap between them."""

    label: str
    colour: str
    segments: list[list[str]]


@dataclass(frozen=True)
class Chart:
    """A line chart over time, with all positions in SVG units."""

    title: str
    curves: list[Curve]
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    left: float = _LEFT
    right: float = _RIGHT


def lay_out_chart(title: str, samples_by_label: dict[str, Samples]) -> Chart | None:
    """Scale the samples to the plot area. Return None if no sample has a value."""
    all_samples = [sample for samples in samples_by_label.values() for sample in samples]
    values = [value for _, value in all_samples if value is not None]
    if not values:
        return None
    duration = max(second for second, _ in all_samples) or 1
    unit_seconds, unit = (60, "min") if duration > 300 else (1, "s")
    y_values = _round_steps(max(values))

    def to_x(second: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * second / duration, 1)

    def to_y(value: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * value / y_values[-1], 1)

    curves = []
    for (label, samples), colour in zip(samples_by_label.items(), _COLOURS, strict=False):
        segments = []
        for _, run in groupby(samples, lambda sample: sample[1] is None):
            if points := [f"{to_x(x)},{to_y(y)}" for x, y in run if y is not None]:
                segments.append(points)
        curves.append(Curve(label, colour, segments))
    x_ticks = [
        Tick(to_x(step * unit_seconds), f"{step:g} {unit}")
        for step in _round_steps(duration / unit_seconds)
        if step * unit_seconds <= duration
    ]
    y_ticks = [Tick(to_y(value), f"{value:,.10g}") for value in y_values]
    return Chart(title, curves, x_ticks, y_ticks)


def _round_steps(maximum: float) -> list[float]:
    """Return evenly spaced round numbers from 0 up to at least `maximum`."""
    maximum = maximum or 5
    power = 10 ** math.floor(math.log10(maximum / 5))
    step = next(each * power for each in (1, 2, 5, 10) if 5 * each * power >= maximum)
    return [step * each for each in range(math.ceil(maximum / step) + 1)]
