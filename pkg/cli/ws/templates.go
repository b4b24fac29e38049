package ws

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	environments "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

type templatesOptions struct {
	flags     *kubeconfig.Flags
	namespace string
	output    string
	timeout   time.Duration
}

func newTemplatesCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &templatesOptions{flags: flags}
	cmd := &cobra.Command{
		Use:               "templates [WORKSPACE]",
		Short:             "Show the templates that your Environments can use or are held to, and what each allows",
		Args:              arguments(0, 1),
		ValidArgsFunction: completeWorkspaces(flags),
		RunE:              o.run,
	}
	cmd.Flags().StringVarP(&o.namespace, "namespace", "n", "", "namespace of the Environments; the default is the context's")
	cmd.Flags().StringVarP(&o.output, "output", "o", "text", "text or json")
	addTimeoutFlag(cmd, &o.timeout, "your home to be made")
	completeFlag(cmd, "namespace", cobra.NoFileCompletions)
	completeFlag(cmd, "output", cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func (o *templatesOptions) run(cmd *cobra.Command, args []string) error {
	if o.output != "text" && o.output != "json" {
		return fmt.Errorf("--output %q is not known; use text or json", o.output)
	}
	s, err := connect(cmd, o.flags)
	if err != nil {
		return err
	}
	path, err := s.resolve(cmd.Context(), append(args, ".")[0], o.timeout)
	if err != nil {
		return err
	}
	place, err := s.place.At(path)
	if err != nil {
		return err
	}
	namespace := cmp.Or(o.namespace, place.Namespace(), metav1.NamespaceDefault)
	templates, err := s.client.Cluster(path).ApplicableTemplates(cmd.Context(), namespace)
	switch {
	case err != nil:
		return err
	case o.output == "json":
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(append([]environments.ApplicableTemplate{}, templates...))
	case len(templates) == 0:
		return terminal.Linef(cmd.ErrOrStderr(), "No template applies to the namespace %s in %s.", namespace, path)
	}
	return printTemplates(cmd.OutOrStdout(), templates)
}

func printTemplates(out io.Writer, templates []environments.ApplicableTemplate) error {
	var lines []string
	for _, t := range templates {
		lines = append(lines, "", fmt.Sprintf("%s (%s)", t.Ref.Name, phrases(t.Ref.Path, "namespace "+t.Ref.Namespace,
			when(t.Default, "default"), when(t.Spec.Enforced, "enforced"), when(t.Deleting, "being deleted"))))
		for _, row := range templateRows(&t.Spec) {
			if row.text != "" {
				lines = append(lines, fmt.Sprintf("  %-18s %s", row.subject, row.text))
			}
		}
	}
	for _, line := range lines[1:] {
		if err := terminal.Linef(out, "%s", line); err != nil {
			return err
		}
	}
	return nil
}

type templateRow struct{ subject, text string }

func templateRows(spec *environments.EnvironmentTemplateSpec) []templateRow {
	rows := []templateRow{{"images", describeImages(spec)}}

	bounds, requests, limits := spec.ResourceBounds.Resources, spec.DefaultResources.Requests, spec.DefaultResources.Limits
	names := slices.AppendSeq(slices.AppendSeq(slices.Collect(maps.Keys(bounds)), maps.Keys(requests)), maps.Keys(limits))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		rows = append(rows, templateRow{string(name), phrases(describeRange(bounds[name].Min, bounds[name].Max),
			prefixed("default request ", requests[name].Text), prefixed("default limit ", limits[name].Text))})
	}

	storage := spec.PrimaryStorage
	rows = append(rows,
		templateRow{"storage", phrases(describeRange(storage.MinSize, storage.MaxSize), prefixed("default ", shown(storage.DefaultSize)),
			prefixed("at ", storage.DefaultMountPath), prefixed("class ", storage.DefaultStorageClassName))},
		templateRow{"idle shutdown", describeIdleShutdown(spec.DefaultIdleShutdown, spec.IdleShutdownOverrides)})

	for _, r := range spec.EnvRequirements {
		rows = append(rows, templateRow{"env " + r.Name, phrases(when(r.Required, "required"), prefixed("must match ", r.Regex))})
	}
	for _, r := range spec.LabelRequirements {
		rows = append(rows, templateRow{"label " + r.Key, phrases(when(r.Required, "required"), prefixed("must match ", r.Regex))})
	}
	for _, v := range spec.BaseEnv {
		text := fmt.Sprintf("default %q", v.Value)
		if v.ValueFrom != nil && v.ValueFrom.FieldRef != nil {
			text = "default from the pod's " + v.ValueFrom.FieldRef.FieldPath
		}
		rows = append(rows, templateRow{"env " + v.Name, text})
	}
	for _, key := range slices.Sorted(maps.Keys(spec.BaseLabels)) {
		rows = append(rows, templateRow{"label " + key, fmt.Sprintf("default %q", spec.BaseLabels[key])})
	}
	return rows
}

func describeImages(spec *environments.EnvironmentTemplateSpec) string {
	switch {
	case spec.AllowCustomImages:
		return phrases("any", prefixed("default ", spec.DefaultImage))
	case len(spec.AllowedImages) > 0:
		return strings.Join(spec.AllowedImages, ", ") + prefixed("; default ", spec.DefaultImage)
	case spec.DefaultImage != "":
		return spec.DefaultImage + " only"
	case spec.Enforced:
		return "any"
	}
	return "none"
}

func describeIdleShutdown(standard *environments.IdleShutdown, overrides environments.IdleShutdownOverrides) string {
	span := describeRange(overrides.MinIdleTimeoutInMinutes, overrides.MaxIdleTimeoutInMinutes)
	if span != "" {
		span += " minutes"
	}
	fixed := overrides.Allow != nil && !*overrides.Allow
	switch {
	case !standard.IsEnabled() && fixed:
		return "always off"
	case !standard.IsEnabled():
		return prefixed("off by default, ", span)
	case fixed && span == "":
		return "always after " + shown(standard.IdleTimeoutInMinutes) + " minutes"
	}
	return phrases(span, "default "+shown(standard.IdleTimeoutInMinutes)+" minutes", when(fixed, "cannot be turned off"))
}

func describeRange[T any](least, most *T) string {
	if least != nil && most != nil {
		return shown(least) + " to " + shown(most)
	}
	return prefixed("at least ", shown(least)) + prefixed("at most ", shown(most))
}

func shown[T any](value *T) string {
	if value == nil {
		return ""
	}
	return fmt.Sprint(*value)
}

func when(holds bool, text string) string {
	if holds {
		return text
	}
	return ""
}

func prefixed(prefix, text string) string { return when(text != "", prefix+text) }

// phrases joins those that are not empty.
func phrases(all ...string) string {
	return strings.Join(slices.DeleteFunc(all, func(phrase string) bool { return phrase == "" }), ", ")
}
