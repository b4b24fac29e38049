package ws

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/util/homedir"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

var rootPath = logicalcluster.NewPath(rootName)

// resolve turns an argument into a path, which need not exist. It asks the server
// only for the home, which it waits for up to timeout, and for where an ID or alias is in the tree.
func (s *session) resolve(ctx context.Context, arg string, timeout time.Duration) (logicalcluster.Path, error) {
	t, err := parseTarget(arg, homedir.HomeDir())
	if err != nil {
		return logicalcluster.Path{}, err
	}
	var path logicalcluster.Path
	switch t.anchor {
	case fromCurrent:
		path, err = s.here(ctx)
	case fromHome:
		path, err = s.home(ctx, timeout)
	}
	for i := 0; i < t.up && err == nil; i++ {
		path, err = s.parent(ctx, path)
	}
	for _, name := range t.names {
		path = path.Join(name)
	}
	return path, err
}

// here returns the current workspace by a path that names can be joined to. After
// an alias, one more name could read as a part of the user's.
func (s *session) here(ctx context.Context) (logicalcluster.Path, error) {
	path, err := pathOf(s.place)
	if err != nil || !isAlias(path) {
		return path, err
	}
	self, err := s.enter(ctx, path)
	return cmp.Or(self.path, path), err
}

func (s *session) parent(ctx context.Context, path logicalcluster.Path) (logicalcluster.Path, error) {
	if path == rootPath || strings.HasPrefix(path.String(), "system:") {
		return path, fmt.Errorf("workspace %s has no parent", path)
	}
	if parent, ok := path.Parent(); ok && !isAlias(path) {
		return parent, nil
	}
	self, err := s.describe(ctx, path)
	if err != nil {
		return path, fmt.Errorf("cannot find the parent of workspace %s: %w", path, err)
	}
	parent, ok := self.path.Parent()
	if !ok {
		return path, fmt.Errorf("cannot find the parent of workspace %s without reading its LogicalCluster; give a full path, as in :root:acme", path)
	}
	return parent, nil
}

func isAlias(path logicalcluster.Path) bool {
	return strings.HasPrefix(path.String(), aliasPrefix)
}

// home returns the path of the user's home once it is Ready. The first request makes it.
func (s *session) home(ctx context.Context, timeout time.Duration) (logicalcluster.Path, error) {
	var home tenancyv1alpha1.Workspace
	err := s.await(ctx, "your home workspace", timeout, func(ctx context.Context) (string, error) {
		home = tenancyv1alpha1.Workspace{}
		// Left to itself, the client would sit out each Retry-After in silence.
		result := s.client.Cluster(rootPath).RESTClient().Get().MaxRetries(0).
			AbsPath("/apis", tenancyv1alpha1.SchemeGroupVersion.String(), "workspaces", tenancyv1alpha1.HomeWorkspaceName).
			Do(ctx)
		switch err := result.Into(&home); {
		case apierrors.IsTooManyRequests(err):
			return "not ready: " + err.Error(), nil
		case closed(err):
			return "", fmt.Errorf("you have no home workspace (%w); name a workspace, as in: kubectl ws :root", err)
		case err != nil:
			return "", fmt.Errorf("cannot get your home workspace: %w", err)
		case home.Status.Phase != corev1alpha1.LogicalClusterPhaseReady:
			return state(&home), nil
		}
		return "", nil
	})
	if err != nil {
		return logicalcluster.Path{}, err
	}
	_, path := client.SplitURL(home.Spec.URL)
	if !path.IsValid() {
		return path, fmt.Errorf("the URL of your home, %q, names no workspace", home.Spec.URL)
	}
	return path, nil
}
