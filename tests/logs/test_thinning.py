import numpy as np
import pytest

from faultbank import DataWarning
from faultbank.logs import thinning
from faultbank.logs.options import LogSchema, ReadOptions
from tests.support import tank_log


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, value in {"_MOST_ROWS": 2000, "_BLOCK": 100, "_SMALL_FILES": 0}.items():
        monkeypatch.setattr(thinning, name, value)


@pytest.mark.parametrize("files", [1, 3])
def test_a_long_log_gives_whole_blocks_at_even_distances_and_its_end(tmp_path, files):
    log = tank_log(30_000, 0)
    for number, rows in enumerate(np.split(log.index, files)):
        log.loc[rows].to_parquet(tmp_path / f"{number}.parquet", index=False)
    with pytest.warns(DataWarning, match="of 30,000 rows, an even sample of 2,000 is fitted on"):
        blocks = thinning.read_thinned([tmp_path], ReadOptions(), LogSchema())
    starts = [*range(0, 30_000, 1600), 29_900]
    for start, block in zip(starts, blocks, strict=True):
        np.testing.assert_array_equal(block.frame, log[start : start + 100])


def test_short_logs_and_rows_of_tags_are_read_whole(tmp_path):
    tank_log(2000, 0).to_csv(tmp_path / "short.csv", index=False)
    tank_log(2000, 0).melt("time", var_name="tag").to_csv(tmp_path / "tags.csv", index=False)
    for name in ("short.csv", "tags.csv"):
        [table] = thinning.read_thinned([tmp_path / name], ReadOptions(), LogSchema())
        assert table.frame.shape == (2000, 6)
