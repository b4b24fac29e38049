package garbage

import (
	"bytes"
	"context"
	"errors"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/protofield"
	"arbor.dev/arbor/pkg/store"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

var (
	logicalClusters = corev1alpha1.Resource("logicalclusters")
	shards          = corev1alpha1.Resource("shards")
	namespaces      = schema.GroupResource{Resource: "namespaces"}
	events          = schema.GroupResource{Resource: "events"}
)

// object is what the collector reads of an object of any kind.
type object struct {
	key      keyspace.Key
	revision int64
	// uid is empty if the object was not worth decoding, or could not be.
	uid        types.UID
	owners     []metav1.OwnerReference
	finalizers []string
	deleting   bool
	// pending is the collector's finalizer that the object's deletion waits for, if any.
	pending string
}

func (o object) concernsCollector() bool { return len(o.owners) > 0 || o.pending != "" }

// waits reports whether the object is being deleted in the foreground.
func (o object) waits() bool { return o.pending == metav1.FinalizerDeleteDependents }

// blocked are the owners whose foreground deletion the object holds up. It is a set
// because an object can have tens of thousands, and the feed waits while they are compared.
func (o object) blocked() sets.Set[types.UID] {
	owners := sets.New[types.UID]()
	for _, ref := range o.owners {
		if blocks(ref) {
			owners.Insert(ref.UID)
		}
	}
	return owners
}

func blocks(ref metav1.OwnerReference) bool {
	return ref.BlockOwnerDeletion != nil && *ref.BlockOwnerDeletion
}

// read reads an object afresh, and reports whether it exists.
func (c *collector) read(ctx context.Context, key keyspace.Key) (object, bool, error) {
	entry, exists, err := c.Backend.Get(ctx, key)
	if !exists {
		return object{}, false, err
	}
	obj, err := c.decodeEntry(ctx, entry, true)
	return obj, err == nil, err
}

func (c *collector) decodeEntry(ctx context.Context, entry store.Entry, always bool) (object, error) {
	obj, err := c.decode(ctx, entry.Key, entry.Value, always)
	obj.revision = entry.Revision
	return obj, err
}

// decode passes over a plain object unless always is set. A damaged one counts
// as plain, so that it holds up nothing else; so does the copy of another shard's.
func (c *collector) decode(ctx context.Context, key keyspace.Key, stored []byte, always bool) (object, error) {
	obj := object{key: key}
	if stored == nil || key.IsCopy() {
		return obj, nil
	}
	if !always {
		if data, err := c.Backend.Decrypt(ctx, key, stored); err != nil || isPlain(data) {
			return obj, err
		}
	}
	meta, err := c.Backend.Metadata(ctx, key, stored)
	if undecodable := (*store.UndecodableError)(nil); errors.As(err, &undecodable) {
		return obj, nil
	} else if err != nil {
		return obj, err
	}
	obj.uid = meta.UID
	if key.GroupResource == logicalClusters || key.GroupResource == shards {
		// These may own. But whoever may annotate one must not thereby be able to
		// have it changed or deleted with the server's rights.
		return obj, nil
	}
	if isCollectable(key) {
		obj.owners = meta.OwnerReferences
	}
	obj.finalizers, obj.deleting = meta.Finalizers, meta.DeletionTimestamp != nil
	if obj.deleting {
		obj.pending = collectorFinalizer(meta.Finalizers)
	}
	return obj, nil
}

// isCollectable spares what Kubernetes does: events, which expire, and the
// namespaces that no request can delete.
func isCollectable(key keyspace.Key) bool {
	if key.GroupResource == namespaces {
		return key.Name != metav1.NamespaceDefault && key.Name != metav1.NamespaceSystem && key.Name != metav1.NamespacePublic
	}
	return key.GroupResource != events
}

func collectorFinalizer(finalizers []string) string {
	for _, name := range []string{metav1.FinalizerOrphanDependents, metav1.FinalizerDeleteDependents} {
		if slices.Contains(finalizers, name) {
			return name
		}
	}
	return ""
}

// Field numbers in Kubernetes' protobuf encoding.
const (
	envelopeBody          = 2
	objectMetadata        = 1
	metaDeletionTimestamp = 9
	metaOwnerReferences   = 13
)

// isPlain reports, without allocating, that an encoded object surely has no
// owners and is not being deleted.
func isPlain(data []byte) bool {
	envelope, isProtobuf := bytes.CutPrefix(data, []byte("k8s\x00"))
	if !isProtobuf {
		return !bytes.Contains(data, []byte(`"ownerReferences"`)) && !bytes.Contains(data, []byte(`"deletionTimestamp"`))
	}
	body, _ := protofield.Find(envelope, envelopeBody)
	meta, _ := protofield.Find(body, objectMetadata)
	_, owned := protofield.Find(meta, metaOwnerReferences)
	_, deleting := protofield.Find(meta, metaDeletionTimestamp)
	return !owned && !deleting
}
