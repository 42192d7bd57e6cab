"""Lays out a chart's bars, lines and axes. Positions are percentages, so text keeps its size at any width."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from math import ceil, floor
from typing import NamedTuple

from babel.numbers import format_compact_decimal

from adapters import formats
from duebook.money import Money

MOST_LABELS, MOST_STEPS = 12, 5
_FILLED = 0.66
"""The share of a column's width that its bars take."""


class Series(NamedTuple):
    name: str
    """Also the class that colours it."""
    label: str
    sums: Sequence[Money]
    bar: int | None = 0
    """Series with the same number are stacked, and those with another stand beside them. None is a line."""


class Bar(NamedTuple):
    name: str
    x: float
    y: float
    width: float
    height: float


class Column(NamedTuple):
    x: float
    label: str | None
    minor: bool
    """Its label is left out where the chart is narrow."""
    tip: str


@dataclass(frozen=True)
class Chart:
    """What `chart` in figures.html draws."""

    title: str
    series: Sequence[Series]
    ticks: list[tuple[float, str]]
    columns: list[Column]
    bars: list[Bar]
    dots: list[tuple[str, float, float]]

    @property
    def segments(self) -> list[tuple[str, float, float, float, float]]:
        return [(*one, *other[1:]) for one, other in pairwise(self.dots) if one[0] == other[0]]


def chart(title: str, labels: Sequence[tuple[str, str]], series: Sequence[Series]) -> Chart:
    """Each column has a short label for the axis, and a whole one. All sums are in one currency."""
    width, groups = 100 / len(labels), 1 + max(each.bar or 0 for each in series)
    spans = list(_spans(series))
    steps = _steps([end for _, _, _, end in spans])

    def y(amount: Decimal) -> float:
        return round(float((steps[-1] - amount) / (steps[-1] - steps[0])) * 100, 2)

    bars, dots, filled = [], [], min(width * _FILLED, 7 * groups)
    for each, column, start, end in spans:
        middle = (column + 0.5) * width
        if each.bar is None:
            dots.append((each.name, round(middle, 2), y(end)))
        elif start != end:
            left, (top, bottom) = middle + filled * (each.bar / groups - 0.5), sorted((y(start), y(end)))
            bars.append(Bar(each.name, round(left, 2), top, round(filled / groups, 2), round(bottom - top, 2)))
    every, columns = ceil(len(labels) / MOST_LABELS), []
    for column, (short, whole) in enumerate(labels):
        tip = "\n".join([whole, *(f"{each.label}: {formats.money(each.sums[column])}" for each in series)])
        nth, between = divmod(len(labels) - 1 - column, every)
        minor = len(labels) > 5 and nth % ceil(len(labels) / every / 4) > 0
        columns.append(Column(round((column + 0.5) * width, 2), None if between else short, minor, tip))
    ticks = [(y(step), format_compact_decimal(step, locale="en", fraction_digits=3)) for step in steps]
    return Chart(title, series, ticks, columns, bars, dots)


def _spans(series: Sequence[Series]) -> list[tuple[Series, int, Decimal, Decimal]]:
    """Where each sum begins and ends. Gains stack upwards from zero, and losses downwards."""
    reached: dict[tuple[int | None, int, bool], Decimal] = {}
    spans = []
    for each in series:
        for column, money in enumerate(each.sums):
            stack = each.bar, column, money.minor < 0
            start = Decimal(0) if each.bar is None else reached.get(stack, Decimal(0))
            reached[stack] = start + money.amount
            spans.append((each, column, start, reached[stack]))
    return spans


def _steps(amounts: Sequence[Decimal]) -> list[Decimal]:
    """Round numbers that include zero and span the amounts."""
    low, high = min(Decimal(0), *amounts), max(Decimal(0), *amounts)
    if (least := (high - low) / MOST_STEPS) == 0:
        return [Decimal(0), Decimal(1)]
    step = next(each for factor in (1, 2, 5, 10) if (each := Decimal(factor).scaleb(least.adjusted())) >= least)
    return [step * n for n in range(floor(low / step), ceil(high / step) + 1)]
