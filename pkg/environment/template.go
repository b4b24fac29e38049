// Package environment holds the rules of Environments and their templates:
// which template applies, what it fills in, and what it bounds. It does no I/O.
package environment

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	"k8s.io/apimachinery/pkg/util/validation/field"

	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var (
	specPath   = field.NewPath("spec")
	refPath    = specPath.Child("templateRef")
	labelsPath = field.NewPath("metadata", "labels")
)

// Template is a stored template at its place in the tree. It is never modified.
type Template struct {
	*api.EnvironmentTemplate
	// Path is the canonical path of its workspace.
	Path string

	patterns map[string]func() (*regexp.Regexp, error)
}

// NewTemplate prepares a valid template. Its regular expressions are compiled on first use.
func NewTemplate(path string, obj *api.EnvironmentTemplate) *Template {
	t := &Template{EnvironmentTemplate: obj, Path: path, patterns: map[string]func() (*regexp.Regexp, error){}}
	for _, rule := range slices.Concat(envRules(&obj.Spec), labelRules(&obj.Spec)) {
		if rule.regex != "" {
			t.patterns[rule.regex] = sync.OnceValues(func() (*regexp.Regexp, error) { return regexp.Compile(rule.regex) })
		}
	}
	return t
}

// PatternBytes estimates the memory of the compiled regular expressions.
func (t *Template) PatternBytes() (bytes int) {
	const perPattern, perStep = 2 << 10, 128
	for pattern := range t.patterns {
		steps, _ := patternSteps(pattern)
		bytes += perPattern + perStep*steps
	}
	return bytes
}

// Ref is the reference that selects this template and no other.
func (t *Template) Ref() api.TemplateReference {
	return api.TemplateReference{Path: t.Path, Namespace: t.Namespace, Name: t.Name}
}

// String names the template in messages.
func (t *Template) String() string {
	return fmt.Sprintf("template %s/%s in %s", t.Namespace, t.Name, t.Path)
}

// Chain is the templates within reach of one namespace, nearest first.
type Chain []*Template

// Get returns the template with exactly this reference, or nil.
func (c Chain) Get(ref api.TemplateReference) *Template {
	if i := slices.IndexFunc(c, func(t *Template) bool { return t.Ref() == ref }); i >= 0 {
		return c[i]
	}
	return nil
}

// Default returns the template for an Environment that names none, or nil.
func (c Chain) Default() (*Template, *field.Error) {
	var nearest *Template
	var names []string
	for _, t := range c {
		if t.Labels[api.DefaultTemplateLabel] != "true" || t.DeletionTimestamp != nil {
			continue
		}
		if nearest == nil {
			nearest = t
		}
		if t.Path == nearest.Path && t.Namespace == nearest.Namespace {
			names = append(names, t.Name)
		}
	}
	if len(names) > 1 {
		return nil, field.Required(refPath, fmt.Sprintf("namespace %s in %s has more than one default template: %s; name one, or have the label %s removed from the others",
			nearest.Namespace, nearest.Path, strings.Join(names, ", "), api.DefaultTemplateLabel))
	}
	return nearest, nil
}

// find returns the nearest template that fits a reference and takes new Environments.
func (c Chain) find(ref api.TemplateReference) (*Template, *field.Error) {
	if ref.Name == "" {
		return nil, field.Required(refPath.Child("name"), "`kubectl ws templates` lists the templates")
	}
	problem := "there is no such template in the Environment's namespace, nor in the shared namespace of this workspace or an ancestor"
	if ref.Path != "" || ref.Namespace != "" {
		problem = fmt.Sprintf("no such template is within reach with path %q and namespace %q; only the Environment's namespace, and the shared namespace of this workspace and its ancestors, are",
			clip(ref.Path), clip(ref.Namespace))
	}
	for _, t := range c {
		if !fits(ref, t.Ref()) {
			continue
		}
		if t.DeletionTimestamp == nil {
			return t, nil
		}
		problem = t.String() + " is being deleted, and takes no new Environments"
	}
	return nil, field.Invalid(refPath.Child("name"), clip(ref.Name), problem+"; `kubectl ws templates` lists the choices")
}

func fits(ref, full api.TemplateReference) bool {
	return ref.Name == full.Name && (ref.Path == "" || ref.Path == full.Path) && (ref.Namespace == "" || ref.Namespace == full.Namespace)
}

// choose returns an Environment's template, which may be nil. was is the reference before an update.
func (c Chain) choose(ref, was *api.TemplateReference) (*Template, *field.Error) {
	switch {
	case ref == nil:
		return c.Default()
	case was == nil:
		return c.find(*ref)
	case *ref == *was:
		if t := c.Get(*ref); t != nil {
			return t, nil
		}
		return nil, field.Invalid(refPath.Child("name"), ref.Name, fmt.Sprintf(
			"template %s/%s in %s is gone; name another, which `kubectl ws templates` lists, or stop or delete the Environment", ref.Namespace, ref.Name, ref.Path))
	}
	t, err := c.find(*ref)
	// A patch of the name alone leaves the place that the server wrote for the previous template.
	if err != nil && ref.Path == was.Path && ref.Namespace == was.Namespace {
		return c.find(api.TemplateReference{Name: ref.Name})
	}
	return t, err
}

// maxBinding bounds the work of one write, since anyone can add enforced templates at home.
const maxBinding = 32

// binding returns the templates whose bounds hold beside those of own, and own itself if there is one.
func (c Chain) binding(own *Template) (templates []*Template, err *field.Error) {
	for _, t := range c {
		if t == own || t.Spec.Enforced {
			templates = append(templates, t)
		}
	}
	if len(templates) > maxBinding {
		return nil, field.Forbidden(specPath, fmt.Sprintf(
			"%d templates apply here, and %d may at most; have some of the enforced ones, which `kubectl ws templates` lists, merged", len(templates), maxBinding))
	}
	return templates, nil
}

// clip keeps a message short whatever a client has sent.
func clip(text string) string {
	const most = 256
	if len(text) <= most {
		return text
	}
	return strings.ToValidUTF8(text[:most], "") + "…"
}
