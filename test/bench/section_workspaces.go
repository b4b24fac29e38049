package main

import (
	"context"
	"fmt"
	"time"

	tenancy "github.com/kcp-dev/sdk/client/clientset/versioned/typed/tenancy/v1alpha1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"

	"arbor.dev/arbor/test/framework/launch"
)

var workspacesSection = section{
	name: "workspaces",
	method: `Ordinary users create universal workspaces, and learn from a standing watch when each is Ready. The baseline of a time
is one client's ConfigMap create, of a rate all clients' creates, and of the restart a first start. A workspace's cost
is the growth since the first row was measured, divided by the workspaces added. Each size's workspaces are added below
one new parent. The baseline of a row with "against" is a second Arbor that holds the first size: the two take turns,
at gets and, at the last size, at creating workspaces below the parent that holds the most, which adds some thousands
to each. That rate is a mean, after as long a warm-up. Deletion is measured at the last size.
` + memoryMethod,
	run: runWorkspaces,
}

// goroutineNoise is how far the number of goroutines may drift for reasons other than the number of workspaces.
const goroutineNoise = 10

// yardsticks are the baseline's figures that Arbor's own operations are held against.
type yardsticks struct {
	startMillis  float64
	createMillis float64
	createRate   float64
}

type footprint struct {
	bytes      float64
	goroutines float64
}

func runWorkspaces(ctx context.Context, b *bench) error {
	base, err := measureYardsticks(ctx, b)
	if err != nil {
		return err
	}
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	millis, err := firstWriteMillis(ctx, b, a)
	if err != nil {
		return err
	}
	b.report(row{name: "create a workspace, Ready, first write", unit: unitMillis, arbor: millis, baseline: base.createMillis, target: atMost(15)})

	if err := reportGrowth(ctx, b, a, base); err != nil {
		return err
	}

	size := b.sizes[0]
	deleted := row{name: fmt.Sprintf("workspaces deleted, as a subtree of %d", size), baseline: base.createRate, target: atLeast(0.1)}
	if err := reportDeletion(ctx, b, a, deleted); err != nil {
		return err
	}
	if _, err := createWorkspaces(ctx, b, a, stepParent(size), size); err != nil {
		return err
	}

	if err := a.Stop(); err != nil {
		return err
	}
	began := time.Now()
	if err := a.Start(); err != nil {
		return err
	}
	name := fmt.Sprintf("restart to ready, at %d", b.sizes[len(b.sizes)-1])
	b.report(row{name: name, unit: unitMillis, arbor: millisSince(began), baseline: base.startMillis, target: atMost(5)})

	return reportDeletion(ctx, b, a, row{name: "workspaces deleted, just after that restart", baseline: base.createRate})
}

func measureYardsticks(ctx context.Context, b *bench) (yardsticks, error) {
	k, err := b.startBaseline()
	if err != nil {
		return yardsticks{}, err
	}
	defer k.kill()
	namespaces, err := b.baselinePlaces(ctx, k)
	if err != nil {
		return yardsticks{}, err
	}
	load, err := b.newConfigMapLoad(ctx, namespaces)
	if err != nil {
		return yardsticks{}, err
	}
	rates, err := b.medianRates(ctx, load.create)
	if err != nil {
		return yardsticks{}, err
	}
	millis, err := b.medianMillis(ctx, load.create)
	if err != nil {
		return yardsticks{}, err
	}
	return yardsticks{startMillis: k.startMillis, createMillis: millis[0], createRate: rates[0]}, nil
}

func firstWriteMillis(ctx context.Context, b *bench, a *arbor) (float64, error) {
	p, err := b.newParent(ctx, a, "first-write")
	if err != nil {
		return 0, err
	}
	defer p.close()
	created := 0
	millis, err := b.medianMillis(ctx, func(ctx context.Context, client int) error {
		created++
		path, err := p.createChild(ctx, client, fmt.Sprintf("w%d", created))
		if err != nil {
			return err
		}
		configMaps, err := p.placeIn(client, path).configMaps()
		if err != nil {
			return err
		}
		_, err = configMaps.Create(ctx, newConfigMap("first"), metav1.CreateOptions{})
		return err
	})
	if err != nil {
		return 0, err
	}
	return millis[0], nil
}

// stepParent names the workspace that holds those added on the way to a size.
func stepParent(size int) string {
	return fmt.Sprintf("up-to-%d", size)
}

func restingFootprint(ctx context.Context, a *arbor) (footprint, error) {
	time.Sleep(watchHistory)
	bytes, err := restingMemory(ctx, a.monitor())
	if err != nil {
		return footprint{}, err
	}
	goroutines, err := a.monitor().goroutines(ctx)
	return footprint{bytes: bytes, goroutines: goroutines}, err
}

// createWorkspaces makes n workspaces below a new parent, and returns how many became Ready in a second.
func createWorkspaces(ctx context.Context, b *bench, a *arbor, parentName string, n int) (float64, error) {
	p, err := b.newParent(ctx, a, parentName)
	if err != nil {
		return 0, err
	}
	defer p.close()
	began := time.Now()
	err = b.share(ctx, n, func(ctx context.Context, client, item int) error {
		_, err := p.createChild(ctx, client, fmt.Sprintf("w%d", item))
		return err
	})
	return float64(n) / time.Since(began).Seconds(), err
}

// reportDeletion deletes the parent of the first size's workspaces, and completes the row with their rate.
func reportDeletion(ctx context.Context, b *bench, a *arbor, r row) error {
	return b.profiled(ctx, a, r.name, func() error {
		size, began := b.sizes[0], time.Now()
		if err := deleteSubtree(ctx, a, stepParent(size), size); err != nil {
			return err
		}
		r.unit, r.arbor = unitRate, float64(size)/time.Since(began).Seconds()
		b.report(r)
		return nil
	})
}

// deleteSubtree deletes a child of root, which stays until all of its descendants are gone.
func deleteSubtree(ctx context.Context, a *arbor, name string, descendants int) error {
	client, err := tenancy.NewForConfig(a.Config(launch.Admin, "root"))
	if err != nil {
		return err
	}
	if err := client.Workspaces().Delete(ctx, name, metav1.DeleteOptions{}); err != nil {
		return err
	}
	timeout := readyTimeout + time.Duration(descendants)*time.Second/5
	err = wait.PollUntilContextTimeout(ctx, 20*time.Millisecond, timeout, false, func(ctx context.Context) (bool, error) {
		_, err := client.Workspaces().Get(ctx, name, metav1.GetOptions{})
		if apierrors.IsNotFound(err) {
			return true, nil
		}
		return false, err
	})
	if err != nil {
		return fmt.Errorf("wait until workspace root:%s is gone: %w", name, err)
	}
	return nil
}
