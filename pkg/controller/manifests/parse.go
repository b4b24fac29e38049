package manifests

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	yamlv3 "go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/util/validation"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/pkg/yamlsize"
)

// maxObjects bounds the time that one workspace keeps a worker.
const maxObjects = 500

// maxAliased bounds the bytes that all the YAML aliases in a ConfigMap stand for.
const maxAliased = 3 << 20

// earlyKinds go first, in this order, since other objects may need them.
var earlyKinds = []schema.GroupKind{
	{Kind: "Namespace"},
	{Group: "apiextensions.k8s.io", Kind: "CustomResourceDefinition"},
	{Group: rbacv1.GroupName, Kind: "ClusterRole"},
	{Group: rbacv1.GroupName, Kind: "Role"},
}

// manifest is an object, and where it was written.
type manifest struct {
	*unstructured.Unstructured
	origin string
}

func (m manifest) String() string {
	return fmt.Sprintf("%s (%s %q)", m.origin, m.GetKind(), m.GetName())
}

func (m manifest) rank() int {
	if i := slices.Index(earlyKinds, m.GroupVersionKind().GroupKind()); i >= 0 {
		return i
	}
	return len(earlyKinds)
}

// parse returns a ConfigMap's objects in the order in which to apply them: the
// early kinds, then by key, then as written.
func parse(source *corev1.ConfigMap) ([]manifest, error) {
	// kubectl puts a file that is not UTF-8 into binaryData.
	files := map[string][]byte{}
	maps.Copy(files, source.BinaryData)
	for key, text := range source.Data {
		files[key] = []byte(text)
	}
	p := parser{origins: map[objectID]string{}}
	for _, key := range slices.Sorted(maps.Keys(files)) {
		if err := p.file(fmt.Sprintf("key %q", key), files[key]); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(p.manifests, func(a, b manifest) int { return a.rank() - b.rank() })
	return p.manifests, nil
}

type objectID struct {
	schema.GroupKind
	namespace, name string
}

type parser struct {
	manifests []manifest
	origins   map[objectID]string
	aliased   int
}

func (p *parser) file(origin string, data []byte) error {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil || !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return fmt.Errorf("%s is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8", origin)
	}
	// The reader splits at line feeds only, and would take a file without any for its first document.
	data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	documents := utilyaml.NewYAMLReader(bufio.NewReader(bytes.NewReader(data)))
	for n := 1; ; n++ {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		var content any
		if err == nil {
			content, err = p.decode(document)
		}
		at := fmt.Sprintf("%s, document %d", origin, n)
		if err != nil {
			return fmt.Errorf("%s: %w", at, err)
		}
		if err := p.object(at, content); err != nil {
			return err
		}
	}
}

func (p *parser) decode(document []byte) (content any, err error) {
	aliased, err := yamlsize.Aliased(document)
	if err != nil {
		return nil, err
	}
	if p.aliased += aliased; p.aliased > maxAliased {
		return nil, fmt.Errorf("the aliases in a ConfigMap can stand for at most %d MiB; use fewer", maxAliased>>20)
	}
	data, err := yaml.YAMLToJSONStrict(document)
	if err != nil {
		return nil, err
	}
	// The conversion stops at the end of the first value, as where JSON objects follow one another.
	stream := yamlv3.NewDecoder(bytes.NewReader(document))
	if stream.Decode(&yamlv3.Node{}) == nil && !errors.Is(stream.Decode(&yamlv3.Node{}), io.EOF) {
		return nil, errors.New("something follows the object; put a line of --- between objects")
	}
	err = json.Unmarshal(data, &content)
	return content, err
}

func (p *parser) object(origin string, content any) error {
	fields, isObject := content.(map[string]any)
	if content == nil {
		return nil
	} else if !isObject {
		return fmt.Errorf("%s is not a Kubernetes object; every key must hold manifests", origin)
	}
	m := manifest{Unstructured: &unstructured.Unstructured{Object: fields}, origin: origin}
	if items, ok := fields["items"].([]any); ok && strings.HasSuffix(m.GetKind(), "List") && m.GetName() == "" {
		for i, item := range items {
			if err := p.object(fmt.Sprintf("%s, item %d", origin, i+1), item); err != nil {
				return err
			}
		}
		return nil
	}
	if err := m.validate(); err != nil {
		return fmt.Errorf("%s: %w", origin, err)
	}
	id := objectID{m.GroupVersionKind().GroupKind(), cmp.Or(m.GetNamespace(), metav1.NamespaceDefault), m.GetName()}
	if first, twice := p.origins[id]; twice {
		return fmt.Errorf("%s is also in %s; keep one", m, first)
	}
	if len(p.manifests) == maxObjects {
		return fmt.Errorf("%s: a ConfigMap can hold at most %d objects; put the rest into a type that this one extends", origin, maxObjects)
	}
	p.origins[id], p.manifests = origin, append(p.manifests, m)
	return nil
}

// validate checks what goes into a URL. The server checks the rest.
func (m manifest) validate() error {
	version, err := schema.ParseGroupVersion(m.GetAPIVersion())
	_, _, namespaceErr := unstructured.NestedString(m.Object, "metadata", "namespace")
	switch {
	case err != nil, len(validation.IsDNS1123Label(version.Version)) > 0, version.Group != "" && len(validation.IsDNS1123Subdomain(version.Group)) > 0:
		return fmt.Errorf("apiVersion must be like v1 or example.com/v1, not %q", m.GetAPIVersion())
	case m.GetKind() == "":
		return errors.New("kind is missing")
	case m.GetName() == "":
		return errors.New("metadata.name is missing or is not a string; generateName cannot be used, since manifests may be applied twice")
	case namespaceErr != nil:
		return errors.New("metadata.namespace is not a string; put it in quotes")
	}
	return nil
}
