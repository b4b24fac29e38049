package main

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	environments "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/test/framework/launch"
)

var environmentsSection = section{
	name: "environments",
	method: `One client, an ordinary user, creates in turns a ConfigMap of 1 KB and an Environment, five levels below root. Root
holds the default template, with every kind of bound, and each level between holds an enforced one. Times are medians.`,
	run: runEnvironments,
}

const (
	environmentDepth = 5

	defaultTemplate = `
metadata: {name: standard, labels: {environments.arbor.dev/default-template: "true"}}
spec:
  defaultImage: ubuntu:24.04
  defaultResources: {requests: {cpu: 500m, memory: 1Gi}, limits: {cpu: 2, memory: 4Gi}}
  resourceBounds:
    resources: {cpu: {min: 500m, max: 8}, memory: {min: 1Gi, max: 32Gi}, nvidia.com/gpu: {min: 0, max: 4}}
  primaryStorage: {defaultSize: 10Gi, minSize: 5Gi, maxSize: 100Gi}
  defaultIdleShutdown: {idleTimeoutInMinutes: 60}
  idleShutdownOverrides: {minIdleTimeoutInMinutes: 15, maxIdleTimeoutInMinutes: 480}
  envRequirements: [{name: TEAM_ID, required: true, regex: "^team-[a-z0-9]+$"}]
  labelRequirements: [{key: cost-center, required: true}]`
	enforcedTemplate = `
metadata: {name: ceiling}
spec: {enforced: true, resourceBounds: {resources: {cpu: {max: 16}, memory: {max: 64Gi}}}}`
)

func runEnvironments(ctx context.Context, b *bench) error {
	a, err := b.startArbor()
	if err != nil {
		return err
	}
	defer a.Kill()
	path, err := newTemplatedBranch(ctx, a)
	if err != nil {
		return err
	}
	if err := admitTenants(ctx, a, path); err != nil {
		return err
	}
	p, err := openParent(ctx, a, path, tenant(0))
	if err != nil {
		return err
	}
	defer p.close()
	if path, err = p.createChild(ctx, 0, "leaf"); err != nil {
		return err
	}
	leaf := p.placeIn(0, path)
	configMaps, err := leaf.configMaps()
	if err != nil {
		return err
	}
	c, err := client.New(leaf.config)
	if err != nil {
		return err
	}
	envs, count := c.Cluster(logicalcluster.NewPath(path)).Environments(leaf.namespace), 0
	millis, err := b.medianMillis(ctx, func(ctx context.Context, _ int) error {
		count++
		_, err := configMaps.Create(ctx, newConfigMap(fmt.Sprintf("c%d", count)), metav1.CreateOptions{})
		return err
	}, func(ctx context.Context, _ int) error {
		env, err := envs.Create(ctx, &environments.Environment{
			ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprintf("e%d", count), Labels: map[string]string{"cost-center": "1"}},
			Spec:       environments.EnvironmentSpec{Env: []environments.EnvVar{{Name: "TEAM_ID", Value: "team-a"}}},
		}, metav1.CreateOptions{})
		if err == nil && (env.Spec.TemplateRef == nil || env.Spec.TemplateRef.Path != "root") {
			err = fmt.Errorf("environment %s did not get root's template", env.Name)
		}
		return err
	})
	if err != nil {
		return err
	}
	b.report(row{name: "ConfigMap create, five levels deep", unit: unitMillis, arbor: millis[0]})
	b.report(row{name: "Environment create there, against the ConfigMap", unit: unitMillis, arbor: millis[1], baseline: millis[0], target: atMost(2)})
	return nil
}

// newTemplatedBranch returns the last of a line of workspaces from root down, each with a template.
func newTemplatedBranch(ctx context.Context, a *arbor) (path string, err error) {
	path = "root"
	if err := shareTemplate(ctx, a, path, defaultTemplate); err != nil {
		return "", err
	}
	for range environmentDepth - 1 {
		p, err := openParent(ctx, a, path, launch.Admin)
		if err != nil {
			return "", err
		}
		path, err = p.createChild(ctx, 0, "level")
		if p.close(); err != nil {
			return "", err
		}
		if err := shareTemplate(ctx, a, path, enforcedTemplate); err != nil {
			return "", err
		}
	}
	return path, nil
}

func shareTemplate(ctx context.Context, a *arbor, path, manifest string) error {
	template := &environments.EnvironmentTemplate{}
	if err := yaml.UnmarshalStrict([]byte(manifest), template); err != nil {
		return err
	}
	config := a.Config(launch.Admin, path)
	connection, err := connect(config)
	if err != nil {
		return err
	}
	shared, err := place{config: config, connection: connection}.newNamespace(ctx, environments.DefaultSharedNamespace)
	if err != nil {
		return err
	}
	c, err := client.New(config)
	if err != nil {
		return err
	}
	_, err = c.Cluster(logicalcluster.NewPath(path)).EnvironmentTemplates(shared.namespace).Create(ctx, template, metav1.CreateOptions{})
	return err
}
