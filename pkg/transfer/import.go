package transfer

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/archive"
)

const (
	// unfinishedAnnotation has the export's checksum, on the top Workspace, until the import is done.
	unfinishedAnnotation = "arbor.dev/unfinished-import"
	fieldManager         = "kubectl-ws-import"

	// patience is how long a resource that is not served yet, as that of a new binding, is waited for.
	patience   = 10 * time.Second
	firstPause = 50 * time.Millisecond
)

// homeTypes are for the server to use. A home is imported as a workspace of the default type.
var homeTypes = []string{"home", "homebucket", "homeroot"}

// Importer carries out one import.
type Importer struct {
	Server
	// Parent and Name say where the exported workspace goes. Type, if set, replaces its type.
	Parent logicalcluster.Path
	Name   string
	Type   logicalcluster.Path
	// Await returns once a Workspace is Ready and lets the caller in.
	Await func(ctx context.Context, parent logicalcluster.Path, name string, uid types.UID) error

	contents *Contents
	move     move
	// places has the workspaces that were created and are not finished, by their old paths.
	places map[string]*place
	// written counts objects, and advances every step that succeeded.
	written, advances int
}

// Failure is something that could not be imported.
type Failure struct {
	Workspace logicalcluster.Path
	What      string
	Err       error
}

func (f Failure) String() string { return fmt.Sprintf("%s: %s: %v", f.Workspace, f.What, f.Err) }

// UnfinishedError says that an import has begun, and that the same import again continues it.
type UnfinishedError struct {
	Written  int
	Failures []Failure
	// Cause is set if the import was broken off, and did not try everything.
	Cause error
}

func (e *UnfinishedError) Error() string {
	if e.Cause != nil {
		return e.Cause.Error()
	}
	return fmt.Sprintf("%d of its steps failed", len(e.Failures))
}

// Import recreates an export, whose contents Inspect has returned.
//
// Objects depend on each other across workspaces, through types, bindings and RBAC, in any
// direction. So it goes through the export in rounds, each of which does what it can.
func (i *Importer) Import(ctx context.Context, in *archive.Reader, contents *Contents) error {
	i.contents = contents
	i.move = move{from: contents.Path.String(), to: i.Parent.Join(i.Name).String(), paths: contents.paths, clusters: map[string]string{}}
	parent, err := i.at(i.Parent)
	if err != nil {
		return err
	}
	top, err := i.createTop(ctx, parent, in.Checksum)
	if err != nil {
		return err
	}
	i.places = map[string]*place{i.move.from: newPlace(top.GetUID())}

	for pause, stalled := firstPause, time.Now(); ; {
		before := i.advances
		failures, err := i.round(ctx, in)
		switch {
		case err != nil:
			return &UnfinishedError{Written: i.written, Failures: failures, Cause: err}
		case len(failures) == 0:
			return i.markFinished(ctx, parent)
		case i.advances > before:
			pause, stalled = firstPause, time.Now()
			continue
		case time.Since(stalled) > patience || !slices.ContainsFunc(failures, func(f Failure) bool { return mayPass(f.Err) }):
			return &UnfinishedError{Written: i.written, Failures: failures}
		}
		i.Progress("Waiting for " + failures[0].String())
		select {
		case <-ctx.Done():
		case <-time.After(pause):
			pause *= 2
		}
	}
}

func (i *Importer) round(ctx context.Context, in *archive.Reader) (failures []Failure, err error) {
	err = eachSection(in, func(s *section, objects []*object) error {
		p := i.places[s.Path]
		if p == nil {
			return ctx.Err()
		}
		v := &visit{Importer: i, place: p, section: s, path: i.move.target(s)}
		err := v.run(ctx, objects)
		if failures = append(failures, v.failures...); err == nil && len(v.failures) == 0 {
			delete(i.places, s.Path)
		}
		return err
	})
	return failures, err
}

// mayPass reports whether an error can go away by itself.
func mayPass(err error) bool {
	return apierrors.IsNotFound(err) || apierrors.IsConflict(err) || apierrors.IsServiceUnavailable(err) || apierrors.IsTooManyRequests(err)
}

// isHopeless reports whether every further request would fail as well.
func isHopeless(err error) bool {
	var status apierrors.APIStatus
	if !errors.As(err, &status) {
		_, unreachable := errors.AsType[*url.Error](err)
		return unreachable
	}
	return status.Status().Code == http.StatusUnauthorized || status.Status().Code == http.StatusInsufficientStorage
}

func (i *Importer) topObject() *object {
	return &object{Resource: workspaces.Resource, Body: i.contents.top}
}

// createTop creates the top Workspace, or finds it left by an unfinished import of the same export.
func (i *Importer) createTop(ctx context.Context, parent clients, checksum string) (*unstructured.Unstructured, error) {
	ws, err := i.move.adapt(i.topObject())
	if err != nil {
		return nil, err
	}
	ws.SetName(i.Name)
	// Finalizers were for controllers of the old parent.
	ws.SetFinalizers(nil)
	if err := unstructured.SetNestedField(ws.Object, checksum, "metadata", "annotations", unfinishedAnnotation); err != nil {
		return nil, err
	}
	if name, _, _ := unstructured.NestedString(ws.Object, "spec", "type", "name"); slices.Contains(homeTypes, name) {
		unstructured.RemoveNestedField(ws.Object, "spec", "type")
	}
	if !i.Type.Empty() {
		if err := setType(ws, i.Type); err != nil {
			return nil, err
		}
	}

	resource := parent.objects.Resource(i.topObject().resource())
	created, err := resource.Create(ctx, ws, metav1.CreateOptions{FieldManager: fieldManager})
	if err != nil && strings.Contains(err.Error(), "workspace type") {
		return nil, fmt.Errorf("%w; --type gives the workspace another type", err)
	} else if !apierrors.IsAlreadyExists(err) {
		return created, err
	}
	existing, err := resource.Get(ctx, i.Name, metav1.GetOptions{})
	if err != nil || existing.GetAnnotations()[unfinishedAnnotation] != checksum || existing.GetDeletionTimestamp() != nil {
		return nil, fmt.Errorf("workspace %s already exists; choose another name with --name", i.move.to)
	}
	return existing, nil
}

func (i *Importer) markFinished(ctx context.Context, parent clients) error {
	patch := fmt.Sprintf(`{"metadata":{"annotations":{%q:null}}}`, unfinishedAnnotation)
	_, err := parent.objects.Resource(i.topObject().resource()).Patch(ctx, i.Name, types.MergePatchType, []byte(patch), metav1.PatchOptions{FieldManager: fieldManager})
	if apierrors.IsForbidden(err) {
		i.Warn(fmt.Sprintf("you may not patch the Workspace %s, so it keeps the annotation %s", i.Name, unfinishedAnnotation))
	} else if err != nil {
		return &UnfinishedError{Written: i.written, Cause: err}
	}
	return nil
}
