package orders;

import io.temporal.api.common.v1.Payload;
import io.temporal.common.context.ContextPropagator;
import io.temporal.common.converter.DataConverter;
import io.temporal.common.converter.DefaultDataConverter;
import java.util.Map;

/** Carries the header that a route's {@code workflow.headers} sets. */
public final class Tenant implements ContextPropagator {
  private static final String HEADER = "tenant";
  private static final DataConverter CONVERTER = DefaultDataConverter.STANDARD_INSTANCE;
  private static final ThreadLocal<String> CURRENT = ThreadLocal.withInitial(() -> "");

  static String current() {
    return CURRENT.get();
  }

  @Override
  public String getName() {
    return HEADER;
  }

  @Override
  public Map<String, Payload> serializeContext(Object tenant) {
    return Map.of(HEADER, CONVERTER.toPayload(tenant).orElseThrow());
  }

  @Override
  public Object deserializeContext(Map<String, Payload> headers) {
    Payload payload = headers.get(HEADER);
    return payload == null ? "" : CONVERTER.fromPayload(payload, String.class, String.class);
  }

  @Override
  public Object getCurrentContext() {
    return current();
  }

  @Override
  public void setCurrentContext(Object tenant) {
    CURRENT.set((String) tenant);
  }
}
