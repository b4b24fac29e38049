package ws

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	nameRule = "a name is at most 63 lower-case letters, digits and hyphens, and starts and ends with a letter or digit"

	// maxExplainedDepth bounds the requests spent on one mistake.
	maxExplainedDepth = 32
)

// enter describes the workspace at path, or says why the user cannot get in.
func (s *session) enter(ctx context.Context, path logicalcluster.Path) (description, error) {
	if !wellFormed(path) {
		return description{}, s.explain(ctx, path)
	}
	self, err := s.describe(ctx, path)
	switch {
	case closed(err):
		return self, s.explain(ctx, path)
	case apierrors.IsUnauthorized(err):
		return self, fmt.Errorf("cannot enter workspace %s: the server does not accept your credentials; check --token or the user of context %q", path, s.place.Context())
	case err != nil:
		return self, fmt.Errorf("cannot enter workspace %s: %w", path, err)
	}
	return self, nil
}

func wellFormed(path logicalcluster.Path) bool {
	return isAlias(path) || path.IsValid() && path != logicalcluster.Wildcard
}

// explain says why path is closed. It goes by the nearest workspace above whose
// children the user may list, so it tells them nothing that they could not see.
func (s *session) explain(ctx context.Context, path logicalcluster.Path) error {
	child := path
	for range maxExplainedDepth {
		parent, name := child.Split()
		if parent.Empty() || isAlias(child) {
			break
		}
		if !wellFormed(parent) {
			child = parent
			continue
		}
		siblings, err := s.children(ctx, parent)
		if closed(err) {
			child = parent
			continue
		}
		if err != nil {
			break
		}
		i := slices.IndexFunc(siblings, func(ws tenancyv1alpha1.Workspace) bool { return ws.Name == name })
		switch {
		case i < 0:
			return fmt.Errorf("workspace %s does not exist%s", child, hint(name, siblings))
		case phaseOf(&siblings[i]) != corev1alpha1.LogicalClusterPhaseReady:
			return fmt.Errorf("cannot enter workspace %s: %s is %s", path, name, state(&siblings[i]))
		case child == path:
			return fmt.Errorf("you have no access to workspace %s; its admin can bind you to the ClusterRole system:kcp:workspace:access there", path)
		}
		break
	}
	if !wellFormed(path) {
		return fmt.Errorf("%q is not a workspace path: %s", path, nameRule)
	}
	return fmt.Errorf("workspace %s does not exist, or you have no access to it", path)
}

func hint(name string, siblings []tenancyv1alpha1.Workspace) string {
	names := make([]string, len(siblings))
	for i := range siblings {
		names[i] = siblings[i].Name
	}
	if matches := nearMatches(name, names); len(matches) > 0 {
		return "; did you mean " + strings.Join(matches, " or ") + "?"
	}
	if name == "system" || name == "user" {
		return fmt.Sprintf("; a full path starts with a colon, as in :%s:NAME", name)
	}
	return "; kubectl ws tree shows those that do"
}
