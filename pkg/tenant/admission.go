package tenant

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/staging/multicluster"
)

// growthAllowance lets a full tenant renew a lease or set a status, whose
// timestamps and counters differ in length.
const growthAllowance = 64

// managedAllowance is by how much managedFields may outweigh the rest of an
// object before they count.
const managedAllowance = 2048

// lastFinalizers is how many of an object's finalizers can be removed one by one
// past the write rate. Each removal writes the whole object again.
const lastFinalizers = 8

type plugin struct {
	*admission.Handler
	*Usage
}

// Admission refuses what would take a tenant further past a limit on storage.
// What advances a deletion passes. Requests that are in flight together can
// overshoot a limit by their number.
func (u *Usage) Admission() admission.ValidationInterface {
	return plugin{Handler: admission.NewHandler(admission.Create, admission.Update, admission.Delete), Usage: u}
}

func (p plugin) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	group := a.GetResource().Group
	if group == authenticationv1.GroupName || group == authorizationv1.GroupName || (a.GetOperation() == admission.Create && a.GetSubresource() != "") {
		return nil // nothing is stored
	}
	if a.GetOperation() == admission.Delete && !prolongsDeletion(a) {
		return nil
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	account, ok := p.accountOf(cluster)
	if !ok || p.reached(account, a) == "" {
		return nil
	}
	// The room that a deletion has just made counts.
	if err := p.backend.Feed().Sync(ctx); err != nil {
		return err
	}
	if account, ok = p.accountOf(cluster); !ok {
		return nil
	}
	switch limit := p.reached(account, a); limit {
	case "":
		return nil
	case WriteRate:
		wait := time.Until(account.paidUntil) - writeBurst
		return apierrors.NewTooManyRequests(p.policy.exceeded(account.tenant, limit, "write fewer bytes a second").Error(), int(wait.Seconds())+1)
	default:
		return admission.NewForbidden(a, p.policy.exceeded(account.tenant, limit, "delete something"))
	}
}

// reached returns the limit that stands in a request's way, or "".
func (p plugin) reached(used account, a admission.Attributes) Limit {
	limits, creates := p.policy.limitsOf(used.tenant), a.GetOperation() == admission.Create
	switch {
	case creates && a.GetResource().GroupResource() == workspaces.GroupResource && used.workspaces >= limits[Workspaces]:
		return Workspaces
	case creates && used.objects >= limits[Objects]:
		return Objects
	case used.bytes >= limits[Bytes] && (creates || (a.GetOperation() == admission.Update && growth(a) > allowance(used, limits))):
		return Bytes
	case time.Until(used.paidUntil) > writeBurst && !finishesDeletion(a):
		return WriteRate
	default:
		return ""
	}
}

// Limit is the value that a limit has for a tenant.
func (p *Policy) Limit(t Tenant, limit Limit) int64 { return p.limitsOf(t)[limit] }

// allowance ends a little past the limit, or small steps would have no end.
func allowance(used account, limits Limits) int {
	if used.bytes-limits[Bytes] > limits[Bytes]/100 {
		return 0
	}
	return growthAllowance
}

// growth leaves out managedFields of an ordinary size, which change with the writer.
// A client can put anything there, so larger ones count.
func growth(a admission.Attributes) int {
	size := func(obj runtime.Object) int {
		obj = obj.DeepCopyObject()
		var managed []byte
		if meta, ok := obj.(metav1.Object); ok {
			managed, _ = json.Marshal(meta.GetManagedFields())
			meta.SetManagedFields(nil)
		}
		data, _ := json.Marshal(obj) // it was decoded, so it encodes
		return max(len(data), len(managed)-managedAllowance)
	}
	return size(a.GetObject()) - size(a.GetOldObject())
}

// prolongsDeletion reports whether a delete would write an object that is being deleted
// again, to add the finalizer of a propagation policy.
func prolongsDeletion(a admission.Attributes) bool {
	old, _ := a.GetOldObject().(metav1.Object)
	options, _ := a.GetOperationOptions().(*metav1.DeleteOptions)
	if old == nil || options == nil || old.GetDeletionTimestamp() == nil {
		return false
	}
	policy := ptr.Deref(options.PropagationPolicy, "")
	if policy == metav1.DeletePropagationOrphan || ptr.Deref(options.OrphanDependents, false) { //nolint:staticcheck // Deprecated, but still sent.
		return !slices.Contains(old.GetFinalizers(), metav1.FinalizerOrphanDependents)
	}
	return policy == metav1.DeletePropagationForeground && !slices.Contains(old.GetFinalizers(), metav1.FinalizerDeleteDependents)
}

// finishesDeletion reports whether an update removes one of the last finalizers, and adds little.
func finishesDeletion(a admission.Attributes) bool {
	obj, _ := a.GetObject().(metav1.Object)
	old, _ := a.GetOldObject().(metav1.Object)
	return obj != nil && old != nil && old.GetDeletionTimestamp() != nil &&
		len(obj.GetFinalizers()) < min(len(old.GetFinalizers()), lastFinalizers) && growth(a) <= growthAllowance
}
