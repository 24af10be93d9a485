package orders;

import io.temporal.workflow.SignalMethod;
import io.temporal.workflow.Workflow;
import io.temporal.workflow.WorkflowInterface;
import io.temporal.workflow.WorkflowMethod;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import shop.OrderEvent;

/** Takes its first event as its argument and the others as signals, until it is shipped. */
@WorkflowInterface
public interface Order {
  /** An order's result. */
  record Summary(String tenant, List<String> events) {}

  @WorkflowMethod
  Summary run(OrderEvent first);

  @SignalMethod
  void advance(OrderEvent event);

  /** The workflow. */
  class Impl implements Order {
    private final Queue<OrderEvent> inbox = new ArrayDeque<>();

    @Override
    public Summary run(OrderEvent first) {
      Summary summary = new Summary(Tenant.current(), new ArrayList<>());
      for (OrderEvent event = first; ; event = inbox.remove()) {
        summary.events().add(event.getType() + "/" + event.getQuantity() + "/" + event.getNote());
        if (event.getType().equals("shipped")) {
          return summary;
        }
        Workflow.await(() -> !inbox.isEmpty());
      }
    }

    @Override
    public void advance(OrderEvent event) {
      inbox.add(event);
    }
  }
}
