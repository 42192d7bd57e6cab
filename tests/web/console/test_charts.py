from hypothesis import given, settings
from hypothesis import strategies as st

from duebook.money import Money
from web.console.charts import Series, chart


def drawn(*series):
    each = [
        Series(f"s{n}", "", [Money(minor, "USD") for minor in minors], bar) for n, (bar, minors) in enumerate(series)
    ]
    return chart("", [("", "")] * len(series[0][1]), each)


def test_gains_stack_above_zero_and_losses_below():
    found = drawn((0, [200_000]), (0, [-100_000]), (0, [100_000]))
    assert found.ticks == [(100, "-1K"), (75, "0"), (50, "1K"), (25, "2K"), (0, "3K")]
    assert [(bar.y, bar.height) for bar in found.bars] == [(25, 50), (75, 25), (0, 25)]


@settings(max_examples=40)
@given(st.lists(st.tuples(*[st.integers(-(10**15), 10**15)] * 3), min_size=1, max_size=30))
def test_everything_stays_inside_the_axes(months):
    found = drawn(*zip((0, 0, None), zip(*months, strict=True), strict=True))
    assert all(bar.y >= 0 and bar.y + bar.height <= 100.01 and bar.x + bar.width <= 100 for bar in found.bars)
    assert all(0 <= y <= 100 for _, _, y in found.dots)
    assert 2 <= len({label for _, label in found.ticks}) == len(found.ticks) <= 7
    assert sum(column.label is not None for column in found.columns) <= 12
