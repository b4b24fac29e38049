package ws

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/yaml"

	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
)

func newSchemaCommand() *cobra.Command {
	var (
		files  []string
		prefix string
	)
	cmd := &cobra.Command{
		Use:               "schema -f FILE",
		Short:             "Print the APIResourceSchemas for the CustomResourceDefinitions in a file",
		Example:           "  kubectl ws schema -f crd.yaml | kubectl apply -f -",
		Args:              arguments(0, 0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(files) == 0 {
				return fmt.Errorf("name a file of CustomResourceDefinitions; usage: %s", cmd.UseLine())
			}
			if prefix != "" && len(validation.IsDNS1123Label(prefix)) > 0 {
				return fmt.Errorf("--prefix %q is not a DNS label, such as v2", prefix)
			}
			// Half an output could be applied as if it were whole.
			var out bytes.Buffer
			for _, file := range files {
				if err := convertFile(cmd.InOrStdin(), file, prefix, &out); err != nil {
					return err
				}
			}
			_, err := out.WriteTo(cmd.OutOrStdout())
			return err
		},
	}
	cmd.Flags().StringArrayVarP(&files, "filename", "f", nil, "YAML or JSON with CustomResourceDefinitions, or - for standard input")
	cmd.Flags().StringVar(&prefix, "prefix", "", "first part of each schema's name (default: a hash of its content)")
	return cmd
}

func convertFile(stdin io.Reader, file, prefix string, out *bytes.Buffer) error {
	if file != "-" {
		content, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		stdin = bytes.NewReader(content)
	}
	documents, before := utilyaml.NewYAMLReader(bufio.NewReader(stdin)), out.Len()
	for n := 1; ; n++ {
		document, err := documents.Read()
		switch {
		case errors.Is(err, io.EOF) && out.Len() == before:
			return fmt.Errorf("%s holds no CustomResourceDefinition", file)
		case errors.Is(err, io.EOF):
			return nil
		case err == nil:
			err = convertDocument(document, prefix, out)
		}
		if err != nil {
			return fmt.Errorf("%s, document %d: %w", file, n, err)
		}
	}
}

func convertDocument(document []byte, prefix string, out *bytes.Buffer) error {
	var head *struct {
		metav1.TypeMeta `json:",inline"`
		Items           []runtime.RawExtension `json:"items"`
	}
	if err := yaml.Unmarshal(document, &head); err != nil || head == nil {
		return err
	}
	switch {
	case head.Kind == "List" || head.Kind == "CustomResourceDefinitionList":
		for _, item := range head.Items {
			if err := convertDocument(item.Raw, prefix, out); err != nil {
				return err
			}
		}
		return nil
	case head.GroupVersionKind() != apiextensionsv1.SchemeGroupVersion.WithKind("CustomResourceDefinition"):
		return fmt.Errorf("a %q of %q is not a CustomResourceDefinition of %s", head.Kind, head.APIVersion, apiextensionsv1.SchemeGroupVersion)
	}

	var crd apiextensionsv1.CustomResourceDefinition
	if err := yaml.UnmarshalStrict(document, &crd); err != nil {
		return err
	}
	if prefix == "" {
		spec, err := json.Marshal(crd.Spec)
		if err != nil {
			return err
		}
		sum := sha256.Sum256(spec)
		prefix = fmt.Sprintf("v%x", sum[:4])
	}
	schema, err := apisv1alpha1.CRDToAPIResourceSchema(&crd, prefix)
	if err != nil {
		return fmt.Errorf("%s: %w", crd.Name, err)
	}
	text, err := yaml.Marshal(schema)
	out.WriteString("---\n")
	out.Write(text)
	return err
}
