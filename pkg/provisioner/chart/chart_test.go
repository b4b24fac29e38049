package chart

import (
	"encoding/json"
	"math/rand/v2"
	"slices"
	"testing"

	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/engine"
	releaseutil "helm.sh/helm/v4/pkg/release/v1/util"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/pkg/agent"
)

// render returns the manifests, split as Helm splits them, by kind and name.
func render(t *testing.T, values *Values) map[string][]byte {
	t.Helper()
	chart, err := Load()
	must(t, err)
	raw, err := values.ForHelm()
	must(t, err)
	all, err := util.ToRenderValues(chart, raw, common.ReleaseOptions{Name: "id", Namespace: "ns"}, common.DefaultCapabilities)
	must(t, err)
	files, err := engine.Render(chart, all)
	must(t, err)
	_, manifests, err := releaseutil.SortManifests(files, nil, releaseutil.InstallOrder)
	must(t, err)
	objects := map[string][]byte{}
	for _, manifest := range manifests {
		objects[manifest.Head.Kind+"/"+manifest.Head.Metadata.Name] = []byte(manifest.Content)
	}
	return objects
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTextStaysText(t *testing.T) {
	pieces := []string{
		"{{ .Release.Name }}", "\n---\n", "kind: Secret", "<no value>", "\"", "'", `\`, `\u0085`, " #", ": ", "\r", "\t", "  ", "null", "1e3",
		"\x00", "\x1b", "\x7f", "\u0085", "\u009f", "\u00a0", "\u2028", "\ufeff", "\uffff", "李", "😀", "&a *a", "}", "%s",
	}
	random := rand.New(rand.NewPCG(7, 7))
	for range 100 {
		var text string
		for range 1 + random.IntN(6) {
			text += pieces[random.IntN(len(pieces))]
		}
		objects := render(t, &Values{
			Running:     true,
			Annotations: map[string]string{"a": text},
			Pod:         Pod{NodeSelector: map[string]string{text: text}},
			Container:   Container{Image: text, Command: []string{text}, Env: []corev1.EnvVar{{Name: text, Value: text}}},
			Podman:      &Container{Image: text},
			Agent:       Agent{Settings: agent.Settings{InitScripts: []agent.Script{{Script: text}}}},
			Claims:      []Claim{{Name: "id-home", MountPath: text, Size: resource.MustParse("1Gi"), StorageClassName: &text}},
			Files:       []File{{Path: text, Content: text}},
			Network:     Network{Class: "system"},
		})
		if len(objects) != 8 {
			t.Fatalf("with %q there are %d objects, want 8", text, len(objects))
		}
		var pod corev1.Pod
		var files, settingsMap corev1.ConfigMap
		var claim corev1.PersistentVolumeClaim
		var settings agent.Settings
		must(t, yaml.UnmarshalStrict(objects["Pod/id"], &pod))
		must(t, yaml.UnmarshalStrict(objects["ConfigMap/id-files"], &files))
		must(t, yaml.UnmarshalStrict(objects["ConfigMap/id-agent"], &settingsMap))
		must(t, yaml.UnmarshalStrict(objects["PersistentVolumeClaim/id-home"], &claim))
		must(t, json.Unmarshal([]byte(settingsMap.Data["agent.json"]), &settings))
		main := pod.Spec.Containers[0]
		got := []string{
			pod.Annotations["a"], pod.Spec.NodeSelector[text], main.Image, main.Args[0], main.Env[0].Name, main.Env[0].Value,
			main.VolumeMounts[3].MountPath, main.VolumeMounts[4].MountPath, pod.Spec.Containers[1].Image,
			files.Data["file-0"], settings.InitScripts[0].Script, *claim.Spec.StorageClassName,
		}
		if len(slices.Compact(append(got, text))) != 1 {
			t.Fatalf("%q arrived as %q", text, got)
		}
	}
}
