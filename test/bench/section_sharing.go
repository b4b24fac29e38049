package main

import (
	"context"
	"fmt"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	schemas "github.com/kcp-dev/sdk/client/clientset/versioned/typed/apis/v1alpha1"
	apis "github.com/kcp-dev/sdk/client/clientset/versioned/typed/apis/v1alpha2"
	rbacv1 "k8s.io/api/rbac/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	utilnet "k8s.io/apimachinery/pkg/util/net"
	rbac "k8s.io/client-go/kubernetes/typed/rbac/v1"

	"arbor.dev/arbor/test/framework/launch"
)

var sharingSection = section{
	name: "sharing",
	method: `The CRD of the section on custom resources, exported from root, and as many workspaces as the second size. A binding's
cost is the growth from having served a dry run in each of them to having bound the export there and served its discovery
and a dry run of its kind. A binding is usable when an object of its kind has been stored; each sample has a new workspace.
` + memoryMethod,
	run: runSharing,
}

const exportName = "widgets"

func runSharing(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	crd := newCRD(exportName, "Widget")
	if err := exportFromRoot(ctx, a, crd); err != nil {
		return err
	}
	// Some more are for the samples, and one is to bear what the first binding costs.
	own, size := *b, max(b.sizes[min(1, len(b.sizes)-1)], b.clients)
	own.spread = size + b.samples + 1
	all, err := own.arborPlaces(ctx, a)
	if err != nil {
		return err
	}
	var spare []place
	for client := 0; len(spare) <= b.samples; client = (client + 1) % len(all) {
		if len(all[client]) > 0 {
			spare, all[client] = append(spare, all[client][0]), all[client][1:]
		}
	}
	bindAndUse := func(ctx context.Context, p place) error {
		if err := p.bind(ctx); err != nil {
			return err
		}
		return p.use(ctx, crd)
	}
	if err := bindAndUse(ctx, spare[0]); err != nil {
		return err
	}
	if err := reportBindingTime(ctx, b, spare, crd); err != nil {
		return err
	}

	measure := func(name string, work func(context.Context, place) error) (footprint, error) {
		if err := b.profiled(ctx, a, name, func() error { return b.eachPlace(ctx, all, work) }); err != nil {
			return footprint{}, err
		}
		for _, own := range append(all, spare) {
			for _, p := range own {
				utilnet.CloseIdleConnectionsFor(p.connection.Transport)
			}
		}
		return restingFootprint(ctx, a)
	}
	before, err := measure("unbound", func(ctx context.Context, p place) error { return p.addConfigMap(ctx, "unsaved", dryRun) })
	if err != nil {
		return err
	}
	after, err := measure("bound", bindAndUse)
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("memory for each binding of one export, at %d", size), unit: unitKB,
		arbor: (after.bytes - before.bytes) / float64(size) / kilobyte, target: under(10)})
	b.report(row{name: "goroutines for all of them together", arbor: after.goroutines - before.goroutines, target: atMost(goroutineNoise)})
	return nil
}

// reportBindingTime takes a place that is bound, and then one for each sample.
func reportBindingTime(ctx context.Context, b *bench, spare []place, crd *apiextensionsv1.CustomResourceDefinition) error {
	next := 0
	millis, err := b.medianMillis(ctx,
		func(ctx context.Context, _ int) error {
			next++
			objects, err := spare[next].customObjects(crd)
			if err == nil {
				err = spare[next].bind(ctx)
			}
			if err == nil {
				_, err = objects.Create(ctx, newCustomObject(crd.Spec.Names.Kind, "first"), metav1.CreateOptions{})
			}
			return err
		},
		func(ctx context.Context, _ int) error {
			return spare[0].addConfigMap(ctx, fmt.Sprint("c", next), metav1.CreateOptions{})
		})
	if err != nil {
		return err
	}
	b.report(row{name: "a binding, until it is usable", unit: unitMillis, arbor: millis[0]})
	b.report(row{name: "the same, in single-client ConfigMap creates", arbor: millis[0] / millis[1], target: atMost(10)})
	return nil
}

func (p place) addConfigMap(ctx context.Context, name string, options metav1.CreateOptions) error {
	configMaps, err := p.configMaps()
	if err == nil {
		_, err = configMaps.Create(ctx, newConfigMap(name), options)
	}
	return err
}

func (p place) bind(ctx context.Context) error {
	client, err := apis.NewForConfigAndClient(p.config, p.connection)
	if err == nil {
		_, err = client.APIBindings().Create(ctx, &apisv1alpha2.APIBinding{
			ObjectMeta: metav1.ObjectMeta{Name: exportName},
			Spec:       apisv1alpha2.APIBindingSpec{Reference: apisv1alpha2.BindingReference{Export: &apisv1alpha2.ExportBindingReference{Path: "root", Name: exportName}}},
		}, metav1.CreateOptions{})
	}
	return err
}

// exportFromRoot lets all tenants bind the export.
func exportFromRoot(ctx context.Context, a *arbor, crd *apiextensionsv1.CustomResourceDefinition) error {
	config, meta := a.Config(launch.Admin, "root"), metav1.ObjectMeta{Name: exportName}
	schema, err := apisv1alpha1.CRDToAPIResourceSchema(crd, "v1")
	if err != nil {
		return err
	}
	if _, err := schemas.NewForConfigOrDie(config).APIResourceSchemas().Create(ctx, schema, metav1.CreateOptions{}); err != nil {
		return err
	}
	_, err = apis.NewForConfigOrDie(config).APIExports().Create(ctx, &apisv1alpha2.APIExport{ObjectMeta: meta, Spec: apisv1alpha2.APIExportSpec{
		Resources: []apisv1alpha2.ResourceSchema{{Group: crd.Spec.Group, Name: crd.Spec.Names.Plural, Schema: schema.Name}},
	}}, metav1.CreateOptions{})
	if err != nil {
		return err
	}
	roles := rbac.NewForConfigOrDie(config)
	_, err = roles.ClusterRoles().Create(ctx, &rbacv1.ClusterRole{ObjectMeta: meta, Rules: []rbacv1.PolicyRule{
		{Verbs: []string{"bind"}, APIGroups: []string{"apis.kcp.io"}, Resources: []string{"apiexports"}},
	}}, metav1.CreateOptions{})
	if err != nil {
		return err
	}
	_, err = roles.ClusterRoleBindings().Create(ctx, &rbacv1.ClusterRoleBinding{
		ObjectMeta: meta,
		Subjects:   []rbacv1.Subject{{APIGroup: rbacv1.GroupName, Kind: rbacv1.GroupKind, Name: tenantGroup}},
		RoleRef:    rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: meta.Name},
	}, metav1.CreateOptions{})
	return err
}
