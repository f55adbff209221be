"""One connector of each family, set up from the configuration file, in the real server."""

import asyncio
import sqlite3
from contextlib import closing

from tests.support.dnsmasq import Dnsmasq, naptr
from tests.support.process import serve


async def test_each_family_answers(tmp_path, vendor, postgres_url):
    vendor.answer('{"valid": true, "caller_name": {"caller_name": "By Twilio"}}')
    with closing(sqlite3.connect(tmp_path / "crm.db")) as connection:
        connection.execute("CREATE VIEW crm AS SELECT '2025550141' AS phone, 'By SQLite' AS name")
    dnsmasq = Dnsmasq(tmp_path)
    settings = f"""
        [lookup]
        deadline_ms = 10000
        [[sources]]
        name = "crm"
        type = "sql"
        path = "{tmp_path}/crm.db"
        query = "SELECT name FROM crm WHERE phone = :national"
        [[sources]]
        name = "billing"
        type = "sql"
        url = "{postgres_url}"
        query = "SELECT 'By PostgreSQL' AS name WHERE :number = '+12025550142'"
        [[sources]]
        name = "dns"
        type = "enum"
        suffix = "test"
        servers = ["127.0.0.1:{dnsmasq.port}"]
        [[sources]]
        name = "paid"
        type = "twilio"
        tier = 2
        account_sid = "AC1"
        auth_token = "s3cret"
        base_url = "{vendor.origin}"
    """
    records = (
        naptr("3.4.1.0.5.5.5.2.0.2.1.test", "!^.*$!pstndata:cnam;,By%20ENUM!"),
        naptr("4.4.1.0.5.5.5.2.0.2.1.test", "!^.*$!pstndata:cnam;;unavailable=p,Private!"),
    )

    def names():
        with dnsmasq.serving(*records), serve(tmp_path, settings) as server:
            return [server.request("GET", f"/v1/cnam/2025550{n}").body for n in range(141, 146)]

    expected = [b"By SQLite", b"By PostgreSQL", b"By ENUM", b"Anonymous", b"By Twilio"]
    assert await asyncio.to_thread(names) == expected
    assert len(vendor.requests) == 1
