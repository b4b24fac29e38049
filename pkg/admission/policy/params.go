package policy

import (
	"context"
	"errors"
	"fmt"

	v1 "k8s.io/api/admissionregistration/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/validate/content"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/tools/cache"

	"arbor.dev/arbor/pkg/admission/hook"
)

// params finds where a policy's params are read from: the cluster that holds the policy.
func (d *Dispatcher) params(ctx context.Context, owner *hook.Set, paramKind *v1.ParamKind) (informers.GenericInformer, meta.RESTScope, error) {
	if paramKind == nil {
		return nil, nil, nil
	}
	if owner.Copied {
		return nil, nil, errors.New("the policy is a provider's, and its params are on another shard; write their values into the policy")
	}
	kind, err := d.catalog.Kind(ctx, owner.Cluster, schema.FromAPIVersionAndKind(paramKind.APIVersion, paramKind.Kind))
	if err != nil {
		return nil, nil, err
	}
	if kind == nil || kind.Get == nil {
		return nil, nil, fmt.Errorf("the workspace does not serve the paramKind %s of %s; define it, or correct the policy", paramKind.Kind, paramKind.APIVersion)
	}
	if kind.Namespaced {
		return paramReader{ctx: ctx, kind: kind}, meta.RESTScopeNamespace, nil
	}
	return paramReader{ctx: ctx, kind: kind}, meta.RESTScopeRoot, nil
}

// paramReader looks like the informer that upstream takes params from, but
// reads storage for one request. So a param is never stale, and costs no memory.
type paramReader struct {
	ctx       context.Context
	kind      *Kind
	namespace string
}

type alwaysSynced struct{ cache.SharedIndexInformer }

func (alwaysSynced) HasSynced() bool { return true }

func (paramReader) Informer() cache.SharedIndexInformer { return alwaysSynced{} }
func (r paramReader) Lister() cache.GenericLister       { return r }

func (r paramReader) ByNamespace(namespace string) cache.GenericNamespaceLister {
	r.namespace = namespace
	return r
}

// impossible is true of a namespace that cannot exist. Kubernetes lets a binding
// name any, and such text must not become part of a key.
func (r paramReader) impossible() bool { return len(content.IsPathSegmentName(r.namespace)) > 0 }

func (r paramReader) Get(name string) (runtime.Object, error) {
	if r.impossible() {
		return nil, apierrors.NewNotFound(schema.GroupResource{Resource: r.kind.Resource}, name)
	}
	return r.kind.Get(r.ctx, r.namespace, name)
}

func (r paramReader) List(selector labels.Selector) ([]runtime.Object, error) {
	if r.impossible() {
		return nil, nil
	}
	all, err := r.kind.List(r.ctx, r.namespace)
	if err != nil {
		return nil, err
	}
	var selected []runtime.Object
	for _, obj := range all {
		metadata, err := meta.Accessor(obj)
		if err != nil {
			return nil, err
		}
		if selector.Matches(labels.Set(metadata.GetLabels())) {
			selected = append(selected, obj)
		}
	}
	return selected, nil
}
