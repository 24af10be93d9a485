package main

import (
	"context"

	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/workflow"
)

const tenantHeader = "tenant"

type tenantKey struct{}

// tenantPropagator carries the header that a route's workflow.headers sets.
type tenantPropagator struct{}

func readTenant(headers workflow.HeaderReader) (tenant string, err error) {
	if payload, found := headers.Get(tenantHeader); found {
		err = converter.GetDefaultDataConverter().FromPayload(payload, &tenant)
	}
	return tenant, err
}

func writeTenant(tenant any, headers workflow.HeaderWriter) error {
	payload, err := converter.GetDefaultDataConverter().ToPayload(tenant)
	if err == nil {
		headers.Set(tenantHeader, payload)
	}
	return err
}

func (tenantPropagator) Extract(ctx context.Context, headers workflow.HeaderReader) (context.Context, error) {
	tenant, err := readTenant(headers)
	return context.WithValue(ctx, tenantKey{}, tenant), err
}

func (tenantPropagator) ExtractToWorkflow(ctx workflow.Context, headers workflow.HeaderReader) (workflow.Context, error) {
	tenant, err := readTenant(headers)
	return workflow.WithValue(ctx, tenantKey{}, tenant), err
}

func (tenantPropagator) Inject(ctx context.Context, headers workflow.HeaderWriter) error {
	return writeTenant(ctx.Value(tenantKey{}), headers)
}

func (tenantPropagator) InjectFromWorkflow(ctx workflow.Context, headers workflow.HeaderWriter) error {
	return writeTenant(ctx.Value(tenantKey{}), headers)
}
