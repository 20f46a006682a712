import io
from pathlib import Path

import pandas as pd
import pytest

import faultbank
from faultbank import InputError
from faultbank.logs.formats import sql
from tests.databases import PASSWORD, connected, insert
from tests.support import SMALL_FLAGS, assert_same_verdicts, tank_log


@pytest.mark.parametrize("by_tags", [False, True])
def test_a_table_is_diagnosed_in_pieces(
    cli, database, model, model_folder, faulty_log, by_tags, monkeypatch
):
    monkeypatch.setattr(sql, "PIECE", 97)
    log = faulty_log.melt("time", var_name="tag") if by_tags else faulty_log
    insert(database, log.sample(frac=1, random_state=0), name := 'the "log"; %s')
    ended = cli("diagnose", model_folder, database, "--table", name)
    assert_same_verdicts(pd.read_csv(io.StringIO(ended.out)), model.diagnose(faulty_log))


def test_a_query_may_hold_colons_and_percent_signs_but_cannot_write(database):
    insert(database, pd.DataFrame({"time": [1, 2], "flow": [5.5, None], "note": ["a :b", "c"]}))
    found = faultbank.read_log(database, query="SELECT time, flow FROM log WHERE note LIKE '% :b';")
    assert found.to_dict("list") == {"time": [1], "flow": [5.5]}
    for query in ("DELETE FROM log", "DELETE FROM log RETURNING *", "SELECT 1; DROP TABLE log"):
        with pytest.raises(InputError, match="cannot be read"):
            faultbank.read_log(database, query=query)
    with connected(database) as connection:
        assert len(connection.exec_driver_sql("SELECT * FROM log").all()) == 2


def test_a_model_keeps_no_password(cli, postgres):
    insert(url := postgres.new_database(), tank_log(600, 0))
    ended = cli("fit", url, "--inputs", "pump,valve", "--out", "m", "--no-track", *SMALL_FLAGS)
    assert ended.code == 0, ended.err
    assert "postgresql://plant@127.0.0.1" in Path("m/study.toml").read_text()
    assert not any(PASSWORD.encode() in path.read_bytes() for path in Path("m").iterdir())
    wrong = cli("prepare", url.replace(PASSWORD, "wrong-w0rd"))
    assert (wrong.code, "authentication failed" in wrong.err) == (2, True)
    assert "w0rd" not in ended.out + ended.err + wrong.err


def test_what_is_not_there_is_named_and_not_made(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        faultbank.read_log(f"sqlite:///{tmp_path}/a.db")
    assert not [*tmp_path.iterdir()]
    for name in ("log", "other"):
        insert(f"sqlite:///{tmp_path}/a.db", tank_log(5, 0), name)
    with pytest.raises(InputError, match=r"needs --table or --query\. It has: log, other"):
        faultbank.read_log(tmp_path / "a.db")
    with pytest.raises(InputError, match="Did you mean 'log'"):
        faultbank.read_log(tmp_path / "a.db", table="logs")
