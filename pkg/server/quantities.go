package server

import (
	"context"
	"net/http"

	"arbor.dev/arbor/pkg/expression"
	"arbor.dev/arbor/pkg/filter"
)

func (a *assembly) boundQuantities(context.Context) error {
	a.afterAuthorization = append(a.afterAuthorization, func(next http.Handler) http.Handler {
		return filter.WithBoundedQuantities(next, a.config.MaxRequestBodyBytes)
	})
	return expression.BoundQuantities()
}
