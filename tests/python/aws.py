"""moto as S3, STS and Glue, behind a front that checks signatures with AWS's own code, counts calls and makes faults.

GET /_/fault/NAME sets the fault: none, away, paused, missing or corrupt. GET /_/counts gives what has been seen.
GET /_/msk/TOKEN answers with a token that a plain broker takes, if that is the one which AWS's signer makes.
"""

import base64
import hashlib
import io
import json
import logging
import re
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import parse_qs, urlparse

from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import CredentialProvider, Credentials
from moto.core import DEFAULT_ACCOUNT_ID
from moto.glue.models import glue_backends
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from moto.s3.models import s3_backends
from moto.sts.models import sts_backends
from werkzeug import Request, Response
from werkzeug.serving import make_server

REGION = "eu-west-1"
MADE_UP = Credentials("AKIAMADEUP", "made/up+secret")
ROLE_SECONDS = 20

moto = DomainDispatcherApplication(create_backend_app)
counts = Counter()
fault = "none"
frozen = threading.Lock()


def credentials_of(key_id):
    """With the time at which they expire."""
    if key_id == MADE_UP.access_key:
        return MADE_UP, float("inf")
    for role in sts_backends[DEFAULT_ACCOUNT_ID]["aws"].assumed_roles:
        if role.access_key_id == key_id:
            expiry = role.expiration.replace(tzinfo=UTC).timestamp()
            return Credentials(key_id, role.secret_access_key, role.session_token), expiry
    return Credentials(key_id, "unknown"), 0


def is_signed(request, body):
    fields = r"Credential=(.+?)/\d+/(.+?)/(.+?)/aws4_request, ?SignedHeaders=(.+?), ?Signature=(\w+)"
    key_id, region, service, names, signature = re.search(fields, request.headers["Authorization"]).groups()
    credentials, expiry = credentials_of(key_id)
    headers = {name: request.headers[name] for name in names.split(";")}
    again = AWSRequest(request.method, f"http://{request.host}{request.environ['RAW_URI']}", headers, body)
    again.context["timestamp"] = request.headers["X-Amz-Date"]
    signer = (S3SigV4Auth if service == "s3" else SigV4Auth)(credentials, service, region)
    expected = signer.signature(signer.string_to_sign(again, signer.canonical_request(again)), again)
    body_hash = hashlib.sha256(body).hexdigest()
    counts[f"{service} {request.method}"] += 1
    return (
        (expected, region, request.headers.get("X-Amz-Security-Token")) == (signature, REGION, credentials.token)
        and request.headers.get("X-Amz-Content-Sha256", body_hash) == body_hash
        and time.time() < expiry
    )


def url_of(token):
    """Without the name of the library that made it."""
    return base64.urlsafe_b64decode(token + "==").decode().split("&User-Agent=")[0]


def msk(token):
    query = {name: value for name, [value] in parse_qs(urlparse(url_of(token)).query).items()}
    credentials, expiry = credentials_of(query["X-Amz-Credential"].split("/")[0])
    signed_at = datetime.strptime(query["X-Amz-Date"], "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC)

    class Given(CredentialProvider):
        def load(self):
            return credentials

    with frozen, patch("botocore.auth.get_current_datetime", lambda: signed_at):
        expected, expires_ms = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider(REGION, Given())
    if url_of(expected) != url_of(token) or "=" in token:
        counts["msk wrong"] += 1
        return Response(status=403)
    counts[f"msk {credentials.access_key}"] += 1
    claims = [{"alg": "none"}, {"sub": "weir", "exp": int(min(expiry, expires_ms / 1000))}]
    parts = [base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in claims]
    return Response(".".join([*parts, ""]))


def control(command, argument=""):
    global fault
    if command == "msk":
        return msk(argument)
    if command == "fault":
        fault = argument
    return Response(json.dumps(counts))


@Request.application
def front(request):
    if request.path.startswith("/_/"):
        return control(*request.path.split("/")[2:])
    body, environ = request.get_data(), request.environ
    if fault == "away":
        return Response(status=503)
    if b"Action=AssumeRoleWithWebIdentity" in body[:100]:
        if parse_qs(body.decode())["WebIdentityToken"] != ["made-up-identity"]:
            return Response("<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>", 400)
        body += f"&DurationSeconds={ROLE_SECONDS}".encode()
    elif not is_signed(request, body):
        token = request.headers.get("X-Amz-Security-Token")
        return Response(f"<Error><Code>SignatureDoesNotMatch</Code><Token-0>{token}</Token-0></Error>", 403)
    while fault == "paused":
        time.sleep(0.02)
    if fault == "missing" and request.method == "GET":
        environ |= {name: environ[name] + "-deleted" for name in ("PATH_INFO", "RAW_URI", "REQUEST_URI")}
    environ |= {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
    response = Response.from_app(moto, environ, buffered=True)
    if fault == "corrupt" and request.method == "GET":
        response.set_data(response.get_data()[:-1] + b"?")
    return response


logging.getLogger("werkzeug").setLevel(logging.ERROR)
s3_backends[DEFAULT_ACCOUNT_ID]["aws"].create_bucket("payloads", REGION)
glue_backends[DEFAULT_ACCOUNT_ID][REGION].create_registry("default-registry")
# moto loads a service at its first call, which would take that call's time.
for service in sys.argv[1:]:
    moto.app_instances[service] = create_backend_app(service)
server = make_server("127.0.0.1", 0, front, threaded=True)
print(f"listening on http://127.0.0.1:{server.server_port}", file=sys.stderr)
server.serve_forever()
