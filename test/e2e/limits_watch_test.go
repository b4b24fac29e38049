package e2e

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework"
)

func TestLimitsEndAWatchThatIsNotRead(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=watches=1"))
	var tenants []*framework.Workspace
	for _, protocol := range []string{"http/1.1", "h2"} {
		tenant := server.NewWorkspace(t)
		tenants = append(tenants, tenant)
		// This is more than the sockets and HTTP/2's window hold.
		for i := range 24 {
			framework.NoError(t, limitsCreate(t, tenant, framework.Admin, fmt.Sprint("big-", i), 1000<<10), "create")
		}
		config := tenant.Config(framework.Admin)
		config.NextProtos = []string{protocol}
		client, err := rest.HTTPClientFor(config)
		framework.NoError(t, err, "make a client")
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, config.Host+"/api/v1/configmaps?watch=true", nil)
		unread, err := client.Do(req)
		if err != nil || unread.StatusCode != http.StatusOK {
			t.Fatalf("watch over %s: %v, %v", protocol, unread, err)
		}
		t.Cleanup(func() { _ = unread.Body.Close() })
	}
	for _, tenant := range tenants {
		framework.Eventually(t, "the unread watch has made room", func() error {
			w, err := tenant.Kube(framework.Admin).CoreV1().Secrets("").Watch(t.Context(), metav1.ListOptions{})
			if err == nil {
				w.Stop()
			}
			return err
		})
	}
}

func TestLimitsOnLargeWatchesLoseNoEvent(t *testing.T) {
	t.Parallel()
	const places, watches, objects = 64, 80, 3
	tenant := framework.NewWorkspace(t)
	configMaps := tenant.Kube(framework.Admin).CoreV1().ConfigMaps("default")
	list, err := configMaps.List(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=none"})
	framework.NoError(t, err, "list")
	for i := range objects {
		framework.NoError(t, limitsCreate(t, tenant, framework.Admin, fmt.Sprint("big-", i), 70<<10), "create")
	}

	// Each reader resumes until it has every object, and then waits for its watch to end.
	whole, displaced := make(chan error, watches), make(chan struct{}, watches)
	for range watches {
		go func() {
			for from, seen := list.ResourceVersion, 0; seen < objects; {
				w, err := configMaps.Watch(t.Context(), metav1.ListOptions{ResourceVersion: from, FieldSelector: "metadata.name!=kube-root-ca.crt"})
				if err != nil {
					whole <- err
					return
				}
				for event := range w.ResultChan() {
					obj, _ := event.Object.(*corev1.ConfigMap)
					if event.Type != watch.Added || obj.Name != fmt.Sprint("big-", seen) {
						whole <- fmt.Errorf("event %d is %s %.200s", seen, event.Type, event.Object)
						return
					}
					if from, seen = obj.ResourceVersion, seen+1; seen == objects {
						whole <- nil
					}
				}
			}
			displaced <- struct{}{}
		}()
	}
	timeout := time.After(2 * time.Minute)
	for done, ended := 0, 0; done < watches || ended < watches-places; {
		select {
		case err := <-whole:
			framework.NoError(t, err, "follow the objects")
			done++
		case <-displaced:
			ended++
		case <-timeout:
			t.Fatalf("%d watches had every object, and %d were ended", done, ended)
		}
	}
}
