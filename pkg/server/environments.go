package server

import (
	"context"
	"errors"

	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apiserver/pkg/admission"

	environmentadmission "arbor.dev/arbor/pkg/admission/environment"
	"arbor.dev/arbor/pkg/controller/template"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/environments"
	"arbor.dev/arbor/pkg/replica"
	environmentview "arbor.dev/arbor/pkg/virtual/environments"
	environmentsv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// installEnvironments comes after tenants' admission, from which it exempts the provisioner.
func (a *assembly) installEnvironments(context.Context) error {
	shared := a.options.SharedTemplateNamespace.String()
	stores, err := environments.Install(a.registry, shared)
	if err != nil {
		return err
	}
	a.publisher.Share(replica.Rule{Location: stores.Templates.Location, Publishes: func(key keyspace.Key) bool { return key.Namespace == shared }})
	catalog := environments.NewCatalog(a.backend, a.directory, stores, shared)
	(&environments.Reviews{Catalog: catalog, Authorizer: a.authorizer, SyncCopies: a.copies.Sync}).Install(a.registry)

	bounds := &environmentadmission.Admission{Catalog: catalog, SyncCopies: a.copies.Sync}
	stores.Environments.AdmitWith(bounds.Create, bounds.Update)
	a.backend.AddFence(bounds.Fence)
	a.backend.AddUpdateFence(bounds.Fence)
	a.registry.Serve(environmentsv1alpha1.SchemeGroupVersion, stores.Environments.Location.Resource, environmentadmission.FencedREST{REST: stores.Environments.REST})
	a.admission = []admission.Interface{environmentadmission.Exempting(a.admission...)}

	view := &environmentview.View{
		Shard: a.shardName, Backend: a.backend, Stores: stores, Catalog: catalog, Directory: a.directory, Locator: a.locator, Types: a.types,
		Authorizer: a.authorizer, Serializer: a.registry.Codecs, SyncCopies: a.copies.Sync,
	}
	a.services[environmentview.Service] = service{wrap: view.Handler}
	a.controllers = append(a.controllers, template.New(template.Config{
		Stores: stores, Backend: a.backend, Directory: a.directory, Peers: a.peers, Copies: a.copies, SharedNamespace: shared,
	}))
	return nil
}

// sharedNamespace is the value of --shared-template-namespace.
type sharedNamespace string

const defaultSharedNamespace sharedNamespace = environmentsv1alpha1.DefaultSharedNamespace

func (n sharedNamespace) String() string { return string(n) }
func (sharedNamespace) Type() string     { return "string" }

func (n *sharedNamespace) Set(name string) error {
	if problems := validation.IsDNS1123Label(name); len(problems) > 0 {
		return errors.New(problems[0])
	}
	*n = sharedNamespace(name)
	return nil
}
