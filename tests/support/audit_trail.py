"""This module reads a hub's audit trail, validates audit messages, and runs a real rsyslog."""

import json
import zipfile
from functools import cache

from lxml import etree

from tests.support import programs
from tests.support.processes import Process, free_port, is_listening


@cache
def _schema():
    programs.need(programs.AUDIT_JAR.exists(), "The audit schema")
    with zipfile.ZipFile(programs.AUDIT_JAR) as jar:
        return etree.XMLSchema(etree.fromstring(jar.read("dicom2017c.xsd")))


def parse_audit_message(message):
    """Parse an audit message, and check it against the schema of PS3.15 A.5.1."""
    root = etree.fromstring(message.lstrip("\ufeff ").encode())
    _schema().assertValid(root)
    return root


def audit_entries(hub, **filters):
    """Return the hub's audit entries that match the filters."""
    return hub.console.call("console/audit", {"limit": 10_000} | filters)


def outbox_details(db, outbox):
    """Return the `detail` of each audit entry that waits in an outbox table."""
    rows = db.execute(outbox.select().filter_by(topic="audit entries").order_by(outbox.c.id))
    return [entry["detail"] for row in rows for entry in json.loads(row.value)["entries"]]


class Rsyslog(Process):
    """This rsyslog server records the messages that it receives by UDP and TCP.

    With a `certificate`, its TCP port requires TLS and a client certificate from the same issuer.
    """

    def __init__(self, folder, certificate=None):
        program = programs.need(programs.rsyslog(), "rsyslog")
        self.port, self._file = free_port(), folder / "messages"
        files = stream = ""
        if certificate:
            files = f"""DefaultNetstreamDriverCAFile="{certificate.issuer.pem}"
                DefaultNetstreamDriverCertFile="{certificate.pem}"
                DefaultNetstreamDriverKeyFile="{certificate.key}" """
            stream = """StreamDriver.Name="ossl" StreamDriver.Mode="1"
                StreamDriver.AuthMode="x509/certvalid" """
        (folder / "rsyslog.conf").write_text(f"""
            global(workDirectory="{folder}" maxMessageSize="64k" {files})
            module(load="imudp")
            module(load="imtcp" {stream})
            input(type="imudp" address="127.0.0.1" port="{self.port}" ruleset="keep")
            input(type="imtcp" address="127.0.0.1" port="{self.port}" ruleset="keep")
            template(name="all" type="string" string="%jsonmesg%\\n")
            ruleset(name="keep") {{ action(type="omfile" file="{self._file}" template="all") }}
        """)
        command = [program, "-n", "-f", folder / "rsyslog.conf", "-i", folder / "rsyslog.pid"]
        super().__init__(command, folder / "rsyslog.log", lambda: is_listening(self.port))

    def messages(self):
        """Return each complete message so far, as rsyslog has parsed it."""
        lines = self._file.read_text().split("\n")[:-1] if self._file.exists() else []
        return [json.loads(line) for line in lines]
