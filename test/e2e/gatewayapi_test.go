package e2e

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/rest"
	gatewayv1 "sigs.k8s.io/gateway-api/apis/v1"

	"arbor.dev/arbor/test/framework"
)

// gatewayObject is an object and the file that it is from.
type gatewayObject struct {
	*unstructured.Unstructured
	file string
}

// gatewayObjects reads the objects of one API group below a directory of Gateway API's Go module.
func gatewayObjects(t *testing.T, dir, group string) (objects []gatewayObject) {
	t.Helper()
	module, err := exec.CommandContext(t.Context(), "go", "list", "-m", "-f", "{{.Dir}}", "sigs.k8s.io/gateway-api").Output()
	framework.NoError(t, err, "find Gateway API's module")
	files := os.DirFS(filepath.Join(strings.TrimSpace(string(module)), dir))
	err = fs.WalkDir(files, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".yaml" {
			return err
		}
		content, err := fs.ReadFile(files, path)
		for decoder := yaml.NewYAMLToJSONDecoder(strings.NewReader(string(content))); err == nil; {
			obj := &unstructured.Unstructured{}
			if err = decoder.Decode(&obj.Object); err == nil && obj.GroupVersionKind().Group == group {
				objects = append(objects, gatewayObject{obj, path})
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return fmt.Errorf("%s: %w", path, err)
	})
	framework.NoError(t, err, "read %s", dir)
	if len(objects) == 0 {
		t.Fatalf("%s has no objects of %s", dir, group)
	}
	return objects
}

func gatewayRequest(t *testing.T, path string, obj *unstructured.Unstructured) framework.Request {
	t.Helper()
	body, err := obj.MarshalJSON()
	framework.NoError(t, err, "encode %s", obj.GetName())
	return framework.Request{Method: http.MethodPost, Path: path, Body: string(body)}
}

// gatewayVerdict is the object as it would be stored, or the causes of its refusal.
type gatewayVerdict struct {
	Code   int
	Object any
	Causes []string
}

func gatewayVerdictOf(t *testing.T, config *rest.Config, req framework.Request) gatewayVerdict {
	t.Helper()
	resp := framework.Do(t, config, req)
	verdict := gatewayVerdict{Code: resp.Code}
	if resp.Code == http.StatusCreated {
		resp.Decode(t, &verdict.Object)
		crdComparable(verdict.Object)
		return verdict
	}
	status := metav1.Status{Details: &metav1.StatusDetails{}}
	resp.Decode(t, &status)
	for _, cause := range status.Details.Causes {
		verdict.Causes = append(verdict.Causes, fmt.Sprint(cause))
	}
	slices.Sort(verdict.Causes)
	return verdict
}

// gatewayDamage changes one value somewhere below node, or drops it.
func gatewayDamage(random *rand.Rand, node any) any {
	const stopOneIn = 5
	switch typed := node.(type) {
	case map[string]any:
		if keys := slices.Sorted(maps.Keys(typed)); len(keys) > 0 {
			if key := keys[random.IntN(len(keys))]; random.IntN(stopOneIn) == 0 {
				delete(typed, key)
			} else {
				typed[key] = gatewayDamage(random, typed[key])
			}
		}
		return typed
	case []any:
		if len(typed) == 0 {
			return typed
		}
		i := random.IntN(len(typed))
		if random.IntN(stopOneIn) == 0 {
			return append(typed, typed[i])
		}
		typed[i] = gatewayDamage(random, typed[i])
		return typed
	}
	values := []any{"", "other", "//..", "HTTPS", float64(-1), float64(443), nil}
	return values[random.IntN(len(values))]
}

func TestGatewayAPIAgreesWithKubeAPIServer(t *testing.T) {
	t.Parallel()
	arbor, kube := framework.NewWorkspace(t).Config(framework.Admin), framework.StartKubeAPIServer(t).Config(framework.Admin)
	collections := map[string]string{}
	for _, crd := range gatewayObjects(t, "config/crd/standard", "apiextensions.k8s.io") {
		for _, config := range []*rest.Config{arbor, kube} {
			framework.Do(t, config, gatewayRequest(t, "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", crd.Unstructured)).WantCode(t, http.StatusCreated)
		}
		spec := crd.Object["spec"].(map[string]any)
		names := spec["names"].(map[string]any)
		collection := names["plural"].(string)
		crdAwaitDiscovered(t, kube, gatewayv1.GroupName+"/v1", collection)
		if spec["scope"] == "Namespaced" {
			collection = "namespaces/default/" + collection
		}
		collections[names["kind"].(string)] = collection
	}
	compare := func(what string, obj *unstructured.Unstructured) (code int) {
		t.Helper()
		obj.SetNamespace("")
		req := gatewayRequest(t, "/apis/"+obj.GetAPIVersion()+"/"+collections[obj.GetKind()]+"?dryRun=All", obj)
		got := gatewayVerdictOf(t, arbor, req)
		framework.WantEqual(t, "the verdict on "+what+": "+req.Body, got, gatewayVerdictOf(t, kube, req))
		return got.Code
	}

	valid := gatewayObjects(t, "examples/standard", gatewayv1.GroupName)
	for _, example := range valid {
		framework.WantEqual(t, "the answer to "+example.file, compare(example.file, example.Unstructured), http.StatusCreated)
	}
	invalid := gatewayObjects(t, "hack/invalid-examples/standard", gatewayv1.GroupName)
	for _, example := range invalid {
		framework.WantEqual(t, "the answer to "+example.file, compare(example.file, example.Unstructured), http.StatusUnprocessableEntity)
	}

	random, codes := rand.New(rand.NewPCG(1, 2)), map[int]int{}
	for _, example := range slices.Repeat(valid, 3) {
		damaged := example.DeepCopy()
		damaged.Object["spec"] = gatewayDamage(random, damaged.Object["spec"])
		codes[compare("a variation of "+example.file, damaged)]++
	}
	t.Logf("%d valid and %d invalid examples; variations by answer: %v", len(valid), len(invalid), codes)
	if codes[http.StatusCreated] == 0 || codes[http.StatusUnprocessableEntity] == 0 {
		t.Errorf("the variations do not reach both verdicts: %v", codes)
	}
}
