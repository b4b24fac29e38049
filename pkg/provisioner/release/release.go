// Package release installs, upgrades and removes Environments' releases through Helm's SDK.
//
// Helm's calls take no context. They end when the HTTP client that a Manager is given stops working.
package release

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"helm.sh/helm/v4/pkg/action"
	chartcommon "helm.sh/helm/v4/pkg/chart/common"
	helmchart "helm.sh/helm/v4/pkg/chart/v2"
	"helm.sh/helm/v4/pkg/kube"
	"helm.sh/helm/v4/pkg/release/common"
	helmrelease "helm.sh/helm/v4/pkg/release/v1"
	"helm.sh/helm/v4/pkg/storage"
	"helm.sh/helm/v4/pkg/storage/driver"
	coreclient "k8s.io/client-go/kubernetes/typed/core/v1"

	"arbor.dev/arbor/pkg/agent/rpc"
	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/problem"
)

// FieldManager is the provisioner's name in managedFields, whatever its file is called.
const FieldManager = "arbor-provisioner"

const maxHistory = 5

func init() { kube.ManagedFieldsManager = FieldManager }

// Manager opens the releases of one compute cluster. It is safe for concurrent use.
type Manager struct {
	connection *connection
	secrets    coreclient.SecretsGetter
	chart      *helmchart.Chart
}

// NewManager returns a Manager that sends its requests to host through client.
func NewManager(host string, client *http.Client, secrets coreclient.SecretsGetter) (*Manager, error) {
	loaded, err := chart.Load()
	return &Manager{connection: newConnection(host, client), secrets: secrets, chart: loaded}, err
}

// Release is an Environment's release as it was when opened, which may be none. It is
// good for one change, and only one may be open for an Environment.
type Release struct {
	manager         *Manager
	namespace, name string
	store           *storage.Storage
	// history has the latest revision last.
	history []*helmrelease.Release
}

// ReasonNameTaken is that of the problem with which Open refuses another's release.
const ReasonNameTaken = "ReleaseNameTaken"

// Open reads a release's history.
func (m *Manager) Open(namespace, name, environmentUID string) (*Release, error) {
	r := &Release{manager: m, namespace: namespace, name: name}
	r.store = storage.Init(driver.NewSecrets(m.secrets.Secrets(namespace)))
	history, err := r.store.History(name)
	if err != nil && !errors.Is(err, driver.ErrReleaseNotFound) {
		return nil, err
	}
	for _, stored := range history {
		revision, ok := stored.(*helmrelease.Release)
		if !ok || revision.Labels[chart.EnvironmentUIDLabel] != environmentUID {
			return nil, problem.Refused(ReasonNameTaken,
				"the Helm release %s in namespace %s is not this Environment's; uninstall it, or create the Environment anew", name, namespace)
		}
		r.history = append(r.history, revision)
	}
	slices.SortFunc(r.history, func(a, b *helmrelease.Release) int { return a.Version - b.Version })
	return r, nil
}

func (r *Release) latest() *helmrelease.Release { return r.history[len(r.history)-1] }

// State describes the latest revision.
func (r *Release) State() State {
	if len(r.history) == 0 {
		return State{}
	}
	return stateOf(r.latest().Info.Status, r.latest().Labels)
}

// Values are those of the latest revision of a release that exists.
func (r *Release) Values() (*chart.Values, error) { return chart.FromHelm(r.latest().Config) }

func (r *Release) configuration(credentials *rpc.Credentials) *action.Configuration {
	// What Helm would log, it also returns.
	config := action.NewConfiguration(action.ConfigurationSetLogger(slog.DiscardHandler))
	client := kube.New(r.manager.connection)
	client.Namespace = r.namespace
	config.KubeClient = applier{Interface: client, credentials: credentials}
	config.Releases, config.Capabilities = r.store, chartcommon.DefaultCapabilities
	return config
}

// Apply makes the release what values describe, for the Environment's spec with the given
// hash. If the latest revision has these values, it is resumed and no new one is made.
func (r *Release) Apply(values *chart.Values, specHash string, credentials *rpc.Credentials) error {
	raw, err := values.ForHelm()
	if err != nil {
		return err
	}
	labels, err := labelsFor(values, specHash)
	if err != nil {
		return err
	}
	if !r.State().Exists {
		// An uninstall may have left its history.
		if err := r.purge(); err != nil {
			return err
		}
		install := action.NewInstall(r.configuration(credentials))
		install.Namespace, install.ReleaseName, install.Labels = r.namespace, r.name, labels
		install.DisableHooks, install.DisableOpenAPIValidation = true, true
		_, err := install.Run(r.manager.chart, raw)
		return err
	}
	latest := r.latest()
	if latest.Labels[valuesLabel] == labels[valuesLabel] && latest.Labels[specLabel] == specHash {
		return r.Resume(credentials)
	}
	if latest.Info.Status.IsPending() {
		latest.SetStatus(common.StatusFailed, "Interrupted")
		if err := r.store.Update(latest); err != nil {
			return err
		}
	}
	upgrade := action.NewUpgrade(r.configuration(credentials))
	upgrade.Namespace, upgrade.Labels, upgrade.MaxHistory, upgrade.ResetValues = r.namespace, labels, maxHistory, true
	upgrade.DisableHooks, upgrade.DisableOpenAPIValidation = true, true
	_, err = upgrade.Run(r.name, r.manager.chart, raw)
	return err
}

// Resume applies the latest revision again and marks it deployed. That finishes one that
// failed or was interrupted, and brings back a pod that was deleted.
func (r *Release) Resume(credentials *rpc.Credentials) error {
	client, latest := r.configuration(credentials).KubeClient, r.latest()
	var replaced []*helmrelease.Release
	var before strings.Builder
	for _, revision := range r.history {
		if revision != latest && revision.Info.Status == common.StatusDeployed {
			replaced = append(replaced, revision)
			before.WriteString(revision.Manifest)
		}
	}
	original, err := client.Build(strings.NewReader(before.String()), false)
	if err != nil {
		return err
	}
	target, err := client.Build(strings.NewReader(latest.Manifest), false)
	if err != nil {
		return err
	}
	if _, err := client.Update(original, target); err != nil {
		return err
	}
	for _, revision := range replaced {
		revision.Info.Status = common.StatusSuperseded
		if err := r.store.Update(revision); err != nil {
			return err
		}
	}
	if latest.Info.Status == common.StatusDeployed {
		return nil
	}
	latest.SetStatus(common.StatusDeployed, "Resumed")
	return r.store.Update(latest)
}

// Uninstall removes the release and its history. As for `helm uninstall`, its volumes stay.
func (r *Release) Uninstall() error {
	if len(r.history) == 0 {
		return nil
	}
	uninstall := action.NewUninstall(r.configuration(nil))
	uninstall.DisableHooks, uninstall.DeletionPropagation = true, "background"
	_, err := uninstall.Run(r.name)
	return err
}

func (r *Release) purge() error {
	for _, revision := range r.history {
		if _, err := r.store.Delete(r.name, revision.Version); err != nil && !errors.Is(err, driver.ErrReleaseNotFound) {
			return err
		}
	}
	return nil
}
