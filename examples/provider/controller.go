package main

import (
	"context"
	"log"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/workqueue"

	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster/informer"
)

var (
	greetings  = schema.GroupVersionResource{Group: "example.com", Version: "v1", Resource: "greetings"}
	configMaps = schema.GroupVersionResource{Version: "v1", Resource: "configmaps"}
)

// controller serves the consumers on one shard.
type controller struct {
	config    *rest.Config
	greetings *informer.Informer[*unstructured.Unstructured]
	queue     workqueue.TypedRateLimitingInterface[informer.Key]
}

// newController takes a config whose host is a URL from the slice.
func newController(config *rest.Config) (*controller, error) {
	c := &controller{config: config, queue: workqueue.NewTypedRateLimitingQueue(workqueue.DefaultTypedControllerRateLimiter[informer.Key]())}
	everywhere, err := c.in(logicalcluster.Wildcard)
	if err != nil {
		return nil, err
	}
	c.greetings = informer.New(everywhere.Resource(greetings), informer.Options[*unstructured.Unstructured]{
		OnEvent: func(e informer.Event[*unstructured.Unstructured]) { c.queue.Add(e.Key) },
	})
	return c, nil
}

func (c *controller) in(consumer logicalcluster.Path) (*dynamic.DynamicClient, error) {
	config, err := client.ConfigFor(c.config, consumer)
	if err != nil {
		return nil, err
	}
	return dynamic.NewForConfig(config)
}

func (c *controller) run(ctx context.Context) {
	go c.greetings.Run(ctx)
	context.AfterFunc(ctx, c.queue.ShutDown)
	for {
		key, stopped := c.queue.Get()
		if stopped {
			return
		}
		// A deleted Greeting needs nothing: it owns its ConfigMap, which is collected.
		var err error
		if greeting, exists := c.greetings.Get(key); exists {
			err = c.greet(ctx, greeting)
		}
		if err != nil {
			log.Printf("%s: %v; will retry", key, err)
			c.queue.AddRateLimited(key)
		} else {
			c.queue.Forget(key)
		}
		c.queue.Done(key)
	}
}

func (c *controller) greet(ctx context.Context, greeting *unstructured.Unstructured) error {
	consumer, err := c.in(logicalcluster.From(greeting).Path())
	if err != nil {
		return err
	}
	whom, _, _ := unstructured.NestedString(greeting.Object, "spec", "whom")
	message := "Hello, " + whom

	configMap := &unstructured.Unstructured{Object: map[string]any{"apiVersion": "v1", "kind": "ConfigMap", "data": map[string]any{"message": message}}}
	configMap.SetName(greeting.GetName())
	configMap.SetLabels(map[string]string{"example.com/greeting": "true"})
	configMap.SetOwnerReferences([]metav1.OwnerReference{*metav1.NewControllerRef(greeting, greeting.GroupVersionKind())})
	_, refusal := consumer.Resource(configMaps).Namespace(greeting.GetNamespace()).
		Apply(ctx, configMap.GetName(), configMap, metav1.ApplyOptions{FieldManager: "greetings", Force: true})
	if apierrors.IsForbidden(refusal) {
		message = "Accept the claim on configmaps to be greeted"
	} else if refusal != nil {
		return refusal
	}

	if reported, _, _ := unstructured.NestedString(greeting.Object, "status", "message"); reported != message {
		greeting = greeting.DeepCopy()
		greeting.Object["status"] = map[string]any{"message": message}
		if _, err := consumer.Resource(greetings).Namespace(greeting.GetNamespace()).UpdateStatus(ctx, greeting, metav1.UpdateOptions{}); err != nil {
			return err
		}
	}
	return refusal
}
