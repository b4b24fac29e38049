package placement

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/provisioner/naming"
)

// minLength leaves a mended name something besides its suffix.
const minLength = 16

// Options say how namespaces are named, found and made.
type Options struct {
	Template         string
	MaxLength        int
	Labels           map[string]string
	Annotations      map[string]string
	Create           bool
	Label            bool
	AllowUserDefined bool
}

// AddFlags sets the defaults, and binds the options to flags.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Template, "namespace-template", "<username>-env",
		"The name of an Environment's namespace. It may hold <username>, <userid> and <workspaceID>, the canonical ID.")
	flags.IntVar(&o.MaxLength, "namespace-max-length", validation.DNS1123LabelMaxLength, "A longer namespace name is cut and given a suffix.")
	flags.StringToStringVar(&o.Labels, "namespace-labels",
		map[string]string{"app.kubernetes.io/part-of": "arbor", "app.kubernetes.io/component": "workspaces-namespace"},
		"The labels of a pre-created namespace.")
	flags.StringToStringVar(&o.Annotations, "namespace-annotations", map[string]string{"arbor.dev/username": "<username>"},
		"The annotations that say whose a pre-created namespace is. One must hold <username> or <userid>.")
	flags.BoolVar(&o.Create, "create-namespaces", true, "Create a namespace that is missing.")
	flags.BoolVar(&o.Label, "label-namespaces", true, "Add --namespace-labels to the namespace at each start of an Environment.")
	flags.BoolVar(&o.AllowUserDefined, "allow-user-defined-namespaces", false, "Honour an Environment's spec.targetNamespace.")
}

// Validate names the first flag that is wrong.
func (o *Options) Validate() error {
	if o.Template == "" {
		return errors.New("--namespace-template is empty; give a name, such as <username>-env")
	}
	if err := naming.Template(o.Template).Validate(); err != nil {
		return fmt.Errorf("--namespace-template: %w", err)
	}
	if o.MaxLength < minLength || o.MaxLength > validation.DNS1123LabelMaxLength {
		return fmt.Errorf("--namespace-max-length is %d; it must be from %d to %d", o.MaxLength, minLength, validation.DNS1123LabelMaxLength)
	}
	if errs := metavalidation.ValidateLabels(o.Labels, field.NewPath("--namespace-labels")); len(errs) > 0 {
		return errs[0]
	}
	perUser := false
	for key, value := range o.Annotations {
		template := naming.Template(value)
		if problems := validation.IsQualifiedName(key); len(problems) > 0 {
			return fmt.Errorf("--namespace-annotations: key %q: %s", key, strings.Join(problems, "; "))
		}
		if err := template.Validate(); err != nil {
			return fmt.Errorf("--namespace-annotations: %w", err)
		}
		if template.PerEnvironment() {
			return errors.New("--namespace-annotations cannot hold <workspaceID>, which is not known before an Environment exists")
		}
		perUser = perUser || template.PerUser()
	}
	if !perUser {
		return errors.New("--namespace-annotations must hold <username> or <userid>, or one pre-created namespace would be everyone's")
	}
	return nil
}
