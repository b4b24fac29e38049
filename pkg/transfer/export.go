package transfer

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/archive"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

const pageSize = 250

// Server is where a transfer goes to or comes from, and whom it tells.
type Server struct {
	Config *rest.Config
	// Progress is told the present state, and Warn what was left out.
	Progress, Warn func(text string)

	http *http.Client
}

// clients are those of one workspace.
type clients struct {
	objects   dynamic.Interface
	discovery *discovery.DiscoveryClient
}

func (s *Server) at(path logicalcluster.Path) (c clients, err error) {
	if s.http == nil {
		if s.http, err = rest.HTTPClientFor(s.Config); err != nil {
			return c, err
		}
	}
	config, err := client.ConfigFor(s.Config, path)
	if err != nil {
		return c, err
	}
	if c.objects, err = dynamic.NewForConfigAndClient(config, s.http); err != nil {
		return c, err
	}
	c.discovery, err = discovery.NewDiscoveryClientForConfigAndClient(config, s.http)
	return c, err
}

// Exporter writes one export.
type Exporter struct {
	Server
	// Partial leaves out, with a warning, what the caller may not read, resources that are not served,
	// and children that are not Ready.
	Partial bool

	records  *archive.Writer
	contents Contents
}

// Export writes the workspace at path, and all below it, to out.
func (e *Exporter) Export(ctx context.Context, path logicalcluster.Path, out io.Writer) (_ *Contents, err error) {
	self, err := e.logicalCluster(ctx, path)
	if err != nil {
		return nil, err
	}
	path = logicalcluster.NewPath(self.GetAnnotations()[corev1alpha1.LogicalClusterPathAnnotationKey])
	parent, ok := path.Parent()
	if !ok {
		return nil, fmt.Errorf("%s is the whole installation; export its children, or use arbor backup", path)
	}
	top, err := e.workspaceIn(ctx, parent, path.Base(), self)
	if err != nil {
		return nil, err
	}
	if e.records, err = archive.NewWriter(out, archive.Export); err != nil {
		return nil, err
	}
	e.contents.Path = path
	if err := e.subtree(ctx, &section{Path: path.String(), Cluster: logicalcluster.From(self).String(), Workspace: top}); err != nil {
		return nil, err
	}
	return &e.contents, e.records.Close()
}

func (e *Exporter) logicalCluster(ctx context.Context, path logicalcluster.Path) (*unstructured.Unstructured, error) {
	c, err := e.at(path)
	if err != nil {
		return nil, err
	}
	return c.objects.Resource(corev1alpha1.SchemeGroupVersion.WithResource(logicalClusters.Resource)).Get(ctx, corev1alpha1.LogicalClusterName, metav1.GetOptions{})
}

// workspaceIn reads a Workspace or, for a caller who may not look into its parent, makes one up.
func (e *Exporter) workspaceIn(ctx context.Context, parent logicalcluster.Path, name string, self *unstructured.Unstructured) (*unstructured.Unstructured, error) {
	c, err := e.at(parent)
	if err != nil {
		return nil, err
	}
	ws, err := c.objects.Resource(tenancyv1alpha1.SchemeGroupVersion.WithResource(workspaces.Resource)).Get(ctx, name, metav1.GetOptions{})
	if !apierrors.IsForbidden(err) {
		return ws, err
	}
	ws = &unstructured.Unstructured{}
	ws.SetGroupVersionKind(tenancyv1alpha1.SchemeGroupVersion.WithKind("Workspace"))
	ws.SetName(name)
	return ws, setType(ws, logicalcluster.NewPath(self.GetAnnotations()[tenancyv1alpha1.LogicalClusterTypeAnnotationKey]))
}

func setType(ws *unstructured.Unstructured, full logicalcluster.Path) error {
	path, name := full.Split()
	reference := map[string]string{"name": name}
	if !path.Empty() {
		reference["path"] = path.String()
	}
	return unstructured.SetNestedStringMap(ws.Object, reference, "spec", "type")
}

func (e *Exporter) subtree(ctx context.Context, s *section) error {
	path := logicalcluster.NewPath(s.Path)
	c, err := e.at(path)
	if err != nil {
		return err
	}
	kinds, err := c.kinds()
	if err != nil {
		return e.unlessPartial(fmt.Errorf("cannot enter workspace %s: %w", path, err), apierrors.IsForbidden(err) && s.Workspace == nil)
	}
	if err := e.add(record{Section: s}); err != nil {
		return err
	}
	e.contents.Workspaces++

	var children []*section
	doomed := map[string]bool{}
	for _, k := range kinds {
		err := c.list(ctx, k, func(o *object) error {
			if o.is(namespaces) && o.Body.GetDeletionTimestamp() != nil {
				doomed[o.Body.GetName()] = true
			}
			if o.Body.GetDeletionTimestamp() != nil || doomed[o.Body.GetNamespace()] || madeByServer(o) {
				return nil
			}
			for _, resource := range definedBy(o) {
				if !slices.ContainsFunc(kinds, func(k kind) bool { return k.GroupResource() == resource }) {
					if err := e.unlessPartial(fmt.Errorf("workspace %s serves no version of %s, whose objects cannot be read", path, resource), true); err != nil {
						return err
					}
				}
			}
			if o.is(workspaces) {
				child := path.Join(o.Body.GetName())
				if phase, _, _ := unstructured.NestedString(o.Body.Object, "status", "phase"); phase != string(corev1alpha1.LogicalClusterPhaseReady) {
					return e.unlessPartial(fmt.Errorf("workspace %s is %s, not Ready", child, phase), true)
				}
				id, _, _ := unstructured.NestedString(o.Body.Object, "spec", "cluster")
				children = append(children, &section{Path: child.String(), Cluster: id})
			}
			if e.contents.Objects++; e.contents.Objects%pageSize == 0 {
				e.report(path)
			}
			return e.add(record{Object: o})
		})
		if apierrors.IsForbidden(err) {
			err = e.unlessPartial(fmt.Errorf("you may not list %s in workspace %s", k.GroupResource(), path), true)
		}
		if err != nil {
			return err
		}
	}
	e.report(path)
	for _, child := range children {
		if err := e.subtree(ctx, child); err != nil {
			return err
		}
	}
	return nil
}

func (e *Exporter) report(path logicalcluster.Path) {
	e.Progress(fmt.Sprintf("Exporting %s: %d objects so far", path, e.contents.Objects))
}

func (e *Exporter) unlessPartial(gap error, excusable bool) error {
	switch {
	case !excusable:
		return gap
	case !e.Partial:
		return fmt.Errorf("%w; pass --partial to leave that out", gap)
	}
	e.Warn("left out, because " + gap.Error())
	return nil
}

func (e *Exporter) add(r record) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return e.records.Add(data)
}

// kind is a resource of a workspace, in its preferred version.
type kind struct {
	schema.GroupVersionResource
	hasStatus bool
}

// kinds returns the resources that can be exported, with namespaces first. A group lists its
// versions by preference.
func (c clients) kinds() ([]kind, error) {
	groups, lists, err := c.discovery.ServerGroupsAndResources()
	if err != nil {
		return nil, err
	}
	served := map[string][]metav1.APIResource{}
	for _, list := range lists {
		served[list.GroupVersion] = list.APIResources
	}
	var kinds []kind
	seen := slices.Clone(neverExported)
	for _, group := range groups {
		for _, version := range group.Versions {
			resources := served[version.GroupVersion]
			for _, r := range resources {
				k := kind{GroupVersionResource: schema.GroupVersionResource{Group: group.Name, Version: version.Version, Resource: r.Name}}
				stored := slices.Contains(r.Verbs, "list") && (slices.Contains(r.Verbs, "create") || k.GroupResource() == logicalClusters)
				if stored && !strings.Contains(r.Name, "/") && !slices.Contains(seen, k.GroupResource()) {
					k.hasStatus = slices.ContainsFunc(resources, func(sub metav1.APIResource) bool { return sub.Name == r.Name+"/status" })
					kinds, seen = append(kinds, k), append(seen, k.GroupResource())
				}
			}
		}
	}
	order := func(k kind) string {
		if k.GroupResource() == namespaces {
			return ""
		}
		return k.GroupResource().String()
	}
	slices.SortFunc(kinds, func(a, b kind) int { return cmp.Compare(order(a), order(b)) })
	return kinds, nil
}

func (c clients) list(ctx context.Context, k kind, visit func(*object) error) error {
	for options := (metav1.ListOptions{Limit: pageSize}); ; {
		page, err := c.objects.Resource(k.GroupVersionResource).List(ctx, options)
		if err != nil {
			return fmt.Errorf("listing %s: %w", k.GroupResource(), err)
		}
		for i := range page.Items {
			if err := visit(&object{Resource: k.Resource, HasStatus: k.hasStatus, Body: &page.Items[i]}); err != nil {
				return err
			}
		}
		if options.Continue = page.GetContinue(); options.Continue == "" {
			return nil
		}
	}
}
