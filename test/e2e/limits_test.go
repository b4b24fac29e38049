package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework"
)

func limitsCreate(t *testing.T, ws *framework.Workspace, user framework.User, name string, bytes int) error {
	_, err := ws.Kube(user).CoreV1().ConfigMaps("default").Create(t.Context(), &corev1.ConfigMap{
		ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string]string{"filler": strings.Repeat("x", bytes)},
	}, metav1.CreateOptions{})
	return err
}

func TestLimitsOnStorageHoldForASubtreeAcrossARestart(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=workspaces=2,bytes=1Mi", "--home-limits=objects=20"))
	tenant, other := server.NewWorkspace(t), server.NewWorkspace(t)
	child := tenant.NewChild(t, "child")
	grandchild := child.NewChild(t, "grandchild")
	_, err := grandchild.CreateChild(t, "one-too-many")
	framework.WantStatus(t, err, http.StatusForbidden, "workspaces=2", tenant.Path)

	framework.NoError(t, limitsCreate(t, child, framework.Admin, "big", 600<<10), "fill the child")
	framework.NoError(t, limitsCreate(t, grandchild, framework.Admin, "big", 600<<10), "fill the grandchild")
	server.Restart(t)
	attempt := 0
	framework.Eventually(t, "the stored bytes are counted again", func() error {
		attempt++
		if err := limitsCreate(t, tenant, framework.Admin, fmt.Sprint("small-", attempt), 1); !apierrors.IsForbidden(err) {
			return fmt.Errorf("a create gave %v", err)
		}
		return nil
	})
	framework.WantStatus(t, limitsCreate(t, tenant, framework.Admin, "small", 1), http.StatusForbidden, "bytes=1Mi", "--tenant-limits")
	framework.NoError(t, limitsCreate(t, other, framework.Admin, "big", 600<<10), "write as another tenant")

	configMaps := child.Kube(framework.Admin).CoreV1().ConfigMaps("default")
	patch := func(body string) error {
		_, err := configMaps.Patch(t.Context(), "big", types.MergePatchType, []byte(body), metav1.PatchOptions{})
		return err
	}
	framework.WantStatus(t, patch(`{"data":{"more":"`+strings.Repeat("x", 1000)+`"}}`), http.StatusForbidden, "bytes=1Mi")
	framework.NoError(t, patch(`{"data":{"filler":"shrunk"}}`), "shrink an object")
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "small", 1), "write after making room")
	grandchild.Delete(t)
	child.NewChild(t, "in-its-place")

	home := server.At("user:" + framework.Alice.Name)
	for i := 0; err == nil || i == 0; i++ {
		if err = limitsCreate(t, home, framework.Alice, fmt.Sprint("c", i), 1); i > 25 {
			t.Fatal("a home with a limit of 20 objects took 25")
		}
	}
	framework.WantStatus(t, err, http.StatusForbidden, "objects=20", "--home-limits")
}

func TestLimitsOnWatchesCountOnlyThoseLetIn(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=watches=2"))
	tenant, other := server.NewWorkspace(t), server.NewWorkspace(t)
	child := tenant.NewChild(t, "child")
	watch := framework.Request{Method: http.MethodGet, Path: "/api/v1/configmaps?watch=true&timeoutSeconds=1"}

	var stop func()
	for _, ws := range []*framework.Workspace{tenant, child} {
		w, err := ws.Kube(framework.Admin).CoreV1().ConfigMaps("").Watch(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "watch in %s", ws.Path)
		stop = w.Stop
	}
	if resp := child.Do(t, framework.Admin, watch); resp.Code != http.StatusTooManyRequests || resp.Header.Get("Retry-After") == "" || !strings.Contains(resp.Body, "watches=2") {
		t.Errorf("a third watch got %d %v %s", resp.Code, resp.Header, resp.Body)
	}
	if resp := child.Do(t, framework.Bob, watch); resp.Code != http.StatusForbidden {
		t.Errorf("a stranger got %d %s", resp.Code, resp.Body)
	}
	if resp := other.Do(t, framework.Admin, watch); resp.Code != http.StatusOK {
		t.Errorf("another tenant got %d %s", resp.Code, resp.Body)
	}
	stop()
	framework.Eventually(t, "a closed watch makes room", func() error {
		if resp := child.Do(t, framework.Admin, watch); resp.Code != http.StatusOK {
			return fmt.Errorf("got %d", resp.Code)
		}
		return nil
	})
}

func TestLimitsOnRequestsLeaveRoomForDeletes(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=requests=2"))
	tenant := server.NewWorkspace(t)
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "doomed", 1), "create")

	// A request whose body never ends stays in flight.
	client, err := rest.HTTPClientFor(tenant.Config(framework.Admin))
	framework.NoError(t, err, "make a client")
	hold := func() (crowdedOut bool) {
		body, _ := io.Pipe()
		context.AfterFunc(t.Context(), func() { _ = body.Close() })
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, tenant.Config(framework.Admin).Host+"/api/v1/namespaces/default/configmaps", body)
		resp, err := client.Do(req)
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusTooManyRequests
	}
	for range 2 {
		go func() {
			for hold() { // The probe below may have been quicker.
			}
		}()
	}
	framework.Eventually(t, "a third request is refused", func() error {
		resp := tenant.Do(t, framework.Admin, framework.Request{Method: http.MethodGet, Path: "/api/v1/configmaps"})
		if resp.Code != http.StatusTooManyRequests || !strings.Contains(resp.Body, "requests=2") {
			return fmt.Errorf("got %d", resp.Code)
		}
		return nil
	})
	if resp := tenant.Do(t, framework.Admin, framework.Request{Method: http.MethodDelete, Path: "/api/v1/namespaces/default/configmaps/doomed"}); resp.Code != http.StatusOK {
		t.Errorf("a delete got %d %s", resp.Code, resp.Body)
	}
}

func TestLimitsOnWriteRateCountWhatIsRewritten(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--tenant-limits=write-rate=10Ki"))
	tenant := server.NewWorkspace(t)
	framework.NoError(t, limitsCreate(t, tenant, framework.Admin, "big", 500<<10), "create")
	var resp framework.Response
	for i := 0; resp.Code != http.StatusTooManyRequests; i++ {
		resp = tenant.Do(t, framework.Admin, framework.Request{
			Method: http.MethodPatch, Path: "/api/v1/namespaces/default/configmaps/big",
			Header: http.Header{"Content-Type": {string(types.MergePatchType)}}, Body: fmt.Sprintf(`{"data":{"n":"%d"}}`, i),
		})
		if i > 10 {
			t.Fatalf("ten rewrites of 500 KiB passed; the last got %d %.200s", resp.Code, resp.Body)
		}
	}
	if !strings.Contains(resp.Body, "write-rate=10Ki") {
		t.Errorf("the refusal does not name the limit: %s", resp.Body)
	}
	framework.NoError(t, tenant.Kube(framework.Admin).CoreV1().ConfigMaps("default").Delete(t.Context(), "big", metav1.DeleteOptions{}), "delete")
}
