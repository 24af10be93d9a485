package orders;

import io.temporal.client.WorkflowClient;
import io.temporal.client.WorkflowClientOptions;
import io.temporal.serviceclient.WorkflowServiceStubs;
import io.temporal.serviceclient.WorkflowServiceStubsOptions;
import io.temporal.worker.Worker;
import io.temporal.worker.WorkerFactory;
import java.util.List;

/** A worker on the task queue billing. It imports nothing of weir's. */
public final class Main {
  private Main() {}

  /** Polls until the process is stopped. */
  public static void main(String[] arguments) {
    String address = System.getenv().getOrDefault("TEMPORAL_ADDRESS", "127.0.0.1:7233");
    WorkflowServiceStubs service =
        WorkflowServiceStubs.newServiceStubs(
            WorkflowServiceStubsOptions.newBuilder().setTarget(address).build());
    WorkflowClientOptions options =
        WorkflowClientOptions.newBuilder()
            .setNamespace(System.getenv().getOrDefault("TEMPORAL_NAMESPACE", "default"))
            .setContextPropagators(List.of(new Tenant()))
            .build();
    WorkerFactory factory = WorkerFactory.newInstance(WorkflowClient.newInstance(service, options));
    Worker worker = factory.newWorker("billing");
    worker.registerWorkflowImplementationTypes(Order.Impl.class, Archive.Impl.class);
    worker.registerActivitiesImplementations(new Billing.Impl());
    factory.start();
  }
}
