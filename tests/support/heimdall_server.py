"""A loopback Heimdall, written from the protocol's layout and sharing nothing with the driver."""

import contextlib
import itertools
import socket
import struct
import threading
import time

import numpy as np

RATE, LENGTH, CENTRE_HZ = 2_400_000, 4800, 433_920_000
HANG_UP, SILENCE = object(), object()
DATA, DUMMY, CALIBRATION = 0, 1, 3


def frame(index, samples=None, **changes):
    """Return a frame's bytes. By default its samples are all index + j·channel."""
    if samples is None:
        samples = np.full((5, LENGTH), index % 1000) + 1j * np.arange(5)[:, None]
    field = {
        "sync": 0x2BF7B95A, "kind": DATA, "channels": samples.shape[0], "centre_hz": CENTRE_HZ, "rate": RATE,
        "length": samples.shape[1], "time_ms": 1_900_000_000_000 + 2 * index, "bits": 32, "overdrive": 0,
        "gain": 207, "delay_sync": 1, "iq_sync": 1, "state": 6, "noise": 0, "version": 7,
    } | changes  # fmt: skip
    header = struct.pack(
        "<II16sIII4xQQQI4xQIIQIII32IIIII768xI",
        field["sync"], field["kind"], b"kraken5", 0, field["channels"], 0, field["centre_hz"], RATE,
        field["rate"], field["length"], field["time_ms"], 4 * index % 2**32, index, 0, 3, field["bits"],
        field["overdrive"], *[field["gain"]] * 32, field["delay_sync"], field["iq_sync"], field["state"],
        field["noise"], field["version"],
    )  # fmt: skip
    assert len(header) == 1024
    return header + samples.astype("<c8").tobytes()


def dummy(index):
    return frame(index, np.zeros((5, 0)), kind=DUMMY, state=0, delay_sync=0, iq_sync=0)


class Server:
    """Answers each request with the next item of `script`, and hangs up on every client after the last.

    An item is bytes, HANG_UP, SILENCE, or a tuple of these. `tuning` is what the control port was told.
    Like the real one, it sends header and payload apart, and is no longer `alive` once a client that has
    gone makes that raise SIGPIPE.
    """

    def __init__(self, script, piece_sizes=None):
        self.script, self.piece_sizes = iter(script), piece_sizes
        self.requests, self.commands, self.tuning = [], [], {}
        self.alive = True
        self._ending = threading.Event()
        self._listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
        port, control_port = (listener.getsockname()[1] for listener in self._listeners)
        self.device = {"driver": "heimdall", "host": "127.0.0.1", "port": port, "control_port": control_port}
        self._threads = [
            threading.Thread(target=self._accept, args=pair, daemon=True)
            for pair in zip(self._listeners, (self._data, self._control))
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self._ending.set()
        for thread in self._threads:
            thread.join(30)

    def _accept(self, listener, serve):
        listener.settimeout(0.02)
        while self.alive and not self._ending.is_set():
            with contextlib.suppress(OSError), listener.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                try:
                    serve(connection)
                except BrokenPipeError:
                    self.alive = False
        listener.close()

    def _data(self, connection):
        expected = b"streaming"
        while request := connection.recv(64):
            self.requests.append(request)
            if request != expected:
                return
            expected, item = b"IQDownload", next(self.script, HANG_UP)
            for part in item if isinstance(item, tuple) else (item,):
                if part is HANG_UP:
                    return
                sizes = self.piece_sizes or itertools.chain([1024], itertools.repeat(2**30))
                while part is not SILENCE and part:
                    size = next(sizes)
                    connection.sendall(part[:size])
                    part = part[size:]

    def _control(self, connection):
        while (message := connection.recv(128, socket.MSG_WAITALL))[:4] not in (b"", b"EXIT"):
            self.commands.append(message.rstrip(b"\0")[:4])
            if message[:4] == b"FREQ":
                self.tuning["centre_hz"] = struct.unpack_from("<Q", message, 4)[0]
            elif message[:4] == b"GAIN":
                (self.tuning["gain"],) = set(struct.unpack_from("<5I", message, 4))
            connection.sendall(b"FNSD" + bytes(124))


class LiveServer(Server):
    """Makes frames in real time, each filled with its index + j·channel, and obeys the control port.

    Like the real one, it keeps two frames while nobody asks, and drops the rest. That is before each
    client and during `idle`, never because the machine is busy.
    """

    def __init__(self, rate=48_000):
        super().__init__(self._frames())
        self._rate, self._began_s, self._unasked = rate, time.monotonic(), True

    def index_now(self):
        """Return the index of the frame that is being sampled."""
        return int((time.monotonic() - self._began_s) * self._rate / LENGTH)

    def idle(self, seconds):
        """Let this long pass at once, with nobody asking."""
        self._began_s -= seconds
        self._unasked = True

    def _data(self, connection):
        self._unasked = True
        super()._data(connection)

    def _frames(self):
        index, tuning = 0, {}
        while True:
            if self._unasked:
                self._unasked, resume = False, max(self.index_now(), index + 2)
                yield from (self._made(kept, **tuning) for kept in (index, index + 1))
                index = resume
                continue
            if tuning != self.tuning:
                tuning = dict(self.tuning)
                yield from (self._made(index + n, 0, kind=DUMMY, state=0, **tuning) for n in range(5))
                index += 5
            yield self._made(index, **tuning)
            index += 1

    def _made(self, index, length=LENGTH, **changes):
        end_s = (index + 1) * LENGTH / self._rate
        time.sleep(max(self._began_s + end_s - time.monotonic(), 0))
        samples = np.full((5, length), index) + 1j * np.arange(5)[:, None]
        return frame(index, samples, rate=self._rate, time_ms=round(1.9e12 + 1000 * end_s), **changes)
