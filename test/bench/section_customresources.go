package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/apimachinery/pkg/util/wait"
)

var customResourcesSection = section{
	name: "custom-resources",
	method: `One CRD with defaults and CEL rules, and objects of 1 KB as JSON, spread as in the section on requests. A CRD's cost
is the growth, over as many workspaces as the first size, from having served none to having served its objects and
discovery. Then each of those workspaces gets a CRD of its own with 50 rules, which is compiled and used. Each
measurement first waits out the 5 seconds for which the server keeps its latest writes for watches.
` + memoryMethod,
	run: runCustomResources,
}

const (
	distinctRules = 50
	// compiledBudgetMB is the bound on compiled definitions, with room for the heap's slack and for etcd's share.
	compiledBudgetMB = 512
	refusalMillis    = 250
)

func runCustomResources(ctx context.Context, b *bench) error {
	if err := compareCustomObjects(ctx, b); err != nil {
		return err
	}
	// A server of its own keeps the objects above out of the footprint.
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	own := *b
	own.spread = max(b.sizes[0], b.clients)
	workspaces, err := own.arborPlaces(ctx, a)
	if err != nil {
		return err
	}
	if err := reportCRDFootprint(ctx, b, a, workspaces, own.spread); err != nil {
		return err
	}
	return reportRefusals(ctx, b, workspaces[0][0])
}

func compareCustomObjects(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	defer a.Kill()
	k, err := b.startBaseline()
	if err != nil {
		return err
	}
	defer k.kill()
	workspaces, err := b.arborPlaces(ctx, a)
	if err != nil {
		return err
	}
	namespaces, err := b.baselinePlaces(ctx, k)
	if err != nil {
		return err
	}
	crd := newCRD("widgets", "Widget")
	if err := b.eachPlace(ctx, workspaces, func(ctx context.Context, p place) error { return p.createCRD(ctx, crd) }); err != nil {
		return err
	}
	if err := namespaces[0][0].createCRD(ctx, crd); err != nil {
		return err
	}
	err = wait.PollUntilContextTimeout(ctx, 50*time.Millisecond, readyTimeout, true, func(ctx context.Context) (bool, error) {
		return namespaces[0][0].use(ctx, crd) == nil, nil
	})
	if err != nil {
		return fmt.Errorf("wait until the baseline serves %s: %w", crd.Name, err)
	}
	onArbor, err := b.newWidgetLoad(ctx, workspaces, crd)
	if err != nil {
		return err
	}
	onBaseline, err := b.newWidgetLoad(ctx, namespaces, crd)
	if err != nil {
		return err
	}
	if err := b.compareRates(ctx, a, "custom object creates", atLeast(1), onArbor.create, onBaseline.create); err != nil {
		return err
	}
	return b.compareRates(ctx, a, "custom object gets", atLeast(1), onArbor.get, onBaseline.get)
}

func reportCRDFootprint(ctx context.Context, b *bench, a *arbor, workspaces places, size int) error {
	measure := func(work func(context.Context, place) error) (footprint, error) {
		if err := b.eachPlace(ctx, workspaces, work); err != nil {
			return footprint{}, err
		}
		for _, own := range workspaces {
			utilnet.CloseIdleConnectionsFor(own[0].connection.Transport)
		}
		return restingFootprint(ctx, a)
	}
	install := func(ctx context.Context, p place, crd *apiextensionsv1.CustomResourceDefinition) error {
		if err := p.createCRD(ctx, crd); err != nil {
			return err
		}
		return p.use(ctx, crd)
	}

	// What the first CRD and a workspace's first request cost is not the cost of one more.
	if err := install(ctx, workspaces[0][0], newCRD("firsts", "First")); err != nil {
		return err
	}
	before, err := measure(func(ctx context.Context, p place) error {
		configMaps, err := p.configMaps()
		if err == nil {
			_, err = configMaps.Create(ctx, newConfigMap("unsaved"), dryRun)
		}
		return err
	})
	if err != nil {
		return err
	}
	same, err := measure(func(ctx context.Context, p place) error { return install(ctx, p, newCRD("widgets", "Widget")) })
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("memory for the same CRD in each workspace, at %d", size), unit: unitKB,
		arbor: (same.bytes - before.bytes) / float64(size) / kilobyte, target: under(20)})
	b.report(row{name: "goroutines for all of them together", arbor: same.goroutines - before.goroutines, target: atMost(goroutineNoise)})

	distinct, err := measure(func(ctx context.Context, p place) error {
		crd := newCRD("gadgets", "Gadget")
		for i := range distinctRules {
			addField(crd, fmt.Sprintf("field%d", i), ruledString(fmt.Sprintf("!self.startsWith(%q)", p.config.Host)))
		}
		return install(ctx, p, crd)
	})
	if err != nil {
		return err
	}
	b.report(row{name: fmt.Sprintf("memory for %d different CRDs together", size), unit: unitMB,
		arbor: (distinct.bytes - same.bytes) / megabyte, target: under(compiledBudgetMB)})
	return nil
}

func reportRefusals(ctx context.Context, b *bench, p place) error {
	large, ruleful, costly := newCRD("larges", "Large"), newCRD("rulefuls", "Ruleful"), newCRD("costlies", "Costly")
	addField(large, "wordy", schemaProps{Type: "string", Description: strings.Repeat("x", 2<<20)})
	for i := range 2000 {
		addField(ruleful, fmt.Sprintf("field%d", i), ruledString("self != ''"))
	}
	addField(costly, "texts", schemaProps{
		Type: "array", Items: &apiextensionsv1.JSONSchemaPropsOrArray{Schema: &schemaProps{Type: "string"}},
		XValidations: apiextensionsv1.ValidationRules{{Rule: "self.all(a, self.all(b, a.contains(b)))"}},
	})
	refuse := func(crd *apiextensionsv1.CustomResourceDefinition) operation {
		return func(ctx context.Context, _ int) error {
			if err := p.createCRD(ctx, crd); !apierrors.IsInvalid(err) {
				return fmt.Errorf("%s was not refused as invalid: %v", crd.Name, err)
			}
			return nil
		}
	}
	millis, err := b.medianMillis(ctx, refuse(large), refuse(ruleful), refuse(costly))
	if err != nil {
		return err
	}
	for i, what := range []string{"of 2 MiB", "with 2,000 rules", "with a rule that costs too much"} {
		b.report(row{name: "refusal of a CRD " + what, unit: unitMillis, arbor: millis[i], target: under(refusalMillis)})
	}
	return nil
}
