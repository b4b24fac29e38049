package main

import (
	"context"
	"log"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/workqueue"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster/informer"
)

// controller initializes the workspaces of one shard.
type controller struct {
	name    corev1alpha1.LogicalClusterInitializer
	config  *rest.Config
	arbor   *client.Client
	waiting *informer.Informer[*corev1alpha1.LogicalCluster]
	queue   workqueue.TypedRateLimitingInterface[informer.Key]
}

// newController takes a config whose host is a URL from the type's status.
func newController(config *rest.Config, name corev1alpha1.LogicalClusterInitializer) (*controller, error) {
	arbor, err := client.New(config)
	if err != nil {
		return nil, err
	}
	queue := workqueue.NewTypedRateLimitingQueue(workqueue.DefaultTypedControllerRateLimiter[informer.Key]())
	waiting := informer.New(arbor.Cluster(logicalcluster.Wildcard).LogicalClusters(), informer.Options[*corev1alpha1.LogicalCluster]{
		OnEvent: func(e informer.Event[*corev1alpha1.LogicalCluster]) { queue.Add(e.Key) },
	})
	return &controller{name: name, config: config, arbor: arbor, waiting: waiting, queue: queue}, nil
}

func (c *controller) run(ctx context.Context) {
	go c.waiting.Run(ctx)
	context.AfterFunc(ctx, c.queue.ShutDown)
	for {
		key, stopped := c.queue.Get()
		if stopped {
			return
		}
		// The informer holds only the clusters that still wait for this initializer.
		var err error
		if cluster, waits := c.waiting.Get(key); waits {
			err = c.initialize(ctx, cluster)
		}
		if err != nil {
			log.Printf("cluster %s: %v; will retry", key.Cluster, err)
			c.queue.AddRateLimited(key)
		} else {
			c.queue.Forget(key)
		}
		c.queue.Done(key)
	}
}

// initialize may run twice for a cluster: after a crash, or after a conflict with another initializer.
func (c *controller) initialize(ctx context.Context, cluster *corev1alpha1.LogicalCluster) error {
	id := logicalcluster.From(cluster).Path()
	config, err := client.ConfigFor(c.config, id)
	if err != nil {
		return err
	}
	core, err := corev1client.NewForConfig(config)
	if err != nil {
		return err
	}
	welcome := &corev1.ConfigMap{
		ObjectMeta: metav1.ObjectMeta{Name: "welcome"},
		Data:       map[string]string{"path": cluster.Annotations[corev1alpha1.LogicalClusterPathAnnotationKey]},
	}
	if creator := cluster.Spec.CreatedBy; creator != nil {
		welcome.Data["creator"] = creator.Username
	}
	if _, err := core.ConfigMaps(metav1.NamespaceDefault).Create(ctx, welcome, metav1.CreateOptions{}); err != nil && !apierrors.IsAlreadyExists(err) {
		return err
	}

	done := cluster.DeepCopy()
	done.Status.Initializers = slices.DeleteFunc(done.Status.Initializers, func(name corev1alpha1.LogicalClusterInitializer) bool { return name == c.name })
	_, err = c.arbor.Cluster(id).LogicalClusters().UpdateStatus(ctx, done, metav1.UpdateOptions{})
	return err
}
