// Package models holds the output of hack/update-codegen.sh: the OpenAPI
// definitions that no Kubernetes library publishes.
package models
