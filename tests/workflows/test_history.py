from benchmarks.history import history_lengths


async def test_each_paid_month_is_a_short_run_of_its_own(temporal, tmp_path):
    lengths = await history_lengths(temporal, tmp_path, years=1)
    assert len(lengths) == 10
    assert max(lengths) <= 60
