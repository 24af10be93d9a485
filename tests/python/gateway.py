"""Stands before Temporal as Temporal Cloud does: TLS, and a client certificate or an API key."""

import argparse
import asyncio
import re
import sys
from pathlib import Path

import grpc
from temporalio.api.workflowservice.v1 import (
    DescribeNamespaceResponse,
    DescribeWorkflowExecutionResponse,
    GetSystemInfoResponse,
    ListWorkflowExecutionsRequest,
    ListWorkflowExecutionsResponse,
)

parser = argparse.ArgumentParser()
parser.add_argument("upstream")
parser.add_argument("certificates")
parser.add_argument("api_key", nargs="?")
parser.add_argument("--as-1-24", action="store_true", help="answer as the server 1.24 does")
parser.add_argument("--read-only", action="store_true", help="refuse signals")
parser.add_argument("--unlisted", type=Path, help="a file with `all` or a run's ID, which lists then leave out")
parser.add_argument("--down", type=Path, help="a file with a pattern of the calls whose inner service is down")
parser.add_argument("--hold-lists", type=Path, help="a file that makes lists wait for as long as it exists")
parser.add_argument("--longest-page", type=int, help="a list that asks for more rows times out")
parser.add_argument("--standby", type=Path, help="a file that makes it a standby cluster, whose copy has no run yet")
arguments = parser.parse_args()
held_lists = set()


def as_1_24(method, answer):
    if method.endswith("/GetSystemInfo"):
        info = GetSystemInfoResponse.FromString(answer)
        info.server_version = "1.24.2"
        return info.SerializeToString()
    if method.endswith("/DescribeWorkflowExecution"):
        description = DescribeWorkflowExecutionResponse.FromString(answer)
        description.workflow_execution_info.first_run_id = ""
        return description.SerializeToString()
    return answer


def as_global(answer, is_standby):
    namespace = DescribeNamespaceResponse.FromString(answer)
    namespace.is_global_namespace = True
    namespace.replication_config.clusters.add(cluster_name="east")
    if is_standby:
        namespace.replication_config.active_cluster_name = "east"
    return namespace.SerializeToString()


def without_unlisted(answer):
    page, unlisted = ListWorkflowExecutionsResponse.FromString(answer), arguments.unlisted.read_text()
    runs = [run for run in page.executions if unlisted not in ("all", run.execution.run_id)]
    return ListWorkflowExecutionsResponse(executions=runs, next_page_token=page.next_page_token).SerializeToString()


async def as_slow_store(request, context):
    rows = ListWorkflowExecutionsRequest.FromString(request).page_size
    if arguments.longest_page and rows > arguments.longest_page:
        await context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "context deadline exceeded")
    if arguments.hold_lists and arguments.hold_lists.exists():
        held_lists.add(context)
        print(f"lists held: {len(held_lists)}.", file=sys.stderr)
        try:
            while arguments.hold_lists.exists() and context.time_remaining() > 1:
                await asyncio.sleep(0.05)
        finally:
            held_lists.remove(context)
        if arguments.hold_lists.exists():
            await context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "context deadline exceeded")


class Forward(grpc.GenericRpcHandler):
    def __init__(self):
        self.channel = grpc.aio.insecure_channel(arguments.upstream, [("grpc.enable_http_proxy", 0)])

    def service(self, details):
        async def forward(request, context):
            metadata = dict(context.invocation_metadata())
            if arguments.api_key and metadata.get("authorization") != f"Bearer {arguments.api_key}":
                await context.abort(grpc.StatusCode.UNAUTHENTICATED, "Request unauthorized.")
            if arguments.read_only and "/Signal" in details.method:
                await context.abort(grpc.StatusCode.PERMISSION_DENIED, "Request unauthorized.")
            if arguments.down and re.search(arguments.down.read_text(), details.method):
                await context.abort(grpc.StatusCode.UNAVAILABLE, "connection error: connection refused")
            if details.method.endswith("/ListWorkflowExecutions"):
                await as_slow_store(request, context)
            is_standby = arguments.standby and arguments.standby.exists()
            if is_standby and re.search("/DescribeWorkflowExecution|/GetWorkflowExecutionHistory", details.method):
                await context.abort(grpc.StatusCode.NOT_FOUND, "workflow not found")
            try:
                answer = await self.channel.unary_unary(details.method)(request, timeout=context.time_remaining())
            except grpc.aio.AioRpcError as error:
                await context.abort(error.code(), error.details(), tuple(error.trailing_metadata()))
            if arguments.standby and details.method.endswith("/DescribeNamespace"):
                return as_global(answer, is_standby)
            if arguments.unlisted and details.method.endswith("/ListWorkflowExecutions"):
                return without_unlisted(answer)
            return as_1_24(details.method, answer) if arguments.as_1_24 else answer

        return grpc.unary_unary_rpc_method_handler(forward)


async def main():
    names = ("ca.pem", "server.key", "server.pem")
    ca, key, certificate = (Path(arguments.certificates, name).read_bytes() for name in names)
    server = grpc.aio.server(handlers=[Forward()])
    credentials = grpc.ssl_server_credentials([(key, certificate)], ca, require_client_auth=not arguments.api_key)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    await server.start()
    print(f"listening on 127.0.0.1:{port}", file=sys.stderr)
    await server.wait_for_termination()


asyncio.run(main())
