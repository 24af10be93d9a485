package orders;

import io.temporal.workflow.WorkflowInterface;
import io.temporal.workflow.WorkflowMethod;

/** Takes a record's bytes, as {@code payload: bytes} sends them. */
@WorkflowInterface
public interface Archive {
  @WorkflowMethod
  int run(byte[] bytes);

  /** The workflow. */
  class Impl implements Archive {
    @Override
    public int run(byte[] bytes) {
      return bytes.length;
    }
  }
}
