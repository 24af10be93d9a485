package main

import (
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"
)

const mostRefundCents = 50_000

// Request is the value of a record on the topic of ../request-reply/weir.yaml.
type Request struct {
	RefundID string `json:"refund_id"`
	Cents    int    `json:"cents"`
}

// Receipt is the `result` of the outcome that weir writes to Kafka.
type Receipt struct {
	RefundID string `json:"refund_id"`
	Paid     int    `json:"paid"`
}

// Refund only returns a value or an error. It has no code for Kafka, for its queue or for its reply.
func Refund(_ workflow.Context, request Request) (Receipt, error) {
	if request.Cents > mostRefundCents {
		return Receipt{}, temporal.NewApplicationError("a refund this large needs approval", "NeedsApproval")
	}
	return Receipt{RefundID: request.RefundID, Paid: request.Cents}, nil
}
