"""Keys, allow-lists and limits. Everything here stays on loopback."""

import contextlib
import resource
import struct

import psutil
import pytest

import rtcorr
from rtcorr_live.access import Access
from rtcorr_live.options import ServeOptions
from scans import SPIRAL, Scan, run
from service import RawSender, connect, mrd_exchange, until


def test_only_listed_keys_get_anything_in_or_out(serve, tmp_path):
    keys, scan = tmp_path / "keys", Scan.of(SPIRAL)
    run("keys", keys, "--client", "scanner", "--client", "revoked")
    run("keys", tmp_path / "elsewhere")
    assert (keys / "scanner.secret").stat().st_mode & 0o077 == 0
    service = serve("--keys", keys)
    (keys / "allowed" / "revoked.public").unlink()
    wrong = [None, keys / "revoked.secret", tmp_path / "elsewhere" / "client.secret"]
    with contextlib.ExitStack() as stack:
        listen = [rtcorr.Subscriber(service.publish, key=key, timeout_s=0.5) for key in wrong]
        listen.append(rtcorr.Subscriber(service.publish, key=keys / "scanner.secret", timeout_s=60))
        for subscriber in listen:
            stack.enter_context(subscriber)
        for key in wrong:
            with (
                rtcorr.Sender(service.ingest, key=key, retry_s=0.5) as sender,
                pytest.raises(rtcorr.StreamError, match="key"),
            ):
                sender.start(scan.xml)
        assert service.runs == []
        with rtcorr.Sender(service.ingest, key=keys / "scanner.secret") as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions)
        assert len(list(listen.pop().next_run())) == 9
        for subscriber in listen:
            with pytest.raises(rtcorr.StreamError, match="no answer"):
                next(subscriber.events())
    assert service.stop() == 0


@pytest.mark.parametrize("name", ["../up", "server", "taken"])
def test_a_client_name_reaches_no_other_file(tmp_path, name):
    run("keys", tmp_path, "--client", "taken")
    with pytest.raises(rtcorr.InputError, match=r"cannot name|already"):
        run("keys", tmp_path, "--client", name)


@pytest.mark.parametrize(
    ("port", "guard"), [("ingest", "keys"), ("publish", "keys"), ("mrd", "allow"), ("http", "allow")]
)
def test_beyond_loopback_needs_its_guard_or_insecure(tmp_path, port, guard):
    """The rule is checked before anything is bound, and this test binds nothing."""
    run("keys", tmp_path)
    guards = {"keys": tmp_path, "allow": "127.0.0.1"}
    assert all(endpoint.loopback for endpoint in Access(ServeOptions()).endpoints.values())
    with pytest.raises(rtcorr.InputError, match=f"--{guard}.*--insecure"):
        Access(
            ServeOptions(**{port: "tcp://*:9"}, **{name: v for name, v in guards.items() if name != guard})
        )
    for consent in ({guard: guards[guard]}, {"insecure": True}):
        assert not Access(ServeOptions(**{port: "tcp://*:9"}, **consent)).endpoints[port].loopback


def test_the_allow_list_shuts_out_other_addresses(serve):
    payload = Scan.of(SPIRAL).stream()
    assert len(mrd_exchange(serve("--allow", "127.0.0.0/30").mrd, payload)[1]) == 9
    service = serve("--allow", "127.0.0.9", ready=False)
    for address in (service.mrd, service.http):
        with connect(address) as link:
            assert link.recv(1) == b""
    assert service.runs == []


def test_claims_of_gigabytes_are_refused_under_a_memory_cap(serve):
    """No claimed byte is ever sent, so an answer shows that the service did not wait for them."""
    service, scan = serve(), Scan.of(SPIRAL)
    mrd_exchange(service.mrd, scan.stream())
    process = psutil.Process(service.process.pid)
    process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + (1 << 30), resource.RLIM_INFINITY))
    header, head = scan.stream()[: 7 + len(scan.xml)], bytearray(scan.acquisitions[0].getHead())
    head[34:36] = head[38:40] = b"\xff\xff"
    entities = '<!DOCTYPE a [<!ENTITY b "bbbb"><!ENTITY c "&b;&b;&b;">]><ismrmrdHeader>&c;</ismrmrdHeader>'
    headers = {
        "matrix is 65535": scan.xml.replace("<x>32<", "<x>65535<"),
        "nesting": "<a>" * 100_000,
        "element count": "<a>" + "<b/>" * 500_000 + "</a>",
        "not plain": entities,
    }
    payloads = [(message, Scan(xml, []).stream()) for message, xml in headers.items()]
    payloads += [
        ("over the limit", struct.pack("<HI", 3, 2**32 - 1)),
        ("over the limit", struct.pack("<HQQQ", 6, 0, 0, 2**60)),
        ("coil count", header + struct.pack("<H", 1008) + head),
        ("waveform", header + struct.pack("<H28xHH8x", 1026, 65535, 65535)),
    ]
    for message, payload in payloads:
        assert message in mrd_exchange(service.mrd, payload)[0][-1]
    for message, xml in headers.items():
        with RawSender(service.ingest, message) as sender:
            sender.send("start", xml.encode())
            assert message in sender.reply()["error"]
    with RawSender(service.ingest) as sender:
        sender.send("start", scan.xml.encode())
        sender.send("readouts", head, b"", b"", sequence=0)
        assert "coil count" in sender.reply(lambda reply: reply["type"] == "error")["error"]
    assert len(mrd_exchange(service.mrd, scan.stream())[1]) == 9


def test_open_runs_are_limited_but_dead_senders_give_way(serve):
    service, xml = serve(ready=False), SPIRAL.xml.encode()
    with contextlib.ExitStack() as stack:
        senders = [stack.enter_context(RawSender(service.ingest, f"run {number}")) for number in range(10)]
        for sender in senders[:9]:
            sender.send("start", xml)
            assert sender.reply()["type"] == "ack"
        until(lambda: service.metric("rtcorr_runs_total", outcome="interrupted") == 1)
        for sender in senders[1:9]:
            sender.send("start", xml, probe=1)
            sender.reply(lambda reply: reply["probe"] == 1)
        senders[9].send("start", xml)
        while not senders[9].link.poll(20):  # Those that are alive keep their places.
            for sender in senders[1:9]:
                sender.send("start", xml)
        refusal = senders[9].reply()
    assert "8 runs open" in refusal["error"]
