// Package transfer writes a workspace and its subtree to an archive, and recreates them from one.
// It works through the ordinary API, with the rights of its caller, and finds kinds by discovery.
//
// The records of an export are JSON. Each workspace is a section, followed by its objects; a
// parent comes before its children, and has their Workspaces among its objects.
package transfer

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/validate/content"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"

	"arbor.dev/arbor/pkg/archive"
)

// record has one of its fields.
type record struct {
	Section *section `json:"section,omitempty"`
	Object  *object  `json:"object,omitempty"`
}

// section starts the objects of one workspace.
type section struct {
	// Path and Cluster are those that the workspace had.
	Path    string `json:"path"`
	Cluster string `json:"cluster"`
	// Workspace, in the first section only, is the object that stood for it in its parent.
	Workspace *unstructured.Unstructured `json:"workspace,omitempty"`
}

// object is an object as the server returned it.
type object struct {
	Resource string `json:"resource"`
	// HasStatus says that its status is a subresource.
	HasStatus bool                       `json:"hasStatus,omitempty"`
	Body      *unstructured.Unstructured `json:"body"`
}

func (o *object) resource() schema.GroupVersionResource {
	return o.Body.GroupVersionKind().GroupVersion().WithResource(o.Resource)
}

func (o *object) is(resource schema.GroupResource) bool {
	return o.resource().GroupResource() == resource
}

func (o *object) String() string {
	name := o.Body.GetName()
	if namespace := o.Body.GetNamespace(); namespace != "" {
		name = namespace + "/" + name
	}
	return o.resource().GroupResource().String() + " " + name
}

// validate keeps an object's names from leading a request anywhere but to that object.
func (o *object) validate() error {
	if o.Body == nil {
		return errors.New("it has an object without a body")
	}
	resource := o.resource()
	if resource.Version == "" || resource.Resource == "" || o.Body.GetName() == "" {
		return fmt.Errorf("its object %.200q lacks a version, a resource or a name", o)
	}
	for _, segment := range []string{resource.Group, resource.Version, resource.Resource, o.Body.GetNamespace(), o.Body.GetName()} {
		if faults := content.IsPathSegmentName(segment); len(faults) > 0 {
			return fmt.Errorf("its object %.200q has a name that %s", o, faults[0])
		}
	}
	if o.is(workspaces) && (len(validation.IsDNS1123Label(o.Body.GetName())) > 0 || o.Body.GetNamespace() != "") {
		return fmt.Errorf("its object %.200q has no workspace's name", o)
	}
	return nil
}

// Contents is what an export holds.
type Contents struct {
	// Path is that of the exported workspace.
	Path                logicalcluster.Path
	Workspaces, Objects int

	top *unstructured.Unstructured
	// paths has the path of each of its logical clusters, by ID.
	paths map[string]string
	// exports has its APIExports, by identity.
	exports map[string]exportRef
}

// Inspect reads a whole export, and fails unless it is sound. Its errors speak of the export as "it".
func Inspect(in *archive.Reader) (*Contents, error) {
	c := &Contents{paths: map[string]string{}, exports: map[string]exportRef{}}
	// expected are the children that have a Workspace, and no section yet.
	expected := map[string]bool{}
	err := eachSection(in, func(s *section, objects []*object) error {
		path := logicalcluster.NewPath(s.Path)
		switch first := c.top == nil; {
		case !path.IsValid() || !strings.Contains(s.Path, ":") || len(validation.IsDNS1123Label(s.Cluster)) > 0:
			return fmt.Errorf("it has the malformed workspace %.200q", s.Path)
		case first != (s.Workspace != nil), !first && !expected[s.Path]:
			return fmt.Errorf("its workspace %.200q is out of order", s.Path)
		case first:
			top := &object{Resource: workspaces.Resource, Body: s.Workspace}
			if err := top.validate(); err != nil || !top.is(workspaces) {
				return fmt.Errorf("it has the malformed workspace %.200q", s.Path)
			}
			c.Path, c.top = path, s.Workspace
		}
		delete(expected, s.Path)
		c.paths[s.Cluster] = s.Path
		c.Workspaces++
		c.Objects += len(objects)
		uids := map[types.UID]bool{"": true}
		for _, o := range objects {
			if uids[o.Body.GetUID()] {
				return fmt.Errorf("its object %.200q has no UID of its own", o)
			}
			uids[o.Body.GetUID()] = true
			if o.is(workspaces) {
				expected[path.Join(o.Body.GetName()).String()] = true
			}
			if identity := identityOf(o.Body); o.is(apiExports) && identity != "" {
				c.exports[identity] = exportRef{path: s.Path, name: o.Body.GetName()}
			}
		}
		return nil
	})
	if err == nil && c.top == nil {
		err = errors.New("it holds no workspace")
	}
	return c, err
}

// eachSection holds the objects of one workspace in memory at a time.
func eachSection(in *archive.Reader, visit func(*section, []*object) error) error {
	var (
		current *section
		objects []*object
	)
	flush := func() error {
		if current == nil {
			return nil
		}
		return visit(current, objects)
	}
	err := in.Each(func(data []byte) error {
		var r record
		if err := json.Unmarshal(data, &r); err != nil {
			return fmt.Errorf("it has a malformed record: %.200s", err.Error())
		}
		switch {
		case r.Section != nil && r.Object == nil:
			err := flush()
			current, objects = r.Section, nil
			return err
		case r.Object != nil && r.Section == nil && current != nil:
			objects = append(objects, r.Object)
			return r.Object.validate()
		default:
			return errors.New("it has a record that is neither a workspace nor an object in one")
		}
	})
	if err != nil {
		return err
	}
	return flush()
}
