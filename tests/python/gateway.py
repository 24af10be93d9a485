"""Stands before Temporal as Temporal Cloud does: TLS, and a client certificate or an API key.

Usage: gateway.py UPSTREAM CERTIFICATE_FOLDER [API_KEY]
"""

import asyncio
import sys
from pathlib import Path

import grpc

upstream, folder, *api_key = sys.argv[1:]


class Forward(grpc.GenericRpcHandler):
    def __init__(self):
        self.channel = grpc.aio.insecure_channel(upstream, [("grpc.enable_http_proxy", 0)])

    def service(self, details):
        async def forward(request, context):
            metadata = dict(context.invocation_metadata())
            if api_key and metadata.get("authorization") != f"Bearer {api_key[0]}":
                await context.abort(grpc.StatusCode.UNAUTHENTICATED, "Request unauthorized.")
            try:
                return await self.channel.unary_unary(details.method)(request, timeout=context.time_remaining())
            except grpc.aio.AioRpcError as error:
                await context.abort(error.code(), error.details(), tuple(error.trailing_metadata()))

        return grpc.unary_unary_rpc_method_handler(forward)


async def main():
    ca, key, certificate = (Path(folder, name).read_bytes() for name in ("ca.pem", "server.key", "server.pem"))
    server = grpc.aio.server(handlers=[Forward()])
    credentials = grpc.ssl_server_credentials([(key, certificate)], ca, require_client_auth=not api_key)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    await server.start()
    print(f"listening on 127.0.0.1:{port}", file=sys.stderr)
    await server.wait_for_termination()


asyncio.run(main())
