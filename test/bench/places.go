package main

import (
	"context"
	"fmt"
	"net/http"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	core "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework/launch"
)

// place is a namespace that one client works in. Any client-go NewForConfigAndClient makes a client for it.
type place struct {
	config     *rest.Config
	connection *http.Client
	namespace  string
}

// places holds each client's places.
type places [][]place

// arborPlaces gives each client its share of -spread new workspaces.
func (b *bench) arborPlaces(ctx context.Context, a *arbor) (places, error) {
	p, err := b.newParent(ctx, a, "spread")
	if err != nil {
		return nil, err
	}
	defer p.close()
	all := make(places, b.clients)
	return all, b.share(ctx, b.spread, func(ctx context.Context, client, item int) error {
		path, err := p.createChild(ctx, client, fmt.Sprintf("w%d", item))
		if err == nil {
			all[client] = append(all[client], p.placeIn(client, path))
		}
		return err
	})
}

// baselinePlaces gives each client its share of -spread new namespaces. The clients are in system:masters, which
// spares kube-apiserver RBAC and priority and fairness.
func (b *bench) baselinePlaces(ctx context.Context, k *baseline) (places, error) {
	config := k.Config(launch.Admin)
	connections := make([]*http.Client, b.clients)
	for client := range connections {
		var err error
		if connections[client], err = connect(config); err != nil {
			return nil, err
		}
	}
	all := make(places, b.clients)
	return all, b.share(ctx, b.spread, func(ctx context.Context, client, item int) error {
		p, err := place{config: config, connection: connections[client]}.newNamespace(ctx, fmt.Sprintf("n%d", item))
		if err == nil {
			all[client] = append(all[client], p)
		}
		return err
	})
}

// newNamespace creates a namespace beside p's.
func (p place) newNamespace(ctx context.Context, name string) (place, error) {
	client, err := core.NewForConfigAndClient(p.config, p.connection)
	if err != nil {
		return place{}, err
	}
	p.namespace = name
	_, err = client.Namespaces().Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}}, metav1.CreateOptions{})
	return p, err
}

func (p place) configMaps() (core.ConfigMapInterface, error) {
	client, err := core.NewForConfigAndClient(p.config, p.connection)
	if err != nil {
		return nil, err
	}
	return client.ConfigMaps(p.namespace), nil
}
