package orders;

import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.annotation.JsonProperty;
import com.fasterxml.jackson.databind.node.JsonNodeFactory;
import io.temporal.activity.ActivityInterface;
import io.temporal.activity.ActivityMethod;
import java.util.List;

/** The activity to which weir's accumulator hands each batch. */
@ActivityInterface
public interface Billing {
  /** Its ID is the same on every retry: use it as the idempotency key of whatever you write. */
  @JsonIgnoreProperties(ignoreUnknown = true)
  record Batch(String group, @JsonProperty("batch_id") String id, List<Item> items) {}

  /** One record. */
  @JsonIgnoreProperties(ignoreUnknown = true)
  record Item(Line value) {}

  /** A record's value. */
  @JsonIgnoreProperties(ignoreUnknown = true)
  record Line(int quantity) {}

  @ActivityMethod(name = "process")
  void bill(Batch batch);

  /** The activity. */
  class Impl implements Billing {
    @Override
    public void bill(Batch batch) {
      System.out.println(
          JsonNodeFactory.instance
              .objectNode()
              .put("order", batch.group())
              .put("batch_id", batch.id())
              .put("lines", batch.items().size())
              .put("quantity", batch.items().stream().mapToInt(it -> it.value().quantity()).sum())
              .put("tenant", Tenant.current()));
    }
  }
}
