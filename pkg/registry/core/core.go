// Package core serves the kinds of Kubernetes' core group that make sense without nodes.
package core

import (
	"time"

	corev1 "k8s.io/api/core/v1"

	"arbor.dev/arbor/pkg/registry"
)

// Options configure the group.
type Options struct {
	// EventTTL is how long an Event outlives its last write; zero is forever.
	EventTTL time.Duration
}

// Stores give the server access to the group's objects.
type Stores struct {
	Namespaces      *registry.Store[*corev1.Namespace]
	ConfigMaps      *registry.Store[*corev1.ConfigMap]
	Secrets         *registry.Store[*corev1.Secret]
	ServiceAccounts *registry.Store[*corev1.ServiceAccount]
	Events          *registry.Store[*corev1.Event]
}

// Install adds the group to a registry.
func Install(r *registry.Registry, options Options) (*Stores, error) {
	var (
		s   Stores
		err error
	)
	if s.Namespaces, err = addNamespaces(r); err != nil {
		return nil, err
	}
	if s.ConfigMaps, err = registry.Add(r, configMaps()); err != nil {
		return nil, err
	}
	if s.Secrets, err = registry.Add(r, secrets()); err != nil {
		return nil, err
	}
	if s.ServiceAccounts, err = registry.Add(r, serviceAccounts()); err != nil {
		return nil, err
	}
	if s.Events, err = registry.Add(r, events(options.EventTTL)); err != nil {
		return nil, err
	}
	return &s, nil
}
