"""Stand-ins for HTTP services: a schema registry, a codec server, a token endpoint and an OTLP collector.

Usage: services.py [--authorization VALUE] [--tls CERTIFICATE_FOLDER] [--growth FACTOR_OF_ENCODED_PAYLOADS]
GET /outage/on and /outage/off make every other request fail, or work again.
"""

import argparse
import base64
import json
import ssl
import sys
import time
import uuid
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlparse

from temporalio.api.common.v1 import Payload

schemas = []
subjects = {}
outage = False


def b64(data):
    return base64.b64encode(data).decode()


# By path and query, the statuses and bodies to answer with in turn. The last one stays.
scripted = {}


def registry(method, parts, body):
    match method, parts:
        case "GET", ["subjects"]:
            return 200, list(subjects)
        case "POST", ["subjects", subject, *_]:
            entry = next((known for known in schemas if known["schema"] == body["schema"]), None)
            if entry is None:
                schemas.append(entry := {**body, "id": len(schemas) + 1, "guid": str(uuid.uuid4())})
            versions = subjects.setdefault(subject, [])
            if entry not in versions:
                versions.append(entry)
            return 200, {**entry, "subject": subject, "version": versions.index(entry) + 1}
        case "GET", ["subjects", subject, "versions", version] if subject in subjects:
            number = len(subjects[subject]) if version == "latest" else int(version)
            return 200, {**subjects[subject][number - 1], "subject": subject, "version": number}
        case "GET", ["schemas", "ids" | "guids", wanted]:
            for entry in schemas:
                if wanted in (str(entry["id"]), entry["guid"]):
                    return 200, entry
            return 404, {"error_code": 40403, "message": "Schema not found"}
    return 404, {"error_code": 40401, "message": "Subject not found"}


def encode(spelled):
    metadata = {name: base64.b64decode(value) for name, value in spelled.get("metadata", {}).items()}
    payload = Payload(metadata=metadata, data=base64.b64decode(spelled.get("data", "")))
    plain = payload.SerializeToString()
    # zlib ignores what follows its stream.
    data = zlib.compress(plain).ljust(int(len(plain) * arguments.growth))
    return {"metadata": {"encoding": b64(b"binary/zlib")}, "data": b64(data)}


def decode(spelled):
    if spelled["metadata"].get("encoding") != b64(b"binary/zlib"):
        return spelled
    payload = Payload.FromString(zlib.decompress(base64.b64decode(spelled["data"])))
    return {"metadata": {name: b64(value) for name, value in payload.metadata.items()}, "data": b64(payload.data)}


def token(form):
    if form["grant_type"] != ["client_credentials"]:
        return 400, {"error": "unsupported_grant_type"}
    claims = [{"alg": "none"}, {"sub": "weir", "iat": int(time.time()), "exp": int(time.time()) + 600}]
    parts = [base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in claims]
    return 200, {"access_token": ".".join([*parts, ""]), "token_type": "Bearer", "expires_in": 600}


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        global outage
        parts = [unquote(part) for part in urlparse(self.path).path.strip("/").split("/")]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if parts[0] == "outage":
            outage = parts[1] == "on"
            return 200, {}
        if outage:
            return 503, {}
        if arguments.authorization not in (None, self.headers.get("Authorization")):
            return 401, {"error_code": 401, "message": "Unauthorized"}
        match parts:
            case ["encode" | "decode" as way]:
                convert = encode if way == "encode" else decode
                return 200, {"payloads": [convert(payload) for payload in json.loads(body)["payloads"]]}
            case ["answers"]:
                scripted.update(json.loads(body))
                return 200, {}
            case _ if answers := scripted.get(unquote(self.path)):
                return answers.pop(0) if len(answers) > 1 else answers[0]
            case ["token"]:
                return token(parse_qs(body.decode()))
            case ["v1", "traces"]:
                print(body.hex())
                return 200, {}
        return registry(self.command, parts, json.loads(body or "{}"))

    def do_GET(self):
        status, answer = self.answer()
        body = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET


parser = argparse.ArgumentParser()
parser.add_argument("--authorization")
parser.add_argument("--tls")
parser.add_argument("--growth", type=float, default=0)
arguments = parser.parse_args()
ThreadingHTTPServer.request_queue_size = 128
server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
if arguments.tls:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=f"{arguments.tls}/ca.pem")
    context.load_cert_chain(f"{arguments.tls}/server.pem", f"{arguments.tls}/server.key")
    context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True)
print(f"listening on {'https' if arguments.tls else 'http'}://127.0.0.1:{server.server_port}", file=sys.stderr)
server.serve_forever()
