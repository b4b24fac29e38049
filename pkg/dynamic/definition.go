package dynamic

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/keyspace"
)

// Spec is what defines a resource, whichever kind of object it came from.
type Spec = apiextensionsv1.CustomResourceDefinitionSpec

// ErrOutdated reports that a definition has changed since it was resolved.
var ErrOutdated = errors.New("the resource's definition changed during the request")

// A SpecLoader reads a definition's spec as it is now, or fails with ErrOutdated
// if it is gone. When it returns, the definition's source must have caught up
// with what it read.
type SpecLoader func(ctx context.Context) (*Spec, error)

// Definition is what a workspace keeps in memory of one resource: enough for
// routing and discovery, and no schema. It is not modified once a source has
// handed it out.
type Definition struct {
	keyspace.Location
	Names      apiextensionsv1.CustomResourceDefinitionNames
	Namespaced bool
	Versions   []Version
	// Hash is the same for two definitions only if their specs and origins are.
	Hash string

	// The source sets the rest.

	// UID is that of the object that brought the resource into the workspace.
	UID types.UID
	// Served is false while the resource is not open to requests.
	Served bool
	// Terminating resources accept no new objects.
	Terminating bool

	load SpecLoader
}

// Version is one version of a definition, with the subresources that it has.
type Version struct {
	Name            string
	Served, Storage bool
	Status, Scale   bool
}

// Define summarizes a valid spec whose objects are kept under an origin. The
// spec is not retained: load fetches it when something has to be compiled.
func Define(spec *Spec, origin string, load SpecLoader) (*Definition, error) {
	hash, err := hashOf(spec, origin)
	if err != nil {
		return nil, err
	}
	d := &Definition{
		Location:   keyspace.Location{GroupResource: schema.GroupResource{Group: spec.Group, Resource: spec.Names.Plural}, Origin: origin},
		Names:      spec.Names,
		Namespaced: spec.Scope == apiextensionsv1.NamespaceScoped,
		Hash:       hash,
		load:       load,
	}
	for i := range spec.Versions {
		d.Versions = append(d.Versions, summarize(&spec.Versions[i]))
	}
	return d, nil
}

func summarize(v *apiextensionsv1.CustomResourceDefinitionVersion) Version {
	version := Version{Name: v.Name, Served: v.Served, Storage: v.Storage}
	if v.Subresources != nil {
		version.Status, version.Scale = v.Subresources.Status != nil, v.Subresources.Scale != nil
	}
	return version
}

func hashOf(spec *Spec, origin string) (string, error) {
	// The generated marshaller sorts the keys of maps.
	data, err := spec.Marshal()
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(slices.Concat([]byte(origin), []byte{0}, data))
	return hex.EncodeToString(sum[:]), nil
}

// CRD loads the whole definition, in the form that upstream's builders take. It
// is exactly what Hash stands for, and has nothing of any one workspace in it.
func (d *Definition) CRD(ctx context.Context) (*apiextensionsv1.CustomResourceDefinition, error) {
	spec, err := d.load(ctx)
	if err != nil {
		return nil, err
	}
	hash, err := hashOf(spec, d.Origin)
	if err != nil {
		return nil, err
	}
	if hash != d.Hash {
		return nil, ErrOutdated
	}
	return &apiextensionsv1.CustomResourceDefinition{ObjectMeta: metav1.ObjectMeta{Name: d.String()}, Spec: *spec}, nil
}

// Serves reports whether the version is open to requests.
func (d *Definition) Serves(version string) bool {
	return d.Served && slices.ContainsFunc(d.Versions, func(v Version) bool { return v.Served && v.Name == version })
}

type definitionKey struct{}

// DefinitionFrom returns the definition by which a request is being served. With
// it a fence can tell whether that is still the one in force.
func DefinitionFrom(ctx context.Context) (*Definition, bool) {
	d, ok := ctx.Value(definitionKey{}).(*Definition)
	return d, ok
}
