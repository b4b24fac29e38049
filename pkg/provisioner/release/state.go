package release

import (
	"encoding/json"
	"strconv"

	"helm.sh/helm/v4/pkg/release/common"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/naming"
)

// The labels of a revision. Helm puts them on its Secret, so a watch of metadata tells a release's state.
const (
	specLabel    = "arbor.dev/spec-hash"
	valuesLabel  = "arbor.dev/values-hash"
	runningLabel = "arbor.dev/running"
)

// Selector matches the Secrets that hold the revisions of Environments' releases.
const Selector = "owner=helm," + chart.EnvironmentUIDLabel

// State describes a release's latest revision.
type State struct {
	// Exists is false if there is none, or if it is uninstalled or on the way there.
	Exists bool
	// Deployed is false if it failed or was interrupted.
	Deployed bool
	// Running is whether it has a pod.
	Running bool
	// SpecHash is what it was applied for.
	SpecHash string
}

func labelsFor(values *chart.Values, specHash string) (map[string]string, error) {
	data, err := json.Marshal(values)
	return map[string]string{
		chart.EnvironmentUIDLabel: values.EnvironmentUID,
		specLabel:                 specHash,
		valuesLabel:               naming.Digest(string(data)),
		runningLabel:              strconv.FormatBool(values.Running),
	}, err
}

func stateOf(status common.Status, labels map[string]string) State {
	if status == common.StatusUninstalled || status == common.StatusUninstalling {
		return State{}
	}
	return State{Exists: true, Deployed: status == common.StatusDeployed, Running: labels[runningLabel] == "true", SpecHash: labels[specLabel]}
}

// StateFromLabels is the state of the release whose revisions' Secrets have these labels.
func StateFromLabels(revisions []map[string]string) (state State) {
	latest := 0
	for _, labels := range revisions {
		if version, _ := strconv.Atoi(labels["version"]); version > latest {
			latest, state = version, stateOf(common.Status(labels["status"]), labels)
		}
	}
	return state
}
