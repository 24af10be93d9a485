"""A workflow for each record of a backlog, with no worker."""

import asyncio
import json

from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import DescribeWorkflowExecutionRequest
from temporalio.client import Client

import rig
from contenders import in_parallel
from rig import Backlog
from trials import Figures, children_cpu, contender


def rate(address: str, work: Backlog) -> float:
    """Between the first start and the last, by the server's clock. A workflow that is missing fails the run."""
    times: list[float] = []

    async def read() -> None:
        client = await Client.connect(address)

        async def read_one(number: int) -> None:
            execution = WorkflowExecution(workflow_id=f"job-item-{number:08}")
            request = DescribeWorkflowExecutionRequest(namespace="default", execution=execution)
            answer = await client.workflow_service.describe_workflow_execution(request, retry=True)
            times.append(answer.workflow_execution_info.start_time.ToNanoseconds() / 1e9)

        await in_parallel(range(work.events), read_one, at_once=4)

    asyncio.run(read())
    return work.events / (max(times) - min(times))


def python_starts(name: str, work: Backlog) -> Figures:
    item = json.dumps({"value": json.loads(rig.order_json(0, 0))})
    with rig.temporal() as address:
        before = children_cpu()
        with contender(name, address, work, item=item) as process:
            if process.wait() != 0:
                raise RuntimeError(f"{name} failed")
        return {"cpu_us": (children_cpu() - before) / work.events * 1e6, "rate": rate(address, work)}


def weir_starts(work: Backlog, **more: object) -> Figures:
    workflow = {"type": "Job", "task_queue": "python", "id": "job-{item}"}
    route = {"topics": [work.topic], "delivery": "start", "workflow": workflow, **more}
    with rig.temporal() as address:
        with rig.weir("bridge", work.brokers, address, route) as weir:
            rig.wait_until(lambda: weir.metric("starts_total") >= work.events, pause=0.5)
            own = {"cpu_us": rig.cpu_seconds(weir.process) / work.events * 1e6, "peak_mb": weir.peak_megabytes()}
        return {**own, "rate": rate(address, work)}
