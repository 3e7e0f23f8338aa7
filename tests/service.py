"""The service as a real process, and clients written from the protocols' descriptions."""

import contextlib
import json
import socket
import struct
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request

import ismrmrd
import msgpack
import zmq

PORTS = ("ingest", "publish", "mrd", "http")


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Service:
    """`rtcorr serve` on free ports, which it keeps over restarts. `limits` are resource limits."""

    def __init__(self, folder, *options, limits=(), ready=True, prelude=""):
        folder.mkdir(parents=True)
        self.folder, self.data, self._options = folder, folder / "data", options
        self.limits, self._ready, self._prelude, self._starts = dict(limits), ready, prelude, 0
        self.ingest = self.publish = self.mrd = self.http = "127.0.0.1:0"

    def start(self):
        ports = [text for name in PORTS for text in (f"--{name}", getattr(self, name))]
        self._starts += 1
        with (self.folder / f"log-{self._starts:04}").open("wb") as log:
            self.process = self.launch(
                list(map(str, ["serve", *ports, "--data", self.data, *self._options])), log
            )
        until(lambda: self.process.poll() is not None or self._event("ready" if self._ready else "listening"))
        assert self.process.poll() is None, (self.folder / f"log-{self._starts:04}").read_text()
        for name in PORTS:
            setattr(self, name, self._event("listening")[name])
        return self

    def launch(self, arguments, log):
        code = (
            f"{self._prelude}import resource, rtcorr.cli.main as m\nfor k, v in {self.limits}.items():\n"
            "    resource.setrlimit(k, (v, resource.RLIM_INFINITY))\nm.main()"
        )
        flags = ["-B"] * bool(self.limits)  # A limit on file size would truncate the bytecode.
        return subprocess.Popen([sys.executable, *flags, "-c", code, *arguments], stderr=log)

    def _event(self, name):
        return next((entry for entry in self.log(f"{self._starts:04}") if entry["event"] == name), None)

    def log(self, which="*"):
        lines = [
            line
            for path in sorted(self.folder.glob(f"log-{which}"))
            for line in path.read_text().splitlines(True)
        ]
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def kill(self):
        self.process.kill()
        self.process.wait()

    close = kill

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    @property
    def runs(self):
        folders = (self.data / "runs").iterdir()
        return sorted(folders, key=lambda run: json.loads((run / "run.json").read_text())["started_s"])

    def get(self, path):
        return get(self.http, path)

    def metric(self, name, **labels):
        return scrape(self.http, name, **labels)


def get(address, path):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://{address}{path}"
        ) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def scrape(address, name, **labels):
    from prometheus_client.parser import text_string_to_metric_families

    families = text_string_to_metric_families(get(address, "/metrics")[1])
    return next(
        s.value for family in families for s in family.samples if (s.name, s.labels) == (name, labels)
    )


def connect(address):
    host, port = address.removeprefix("tcp://").split(":")
    return socket.create_connection((host, int(port)), timeout=120)


def mrd_exchange(address, payload, hang_up=False):
    """Send bytes to an MRD port, and return the texts and images that come back before the close message."""
    texts, images = [], []
    with connect(address) as link, link.makefile("rb") as stream:
        link.sendall(payload)
        if hang_up:
            link.shutdown(socket.SHUT_WR)
        while (number := struct.unpack("<H", stream.read(2))[0]) != 4:
            if number == 5:
                texts.append(stream.read(struct.unpack("<I", stream.read(4))[0]).decode())
            elif number == 7:
                texts.append(struct.unpack("<QQ", stream.read(16)))
            else:
                assert number == 1022
                images.append(ismrmrd.Image.deserialize_from(stream.read))
    return texts, images


class RawSender(contextlib.AbstractContextManager):
    """A sender written from docs/wire.md alone."""

    def __init__(self, address, run="raw"):
        self.link, self.run = zmq.Context.instance().socket(zmq.DEALER), run
        self.link.linger, self.link.rcvtimeo = 0, 60_000
        self.link.connect(address)

    def __exit__(self, *error):
        self.link.close()

    def send(self, kind, *frames, **fields):
        self.link.send_multipart(
            [msgpack.packb({"version": 1, "type": kind, "run": self.run} | fields), *frames]
        )

    def readout(self, sequence, one):
        self.send("readouts", bytes(one.getHead()), one.traj.tobytes(), one.data.tobytes(), sequence=sequence)

    def reply(self, wanted=lambda reply: True):
        while not wanted(reply := msgpack.unpackb(self.link.recv())):
            pass
        return reply


class BadLink(contextlib.AbstractContextManager):
    """A relay to the ingest port that loses, repeats and reorders messages, and cuts its connection."""

    def __init__(self, target, random):
        self._target, self._random, self._stop = target, random, threading.Event()
        self._front = zmq.Context.instance().socket(zmq.ROUTER)
        self._front.linger = 0
        self.address = f"tcp://127.0.0.1:{self._front.bind_to_random_port('tcp://127.0.0.1')}"
        self.faults = dict.fromkeys(("lost", "repeated", "reordered", "cut"), 0)
        self._thread = threading.Thread(target=self._relay)
        self._thread.start()

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        self._front.close()

    def _relay(self):
        peer, held = None, []
        while not self._stop.is_set():
            with zmq.Context.instance().socket(zmq.DEALER) as back:
                back.linger, back.sndhwm = 0, 0
                back.connect(self._target)
                while not self._stop.is_set():
                    ready = zmq.select([self._front, back], [], [], 0.02)[0]
                    if back in ready:
                        self._front.send_multipart([peer, *back.recv_multipart()])
                    if self._front not in ready:
                        continue
                    peer, *frames = self._front.recv_multipart()
                    fault = self._random.choices([*self.faults, None], [1, 8, 8, 1, 82])[0]
                    if fault:
                        self.faults[fault] += 1
                    if fault == "cut":
                        break
                    if fault == "reordered":
                        held.append(frames)
                    elif fault != "lost":
                        for message in [frames] * (1 + (fault == "repeated")) + held:
                            back.send_multipart(message)
                        held = []
