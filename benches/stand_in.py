"""A stand-in for Temporal that accepts every signal and keeps nothing.

It speaks just enough HTTP/2 itself, since grpcio took over half as much CPU as weir, which two cores cannot spare.
"""

import socketserver
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PREFACE_BYTES, FRAME_HEAD_BYTES = 24, 9
DATA, HEADERS, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 4, 6, 8
END_STREAM, ACK, END_HEADERS = 1, 1, 4
INITIAL_WINDOW_SIZE, WINDOW = 4, 1 << 30
OK, NOT_FOUND = b"0", b"5"
# A message of no bytes, which is valid for any type.
EMPTY_MESSAGE = bytes(5)
NAMESPACE_ONLY = EMPTY_MESSAGE + b"\x0a\x07default"


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return struct.pack(">IBI", len(payload) << 8 | kind, flags, stream) + payload


def header(name: bytes, value: bytes) -> bytes:
    return bytes([0, len(name)]) + name + bytes([len(value)]) + value


def answer(stream: int, status: bytes) -> bytes:
    head = frame(
        HEADERS, END_HEADERS, stream, header(b":status", b"200") + header(b"content-type", b"application/grpc")
    )
    body = frame(DATA, 0, stream, EMPTY_MESSAGE) if status == OK else b""
    return head + body + frame(HEADERS, END_HEADERS | END_STREAM, stream, header(b"grpc-status", status))


class StandIn(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.lock = threading.Lock()
        self.items = 0
        self.signal_times: list[float] = []

    def take(self, request: bytes) -> bytes:
        """It decodes no headers, so a call is known by its body: a signal, or a look at a namespace or a workflow."""
        if items := request.count(b'"item_id"'):
            with self.lock:
                self.signal_times.append(time.monotonic())
                self.items += items
        return OK if items or len(request) <= len(NAMESPACE_ONLY) else NOT_FOUND


class Connection(socketserver.StreamRequestHandler):
    server: StandIn
    rbufsize = 1 << 20
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # A trial ends by killing weir.
        with suppress(ConnectionError):
            self.rfile.read(PREFACE_BYTES)
            self.wfile.write(frame(SETTINGS, 0, 0, struct.pack(">HI", INITIAL_WINDOW_SIZE, WINDOW)))
            self.wfile.write(frame(WINDOW_UPDATE, 0, 0, struct.pack(">I", WINDOW)))
            self.answer_frames()

    def answer_frames(self) -> None:
        bodies: defaultdict[int, list[bytes]] = defaultdict(list)
        while len(head := self.rfile.read(FRAME_HEAD_BYTES)) == FRAME_HEAD_BYTES:
            length_and_kind, flags, stream = struct.unpack(">IBI", head)
            kind, payload = length_and_kind & 0xFF, self.rfile.read(length_and_kind >> 8)
            if kind == DATA:
                bodies[stream].append(payload)
                if flags & END_STREAM:
                    request = b"".join(bodies.pop(stream))
                    room = frame(WINDOW_UPDATE, 0, 0, struct.pack(">I", len(request)))
                    self.wfile.write(answer(stream, self.server.take(request)) + room)
            elif kind in (SETTINGS, PING) and not flags & ACK:
                self.wfile.write(frame(kind, ACK, 0, payload if kind == PING else b""))


@contextmanager
def stand_in() -> Iterator[StandIn]:
    """It runs in threads of this process."""
    with StandIn() as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server
        finally:
            server.shutdown()
