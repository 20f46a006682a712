import re
import socket
import threading

import pytest

from faultbank.alarms import notices
from faultbank.alarms.life import BEGAN, Alarm
from faultbank.alarms.store import Store
from tests.databases import connected
from tests.support import biased, tank_log


def test_a_notice_is_kept_until_it_is_taken(site_on, database, webhook, faulty_log, monkeypatch):
    monkeypatch.setenv("FAULTBANK_URL", "https://plant.example/alarms-of/")
    site, webhook.status = site_on(database), 500
    said = site.log(faulty_log[:300]).err
    assert "Address 1 of FAULTBANK_NOTIFY does not take its notices (status 500)" in said
    with connected(database) as connection:
        stored = str(connection.exec_driver_sql("SELECT * FROM faultbank_notices").all())
    assert "w0rd" not in said + stored
    webhook.status = 200
    site.log(faulty_log[300:350])
    site.log(faulty_log[350:])
    [body] = webhook.heard
    link = "https://plant.example/alarms-of/alarms/1"
    assert re.fullmatch(
        rf"Alarm: fit: flow reads 0\.\d+ too high, since 100\. {link}", body["text"]
    )


def test_chatter_is_told_once_and_a_shelved_alarm_not_at_all(site_on, sqlite, webhook):
    site, log = site_on(sqlite), tank_log(900, 1)
    for start in range(100, 900, 150):
        log = biased(log, "flow", 0.8, start, start + 60)
    site.log(log[:230])
    site.log(log[230:680])
    assert webhook.kinds() == ["began", "cleared", "returned"]
    site.post(1, "shelve", until="2999-01-01")
    site.log(log[680:])
    assert len(webhook.kinds()) == 3
    assert site.alarms("state") == [("shelved",)]


def raised(store, count):
    alarms = [Alarm(None, f"pump {n}", "", "flow", f"Pump {n} is off.") for n in range(count)]
    for alarm in alarms:
        alarm.announce(BEGAN)
    with store.writing() as connection:
        store.save(connection, alarms)


def test_a_flood_is_gathered(sqlite, webhook):
    store = Store(sqlite, create=True)
    courier = notices.Courier(store, *store.addresses, print)
    for _ in range(50):
        raised(store, 1)
        courier.deliver()
    assert len(webhook.heard) == 10
    courier.deliver(at_once=True)
    assert (len(webhook.heard), len(webhook.kinds())) == (11, 50)
    assert webhook.heard[-1]["text"].splitlines()[-1].startswith("And 20 more")


def test_an_address_that_fails_gives_up_only_its_own_old_notices(sqlite, webhook, monkeypatch):
    monkeypatch.setenv("FAULTBANK_NOTIFY", f"http://{webhook.place}/1 http://{webhook.place}/2")
    store, said = Store(sqlite, create=True), []
    raised(store, 1)
    with connected(sqlite) as connection:
        connection.exec_driver_sql("UPDATE faultbank_notices SET made_at = 0")
    for key, webhook.status in zip(store.addresses, (500, 200), strict=True):
        notices.Courier(store, key, said.append).deliver()
    assert (webhook.kinds(), "1 that are a week old are given up" in said[0]) == (["began"], True)


def test_mail_goes_through_apprise(sqlite, monkeypatch):
    lines = []

    def smtp():
        with door.accept()[0] as client, client.makefile("rw", newline="") as talk:
            print("220 here\r", file=talk, flush=True)
            for line in talk:
                in_letter = (
                    "DATA" in [own.strip().upper() for own in lines] and ".\r\n" not in lines
                )
                lines.append(line)
                if not in_letter or line == ".\r\n":
                    print(
                        "354 \r" if line.upper() == "DATA\r\n" else "250 \r", file=talk, flush=True
                    )

    with socket.create_server(("127.0.0.1", 0)) as door:
        (server := threading.Thread(target=smtp, daemon=True)).start()
        port, people = door.getsockname()[1], "from=a@plant.example&to=b@plant.example"
        monkeypatch.setenv("FAULTBANK_NOTIFY", f"mailto://127.0.0.1:{port}?{people}&mode=insecure")
        with notices.tended(store := Store(sqlite, create=True), pytest.fail):
            raised(store, 1)
        server.join()
    assert "Subject: faultbank: Alarm\r\n" in lines


def test_a_wrong_address_is_refused_unprinted(cli, model_folder, monkeypatch):
    monkeypatch.setenv("FAULTBANK_NOTIFY", "nowhere://s3cret-w0rd")
    ended = cli("watch", model_folder, "log.csv", "--once", "--store", "alarms.db")
    assert (ended.code, "Address 1 of" in ended.err, "w0rd" in ended.err) == (2, True, False)
