import asyncio
import socket
import threading

import pytest
import uvicorn

from faultbank.serving import connection
from tests.support import free_port, wait_until

HEAD = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\n"


async def slow_app(scope, receive, send):
    while (await receive()).get("more_body"):
        pass
    await asyncio.sleep(5 * connection.PATIENCE)
    await send({"type": "http.response.start", "status": 204})
    await send({"type": "http.response.body"})


@pytest.fixture
def port(monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE", 0.2)
    options = {"http": connection.ImpatientProtocol, "lifespan": "off", "log_config": None}
    server = uvicorn.Server(uvicorn.Config(slow_app, port=(port := free_port()), **options))
    (thread := threading.Thread(target=server.run)).start()
    wait_until(lambda: server.started)
    yield port
    server.should_exit = True
    thread.join()


@pytest.mark.parametrize("sent", [b"", HEAD[:20], HEAD + b"12"], ids=["nothing", "head", "body"])
def test_a_client_that_stalls_is_dropped(port, sent):
    with socket.create_connection(("127.0.0.1", port), timeout=60) as client:
        client.sendall(sent)
        assert client.recv(100) == b""


def test_one_that_waits_for_a_slow_answer_is_not(port):
    with socket.create_connection(("127.0.0.1", port), timeout=60) as client:
        client.sendall(HEAD + b"1234")
        assert client.recv(100).startswith(b"HTTP/1.1 204")
