package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/test/framework"
)

// This file is the notation of the differential tables. Fields are written as the inside of a YAML flow mapping.

const diffNamespace = "diff"

type diffRequest struct {
	framework.Request
	user framework.User
	// object is the path that is read back afterwards.
	object string
	// ignored are dotted paths that are left out of the comparison.
	ignored []string
	// settled repeats the request until the answer has this text.
	settled string
	// intended turns kube-apiserver's answer into Arbor's, for a difference that docs/compatibility.md lists.
	intended func(*diffAnswer)
}

func (r diffRequest) as(user framework.User) diffRequest {
	r.user = user
	return r
}

func (r diffRequest) query(query string) diffRequest {
	separator := "?"
	if strings.Contains(r.Path, "?") {
		separator = "&"
	}
	r.Path += separator + query
	return r
}

func (r diffRequest) header(name, value string) diffRequest {
	if r.Header = r.Header.Clone(); r.Header == nil {
		r.Header = http.Header{}
	}
	r.Header.Set(name, value)
	return r
}

func (r diffRequest) body(raw string) diffRequest {
	r.Body = raw
	return r
}

func (r diffRequest) table() diffRequest {
	return r.header("Accept", "application/json;as=Table;v=v1;g=meta.k8s.io").query("includeObject=None")
}

func (r diffRequest) ignoring(paths ...string) diffRequest {
	r.ignored = paths
	return r
}

func (r diffRequest) until(text string) diffRequest {
	r.settled = text
	return r
}

// unread skips reading back, for an object that a controller of Arbor's goes on to change.
func (r diffRequest) unread() diffRequest {
	r.object = ""
	return r
}

func (r diffRequest) but(intended func(*diffAnswer)) diffRequest {
	r.intended = intended
	return r
}

func diffWarned(answer *diffAnswer) { answer.Warnings++ }

func diffSet(value string, path ...string) func(*diffAnswer) {
	return func(answer *diffAnswer) {
		if err := unstructured.SetNestedField(answer.Body, value, path...); err != nil {
			panic(err)
		}
	}
}

func diffRefused(cause string) func(*diffAnswer) {
	return func(answer *diffAnswer) {
		*answer = diffAnswer{Code: http.StatusUnprocessableEntity, Reason: "Invalid", Causes: []string{cause}}
	}
}

type diffKind struct {
	apiVersion, kind, resource string
	// namespace is empty for a cluster-scoped kind.
	namespace string
}

func (k diffKind) in(namespace string) diffKind {
	k.namespace = namespace
	return k
}

func (k diffKind) path() string {
	path := "/api/" + k.apiVersion
	if strings.Contains(k.apiVersion, "/") {
		path = "/apis/" + k.apiVersion
	}
	if k.namespace != "" {
		path += "/namespaces/" + k.namespace
	}
	return path + "/" + k.resource
}

// diffJSON panics on a mistake in a table.
func diffJSON(flow string) string {
	data, err := yaml.YAMLToJSON([]byte(flow))
	if err != nil {
		panic(fmt.Sprintf("%s: %v", flow, err))
	}
	return string(data)
}

// manifest adds the kind and the name to the fields, where they do not say otherwise.
func (k diffKind) manifest(name, fields string) string {
	obj := unstructured.Unstructured{Object: map[string]any{"apiVersion": k.apiVersion, "kind": k.kind}}
	if err := json.Unmarshal([]byte(diffJSON("{"+fields+"}")), &obj.Object); err != nil {
		panic(err)
	}
	if name, _, _ = strings.Cut(name, "/"); obj.GetName() == "" {
		obj.SetName(name)
	}
	data, err := json.Marshal(obj.Object)
	if err != nil {
		panic(err)
	}
	return string(data)
}

// request is about the collection if the name is empty. A name may be followed by a slash and a subresource.
func (k diffKind) request(method, name, body string) diffRequest {
	r := diffRequest{Request: framework.Request{Method: method, Path: k.path(), Body: body}, user: framework.Admin}
	if name != "" {
		r.Path += "/" + name
		object, _, _ := strings.Cut(name, "/")
		r.object = k.path() + "/" + object
	}
	return r
}

func (k diffKind) create(name, fields string) diffRequest {
	r := k.request(http.MethodPost, "", k.manifest(name, fields))
	if name != "" {
		r.object = k.path() + "/" + name
	}
	return r
}

func (k diffKind) get(name string) diffRequest   { return k.request(http.MethodGet, name, "") }
func (k diffKind) list(query string) diffRequest { return k.get("").query(query) }

func (k diffKind) put(name, fields string) diffRequest {
	return k.request(http.MethodPut, name, k.manifest(name, fields))
}

func (k diffKind) patch(name string, kind types.PatchType, flow string) diffRequest {
	return k.request(http.MethodPatch, name, diffJSON(flow)).header("Content-Type", string(kind))
}

func (k diffKind) merge(name, fields string) diffRequest {
	return k.patch(name, types.MergePatchType, "{"+fields+"}")
}

func (k diffKind) apply(name, manager, fields string) diffRequest {
	return k.patch(name, types.ApplyPatchType, k.manifest(name, fields)).query("fieldManager=" + manager)
}

// delete takes the fields of DeleteOptions.
func (k diffKind) delete(name, options string) diffRequest {
	return k.request(http.MethodDelete, name, diffJSON("{"+options+"}"))
}
