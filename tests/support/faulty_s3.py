"""moto's S3 server, which can be stopped for a while, and can pause a run at a chosen write.

A fault that strikes while a write is held strikes at the same point on any machine.
"""

import logging
import re
import threading
import time
from dataclasses import dataclass, field

import httpx

from support.object_stores import BUCKET, free_port


@dataclass
class Hold:
    """Lets `after` writes of matching keys through, and holds the rest. On release those fail."""

    pattern: str
    after: int
    held: set[str] = field(default_factory=set)
    released: threading.Event = field(default_factory=threading.Event)

    def keeps_back(self, key):
        if self.released.is_set() or not re.search(self.pattern, key):
            return False
        self.after -= 1
        if self.after >= 0:
            return False
        self.held.add(key)
        self.released.wait()
        return True

    def release(self):
        self.released.set()


def _error(code):
    return f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"


class FaultyS3:
    def __init__(self, listener=None):
        """It serves on the listening socket, or by default on a free loopback port."""
        from moto.server import DomainDispatcherApplication, create_backend_app

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.address, self.port = listener.getsockname() if listener else ("127.0.0.1", free_port())
        self._socket, self.holds, self.written = listener and listener.fileno(), [], []
        self.refuses_deletes = False
        self.revoked = {}  # access keys, with the status and the code that they get
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._start()
        httpx.put(
            f"http://{self.address}:{self.port}/{BUCKET}", trust_env=False, timeout=None
        ).raise_for_status()

    def hold(self, pattern, after=0):
        self.holds.append(Hold(pattern, after))
        return self.holds[-1]

    def release_all(self):
        while self.holds:
            self.holds.pop().release()

    def go_away(self, seconds, hold):
        """Refuses connections for a while, and fails the writes that `hold` has kept back."""
        self.stop()
        hold.release()
        time.sleep(seconds)
        self._start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def _start(self):
        from werkzeug.serving import make_server

        self._server = make_server(
            self.address, self.port, self._answer, threaded=True, fd=self._socket
        )
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def _answer(self, request, respond):
        for key, (status, code) in self.revoked.items():
            if f"Credential={key}/" in request.get("HTTP_AUTHORIZATION", ""):
                respond(f"{status} Refused", [])
                return [] if request["REQUEST_METHOD"] == "HEAD" else [_error(code).encode()]
        if self.refuses_deletes and request["QUERY_STRING"].startswith("delete"):
            respond("200 OK", [])
            return [f"<DeleteResult>{_error('AccessDenied')}</DeleteResult>".encode()]
        if request["REQUEST_METHOD"] == "PUT":
            if any(hold.keeps_back(request["PATH_INFO"]) for hold in list(self.holds)):
                respond("503 Service Unavailable", [("Content-Length", "0")])
                return []
            self.written.append(request["PATH_INFO"])
        return self._moto(request, respond)
