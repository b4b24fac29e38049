package provisioner

import (
	"context"
	"crypto/rand"
	"os"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coordinationclient "k8s.io/client-go/kubernetes/typed/coordination/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/leaderelection"
	"k8s.io/client-go/tools/leaderelection/resourcelock"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/sdk/client"
)

const (
	leaseName     = "arbor-provisioner"
	leaseDuration = 15 * time.Second
	renewDeadline = 10 * time.Second
	retryPeriod   = 2 * time.Second
)

var rootPath = logicalcluster.NewPath("root")

// whileLeading calls lead for each term that this replica wins, until ctx ends or lead fails.
// The Lease is in Arbor, so that a leader is left to report that the compute cluster is down.
func whileLeading(ctx context.Context, arbor *rest.Config, namespace string, lead func(term context.Context) error) error {
	config, err := client.ConfigFor(arbor, rootPath)
	if err != nil {
		return err
	}
	config.Timeout = renewDeadline / 2
	leases, err := coordinationclient.NewForConfig(config)
	if err != nil {
		return err
	}
	host, err := os.Hostname()
	if err != nil {
		return err
	}
	lock := &resourcelock.LeaseLock{
		LeaseMeta:  metav1.ObjectMeta{Namespace: namespace, Name: leaseName},
		Client:     leases,
		LockConfig: resourcelock.ResourceLockConfig{Identity: host + "_" + rand.Text()},
	}
	for ctx.Err() == nil {
		if err := serveTerm(ctx, lock, lead); err != nil {
			return err
		}
	}
	return nil
}

// serveTerm gives up the Lease only after lead has returned. The elector's own release
// would come before the end of the term's context, while the workers still write.
func serveTerm(ctx context.Context, lock resourcelock.Interface, lead func(context.Context) error) error {
	won := make(chan context.Context, 1)
	elector, err := leaderelection.NewLeaderElector(leaderelection.LeaderElectionConfig{
		Lock: lock, LeaseDuration: leaseDuration, RenewDeadline: renewDeadline, RetryPeriod: retryPeriod,
		Callbacks: leaderelection.LeaderCallbacks{
			OnStartedLeading: func(term context.Context) { won <- term },
			OnStoppedLeading: func() {},
		},
	})
	if err != nil {
		return err
	}
	campaign, withdraw := context.WithCancel(ctx)
	defer withdraw()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		elector.Run(campaign)
	}()
	select {
	case term := <-won:
		klog.InfoS("Leading")
		err = lead(term)
		klog.InfoS("No longer leading")
	case <-ended:
	}
	withdraw()
	<-ended
	resign(context.WithoutCancel(ctx), lock)
	return err
}

// resign spares the next leader the wait. If it fails, the Lease runs out.
func resign(ctx context.Context, lock resourcelock.Interface) {
	record, _, err := lock.Get(ctx)
	if err == nil && record.HolderIdentity == lock.Identity() {
		record.HolderIdentity = ""
		err = lock.Update(ctx, *record)
	}
	if err != nil {
		klog.V(1).InfoS("Cannot give up the Lease", "err", err)
	}
}
