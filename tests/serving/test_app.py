import http.client
import json
import re
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import (
    FAULTBANK,
    INPUTS,
    OUTPUTS,
    assert_same_verdicts,
    crashing_matlab,
    serving,
    zipped,
)

pytestmark = pytest.mark.xdist_group("server")
CSV = {"Content-Type": "text/csv"}
NAMES = ["time", *INPUTS, *OUTPUTS]


@pytest.fixture(scope="module")
def client(model_folder):
    # Hosting platforms set it, and uvicorn would take it for the number of workers.
    with serving([*FAULTBANK, "serve", model_folder], env={"WEB_CONCURRENCY": "2"}) as client:
        yield client


def test_every_form_of_invocation_equals_the_batch(client, model, faulty_log):
    records = faulty_log.to_dict("records")
    bodies = [
        {"json": {"dataframe_split": faulty_log.to_dict("split")}},
        {"json": {"dataframe_records": records}},
        {"json": {"instances": records}},
        {"json": {"inputs": faulty_log.to_dict("list")}},
        {"content": faulty_log.to_csv(sep=";", decimal=",").encode("utf-16"), "headers": CSV},
    ]
    for body in bodies:
        predictions = client.post("/invocations", **body).json()["predictions"]
        assert_same_verdicts(pd.DataFrame(predictions), model.diagnose(faulty_log), tolerance=0)


def test_a_zip_of_tags_and_rows_of_tags_are_taken_as_they_come(client, model, faulty_log):
    tags = faulty_log.set_index("time").items()
    body = zipped({f"{name}.csv": own.rename("Value").to_csv() for name, own in tags})
    assert "<strong>flow reads 0." in client.post("/report", content=body).text
    rows = faulty_log.melt("time", var_name="tag").to_dict("records")
    verdicts = client.post("/diagnose", json={"rows": rows}).json()["verdicts"]
    assert_same_verdicts(pd.DataFrame(verdicts), model.diagnose(faulty_log))


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_typed_times_come_back_as_iso_8601(client, model, faulty_log, zone):
    time = pd.Timestamp("2024-05-01", tz=zone) + pd.to_timedelta(faulty_log["time"], "s")
    log = faulty_log.assign(time=time)
    reply = client.post("/invocations", content=log.to_parquet(), headers=CSV)
    assert reply.status_code == 200, reply.text
    verdicts = pd.DataFrame(reply.json()["predictions"])
    assert verdicts["time"].tolist() == [moment.isoformat() for moment in time]
    assert pd.Timestamp(verdicts["onset"].iloc[-1]) == model.diagnose(log)["onset"].iloc[-1]


def test_a_file_that_crashes_its_reader_leaves_the_server_up(client):
    reply = client.post("/report", content=crashing_matlab())
    assert (reply.status_code, "damaged" in reply.json()["message"]) == (400, True)
    assert client.get("/health").status_code == 200
    assert client.get("/version").text == metadata.version("mlflow")


def test_many_streams_outlive_their_server(grid_model, grid_model_folder, faulty_grid_log):
    logs = [faulty_grid_log.assign(heat=faulty_grid_log["heat"] + n) for n in range(8)]
    states, verdicts = [None] * 8, [[] for _ in logs]
    for workers, rows in ((1, slice(490)), (2, slice(490, None))):
        with serving([*FAULTBANK, "serve", grid_model_folder, "--workers", workers]) as client:

            def send(n, rows=rows, client=client):
                body = {"rows": logs[n][rows].to_dict("records"), "state": states[n]}
                reply = client.post("/diagnose", json=body).json()
                states[n] = reply["state"]
                verdicts[n] += reply["verdicts"]

            with ThreadPoolExecutor(8) as pool:
                list(pool.map(send, range(8)))
            counted = re.search(r"^faultbank_rows_total (\S+)", client.get("/metrics").text, re.M)
            assert float(counted[1]) == 8 * len(faulty_grid_log[rows])
            blind = re.search(r"^faultbank_unjudged_total (\S+)", client.get("/metrics").text, re.M)
            assert float(blind[1]) == 8 * (grid_model.diagnose(logs[0])["judged"][rows] == 0).sum()
    for log, found in zip(logs, verdicts, strict=True):
        assert_same_verdicts(pd.DataFrame(found), grid_model.diagnose(log))


@pytest.mark.parametrize(
    ("route", "body", "status", "message"),
    [
        ("/diagnose", {"content": "{"}, 400, "Invalid JSON"),
        ("/diagnose", {"json": {"state": None}}, 400, "rows: Field required"),
        ("/diagnose", {"json": {"rows": [], "state": "abc"}}, 400, "state is damaged"),
        ("/diagnose", {"json": {"rows": [{"time": 0}]}}, 400, "no column 'pump'"),
        (
            "/diagnose",
            {"json": {"rows": [dict.fromkeys(NAMES, 1) | {"flow": [1]}]}},
            400,
            "column 'flow'",
        ),
        ("/invocations", {"json": {}}, 400, "exactly one of"),
        (
            "/invocations",
            {"json": {"dataframe_split": {"columns": ["a"], "data": [[1, 2]]}}},
            400,
            "Row 1",
        ),
        (
            "/invocations",
            {"content": "x", "headers": {"Content-Type": "image/png"}},
            415,
            "image/png",
        ),
        ("/invocations?dates=ydm", {"content": "x", "headers": CSV}, 400, "dates"),
        ("/nowhere", {}, 404, "/nowhere"),
    ],
)
def test_a_bad_request_is_told_the_cause(client, route, body, status, message):
    reply = client.post(route, **body)
    assert (reply.status_code, message in reply.json()["message"]) == (status, True), reply.text


def test_warnings_reach_the_client(client):
    reply = client.post("/diagnose", json={"rows": [dict.fromkeys(NAMES, 1) | {"flow": None}]})
    assert "missing values: flow (1)" in reply.headers["Faultbank-Warnings"]


def test_a_large_body_is_refused_before_it_is_sent(client):
    connection = http.client.HTTPConnection("127.0.0.1", client.base_url.port, timeout=30)
    connection.request("POST", "/diagnose", headers={"Content-Length": str(1 << 30)})
    assert connection.getresponse().status == 413
    connection.close()
    assert (
        client.post("/diagnose", content=(b" " * (1 << 20) for _ in range(34))).status_code == 413
    )


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8)
TIMES = st.sampled_from(
    ["2024-03-01", "01/02/24 10:00", "9999-12-31T23:59Z", "12:30", "Bad", 10**400]
)
ANY = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=4
)
ROW = st.fixed_dictionaries(
    dict.fromkeys(NAMES, st.floats() | st.integers()) | {"time": SCALARS | TIMES}
)


def roughly(schema):
    """Values that follow an OpenAPI schema, except here and there."""
    if "anyOf" in schema:
        return st.one_of(map(roughly, schema["anyOf"]))
    if "properties" in schema:
        return st.fixed_dictionaries(
            {}, optional={k: roughly(v) for k, v in schema["properties"].items()}
        )
    kinds = {"array": lambda: st.lists(roughly(schema["items"]), max_size=3), "object": lambda: ROW}
    return (
        st.sampled_from(schema["enum"])
        if "enum" in schema
        else kinds.get(schema.get("type"), lambda: ANY)()
    )


@pytest.mark.parametrize(
    ("route", "rows_key"), [("/diagnose", "rows"), ("/invocations", "instances")]
)
def test_generated_requests_get_no_server_error(client, route, rows_key):
    described = client.get("/openapi.json").json()["paths"][route]["post"]
    schema = described["requestBody"]["content"]["application/json"]["schema"]
    plausible = st.fixed_dictionaries({rows_key: st.lists(ROW, max_size=4)})
    statuses = set()

    @settings(max_examples=500)
    @given(roughly(schema) | ANY | plausible)
    def send(body):
        reply = client.post(
            route, content=json.dumps(body), headers={"Content-Type": "application/json"}
        )
        statuses.add(reply.status_code)
        assert reply.status_code < 500

    send()
    assert statuses == {200, 400}


def test_generated_reading_options_get_no_server_error(client, faulty_log):
    described = client.get("/openapi.json").json()["paths"]["/invocations"]["post"]["parameters"]
    words = st.sampled_from(
        ["1", "0", "-1", ",", "tab", "true", "idna", "utf-16", "UTC", "/", "dmy"]
    )
    query = st.dictionaries(
        st.sampled_from([p["name"] for p in described]), words | st.text(), max_size=2
    )
    dated = faulty_log[:2].assign(time=["01/02/2024 10:00:00", "01/02/2024 10:00:01"])

    @settings(max_examples=400)
    @given(query)
    def send(params):
        assert (
            client.post(
                "/invocations", params=params, content=dated.to_csv(), headers=CSV
            ).status_code
            < 500
        )

    send()


def test_the_routes_are_listed_on_a_page_that_loads_nothing(client):
    text = client.get("/docs").text
    assert ("POST /diagnose" in text, "per_fault" in text, "://" in text) == (True, True, False)


def test_a_token_guards_all_but_ping(model_folder):
    with serving([*FAULTBANK, "serve", model_folder], env={"FAULTBANK_TOKEN": "s3cret"}) as client:
        for route in ("/", "/metrics", "/docs", "/openapi.json"):
            assert client.get(route).status_code == 401
            assert client.get(route, headers={"Authorization": "Bearer wrong"}).status_code == 401
            assert client.get(route, headers={"Authorization": "Bearer s3cret"}).status_code == 200
        assert client.post("/diagnose", json={"rows": []}).status_code == 401
        assert client.get("/", auth=("anyone", "s3cret")).status_code == 200
