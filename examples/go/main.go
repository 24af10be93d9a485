// A worker for ../protobuf/weir.yaml, ../request-reply/weir.yaml and ../orders.yaml. It imports nothing of weir's.
// With protoc installed, start it with `go generate && go run .`.
package main

//go:generate sh -c "protoc --plugin=protoc-gen-go=$(go tool -n protoc-gen-go) --go_out=. --go_opt=module=example.com/orders -I ../protobuf order.proto"

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"example.com/orders/shop"
)

// Summary is an order's result.
type Summary struct {
	Tenant any      `json:"tenant"`
	Events []string `json:"events"`
}

// Order takes its first event as its argument and the others as signals, until it is shipped.
func Order(ctx workflow.Context, event *shop.OrderEvent) (Summary, error) {
	summary := Summary{Tenant: ctx.Value(tenantKey{})}
	for {
		summary.Events = append(summary.Events, fmt.Sprintf("%s/%d/%s", event.Type, event.Quantity, event.Note))
		if event.Type == "shipped" {
			return summary, nil
		}
		event = &shop.OrderEvent{}
		workflow.GetSignalChannel(ctx, "advance").Receive(ctx, event)
	}
}

// Archive takes a record's bytes, as `payload: bytes` sends them.
func Archive(_ workflow.Context, record []byte) (int, error) {
	return len(record), nil
}

// Batch is what weir's accumulator hands on.
type Batch struct {
	Group string `json:"group"`
	// ID is the same on every retry: use it as the idempotency key of whatever you write.
	ID    string `json:"batch_id"`
	Items []struct {
		Value struct {
			Quantity int `json:"quantity"`
		} `json:"value"`
	} `json:"items"`
}

func bill(ctx context.Context, batch Batch) error {
	quantity := 0
	for _, item := range batch.Items {
		quantity += item.Value.Quantity
	}
	return json.NewEncoder(os.Stdout).Encode(map[string]any{
		"order":    batch.Group,
		"batch_id": batch.ID,
		"lines":    len(batch.Items),
		"quantity": quantity,
		"tenant":   ctx.Value(tenantKey{}),
	})
}

func main() {
	temporal, err := client.Dial(client.Options{
		HostPort:           cmp.Or(os.Getenv("TEMPORAL_ADDRESS"), "127.0.0.1:7233"),
		Namespace:          os.Getenv("TEMPORAL_NAMESPACE"),
		ContextPropagators: []workflow.ContextPropagator{tenantPropagator{}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer temporal.Close()
	billing := worker.New(temporal, "billing", worker.Options{})
	billing.RegisterWorkflow(Order)
	billing.RegisterWorkflow(Archive)
	billing.RegisterWorkflow(Refund)
	billing.RegisterActivityWithOptions(bill, activity.RegisterOptions{Name: "process"})
	if err := billing.Run(worker.InterruptCh()); err != nil {
		log.Fatal(err)
	}
}
