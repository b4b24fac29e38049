package main

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	core "k8s.io/client-go/kubernetes/typed/core/v1"
)

const (
	payloadBytes = 1024
	listLength   = 100
)

func newConfigMap(name string) *corev1.ConfigMap {
	return &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string]string{"payload": rand.String(payloadBytes)}}
}

// configMapLoad has the operations on ConfigMaps. Each client visits its places in turn.
type configMapLoad []*configMapClient

type configMapClient struct {
	requests int
	places   []configMapPlace
	// listed holds listLength ConfigMaps, after fillLists.
	listed core.ConfigMapInterface
}

type configMapPlace struct {
	configMaps core.ConfigMapInterface
	// object is the latest version of the ConfigMap that is read and updated here.
	object *corev1.ConfigMap
}

func (b *bench) newConfigMapLoad(ctx context.Context, all places) (configMapLoad, error) {
	load := make(configMapLoad, b.clients)
	return load, b.inParallel(ctx, func(ctx context.Context, client int) error {
		load[client] = &configMapClient{}
		for _, p := range all[client] {
			configMaps, err := p.configMaps()
			if err != nil {
				return err
			}
			object, err := configMaps.Create(ctx, newConfigMap("standing"), metav1.CreateOptions{})
			if err != nil {
				return err
			}
			load[client].places = append(load[client].places, configMapPlace{configMaps, object})
		}
		return nil
	})
}

func (c *configMapClient) nextPlace() *configMapPlace {
	c.requests++
	return &c.places[c.requests%len(c.places)]
}

func (l configMapLoad) create(ctx context.Context, client int) error {
	p := l[client].nextPlace()
	_, err := p.configMaps.Create(ctx, newConfigMap(fmt.Sprintf("c%d", l[client].requests)), metav1.CreateOptions{})
	return err
}

func (l configMapLoad) get(ctx context.Context, client int) error {
	p := l[client].nextPlace()
	_, err := p.configMaps.Get(ctx, p.object.Name, metav1.GetOptions{})
	return err
}

func (l configMapLoad) update(ctx context.Context, client int) (err error) {
	p := l[client].nextPlace()
	p.object.Data["payload"] = rand.String(payloadBytes)
	p.object, err = p.configMaps.Update(ctx, p.object, metav1.UpdateOptions{})
	return err
}

// fillLists gives each client one more namespace, for list to read.
func (b *bench) fillLists(ctx context.Context, l configMapLoad, all places) error {
	return b.inParallel(ctx, func(ctx context.Context, client int) error {
		p, err := all[client][0].newNamespace(ctx, fmt.Sprintf("listed-%d", client))
		if err != nil {
			return err
		}
		if l[client].listed, err = p.configMaps(); err != nil {
			return err
		}
		for i := range listLength {
			if _, err := l[client].listed.Create(ctx, newConfigMap(fmt.Sprintf("c%d", i)), metav1.CreateOptions{}); err != nil {
				return err
			}
		}
		return nil
	})
}

// listChanged rewrites one of the objects before it lists them.
func (l configMapLoad) listChanged(ctx context.Context, client int) error {
	if _, err := l[client].listed.Update(ctx, newConfigMap(fmt.Sprintf("c%d", rand.Intn(listLength))), metav1.UpdateOptions{}); err != nil {
		return err
	}
	return l.list(ctx, client)
}

func (l configMapLoad) list(ctx context.Context, client int) error {
	list, err := l[client].listed.List(ctx, metav1.ListOptions{})
	// There may be one more: the namespace's kube-root-ca.crt.
	if err == nil && len(list.Items) < listLength {
		return fmt.Errorf("listed %d ConfigMaps of %d", len(list.Items), listLength)
	}
	return err
}
