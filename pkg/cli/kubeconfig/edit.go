package kubeconfig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"go.yaml.in/yaml/v3"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
)

// Edit is a change to the kubeconfig in the making. Its Config is the state before it.
type Edit struct {
	*Config
	filename string
	file     *clientcmdapi.Config
}

// Update makes all of a change or none of it.
//
// Of several files it writes only the first that exists. That is where kubectl
// keeps current-context, its entries win over those of later files, and one file
// can be replaced atomically. The files are read again under kubectl's lock, so
// that changes made since Load survive.
func (f *Flags) Update(ctx context.Context, change func(*Edit) error) error {
	filename := f.rules().GetDefaultFilename()
	unlock, err := lock(ctx, filename)
	if err != nil {
		return err
	}
	defer unlock()

	config, err := f.Load()
	if err != nil {
		return err
	}
	file, err := readForRewrite(filename)
	if err != nil {
		return fmt.Errorf("cannot change %s: %w", filename, err)
	}
	if err := change(&Edit{Config: config, filename: filename, file: file}); err != nil {
		return err
	}
	content, err := clientcmd.Write(*file)
	if err == nil {
		err = replace(filename, content)
	}
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", filename, err)
	}
	return nil
}

func readForRewrite(filename string) (*clientcmdapi.Config, error) {
	content, err := os.ReadFile(filename)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// client-go reads the first document alone, so a rewrite would drop the others.
	documents := yaml.NewDecoder(bytes.NewReader(content))
	for i := 0; ; i++ {
		var document yaml.Node
		if documents.Decode(&document) != nil {
			return clientcmd.Load(content)
		}
		if i > 0 && len(document.Content) > 0 && document.Content[0].ShortTag() != "!!null" {
			return nil, fmt.Errorf("a second YAML document starts on line %d and would be lost; move it to a file of its own and list both in KUBECONFIG", document.Line)
		}
	}
}

// Put saves p as the context name, in place of any context of that name.
func (e *Edit) Put(name string, p Place) error {
	p.context.Cluster = e.clusterNameFor(name)
	// Paths were made absolute on loading. Those beside this file become relative again.
	p.cluster.LocationOfOrigin = e.filename
	if err := clientcmd.RelativizeClusterLocalPaths(&p.cluster); err != nil {
		return err
	}
	e.file.Contexts[name] = &p.context
	e.file.Clusters[p.context.Cluster] = &p.cluster
	return nil
}

// Use makes name the current context.
func (e *Edit) Use(name string) {
	e.file.CurrentContext = name
}

// clusterNameFor names a context's cluster entry after it, with a number if
// that would overwrite an entry that is not the context's alone.
func (e *Edit) clusterNameFor(context string) string {
	if context == CurrentContext || context == PreviousContext {
		return context
	}
	name := context
	for n := 2; e.merged.Clusters[name] != nil && !e.onlyUserOf(name, context); n++ {
		name = fmt.Sprintf("%s-%d", context, n)
	}
	return name
}

func (e *Edit) onlyUserOf(cluster, context string) bool {
	for name, other := range e.merged.Contexts {
		if (other.Cluster == cluster) != (name == context) {
			return false
		}
	}
	return e.Has(context)
}
