package sharing

import (
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

// namedAtMost bounds the faults in one message.
const namedAtMost = 5

type status = apisv1alpha2.APIBindingStatus

// fault is why a binding cannot follow its export.
type fault struct{ reason, message string }

// namesOf lists what a definition is called, each as <name>.<group>.
func namesOf(d *dynamic.Definition) []string {
	names := append([]string{d.Names.Plural, d.Names.Singular, d.Names.Kind, d.Names.ListKind}, d.Names.ShortNames...)
	for i := range names {
		names[i] += "." + d.Group
	}
	return names
}

// takenFrom maps the names that a binding cannot have to who has them.
//
// A binding takes a name in two writes: it reserves it, and then, having seen all
// that was written before, takes it if it is itself unchanged. So of two that want
// one name, the later sees the earlier, and yields. CRDs count a reserved name as
// held, and here all that a CRD asks for counts as taken: one of the two sees the
// other. That needs no lock, between replicas either.
func takenFrom(b *bound, ws *workspace, crdNames []string) map[string]string {
	taken := map[string]string{}
	for _, name := range crdNames {
		taken[name] = "a CustomResourceDefinition"
	}
	for _, other := range ws.bindings {
		if other.Name == b.Name {
			continue
		}
		holder := fmt.Sprintf("the APIBinding %q", other.Name)
		for _, d := range other.definitions {
			for _, name := range namesOf(d) {
				taken[name] = holder
			}
		}
		if other.revision < b.revision {
			for _, name := range other.Status.ReservedNames {
				taken[name] = holder
			}
		}
	}
	return taken
}

// plan returns the next status of a binding that is not being deleted. The offer may be nil.
func plan(b *bound, o *offer, taken map[string]string) status {
	next := *b.Status.DeepCopy()
	next.ReservedNames = nil
	if next.Phase == "" {
		next.Phase = apisv1alpha2.APIBindingPhaseBinding
	}
	export := apis.Qualified(referenceOf(b.Binding).Path, referenceOf(b.Binding).Name)
	var invalid *fault
	switch {
	case o == nil:
		invalid = &fault{apisv1alpha2.APIExportNotFoundReason, fmt.Sprintf("the APIExport %s does not exist, or has no identity yet; what is bound stays as it is", export)}
	case next.IdentityHash != "" && next.IdentityHash != o.export.Status.IdentityHash:
		invalid = &fault{apisv1alpha2.APIExportInvalidReferenceReason, fmt.Sprintf(
			"the APIExport %s has been replaced by one with another identity; what is bound stays as it is, and the new one takes a new binding", export)}
	}
	mark(&next, apisv1alpha2.APIExportValid, invalid)

	behind := invalid
	var unasked []string
	if invalid == nil {
		next.IdentityHash = o.export.Status.IdentityHash
		next.ExportPermissionClaims = o.export.Spec.PermissionClaims
		next.AppliedPermissionClaims, unasked = applied(b.Spec.PermissionClaims, next.ExportPermissionClaims)
		behind = follow(b, o, taken, &next)
	}
	mark(&next, apisv1alpha2.BindingUpToDate, behind)
	mark(&next, conditions.ReadyCondition, behind)

	var unbound, badClaims *fault
	if next.Phase != apisv1alpha2.APIBindingPhaseBound {
		unbound = behind
	}
	if len(unasked) > 0 {
		badClaims = &fault{apisv1alpha2.InvalidPermissionClaimsReason, "the export does not claim " + join(unasked) + " with these verbs and this identity, so accepting it has no effect"}
	}
	unapplied := invalid
	if unapplied == nil {
		unapplied = unbound
	}
	if unapplied != nil {
		next.AppliedPermissionClaims = nil
	}
	mark(&next, apisv1alpha2.InitialBindingCompleted, unbound)
	mark(&next, apisv1alpha2.PermissionClaimsValid, badClaims)
	mark(&next, apisv1alpha2.PermissionClaimsApplied, unapplied)
	return next
}

// follow binds what it can of an offer: at first all or nothing, and later each resource on its own.
func follow(b *bound, o *offer, taken map[string]string, next *status) *fault {
	own := map[string]schema.GroupResource{}
	for _, d := range b.definitions {
		for _, name := range namesOf(d) {
			own[name] = d.GroupResource
		}
	}
	var (
		faults []fault
		ready  []offered
		needed = sets.New[string]()
		count  = len(b.definitions)
	)
	for _, r := range o.resources {
		i := slices.IndexFunc(b.definitions, func(d *dynamic.Definition) bool { return d.GroupResource == r.resource })
		var have *dynamic.Definition
		if i >= 0 {
			have = b.definitions[i]
		}
		if r.definition == nil && have != nil && b.Status.BoundResources[i].Schema.Name == r.schema.Name {
			continue
		}
		if f := obstacle(r, have, count, own, taken); f != nil {
			faults = append(faults, *f)
			continue
		}
		for _, name := range namesOf(r.definition) {
			if _, held := own[name]; !held {
				own[name] = r.resource
				needed.Insert(name)
			}
		}
		if ready = append(ready, r); have == nil {
			count++
		}
	}

	switch {
	case len(faults) > 0 && next.Phase != apisv1alpha2.APIBindingPhaseBound:
	case !sets.New(b.Status.ReservedNames...).IsSuperset(needed):
		next.ReservedNames = sets.List(needed)
		faults = append(faults, fault{apisv1alpha2.WaitingForEstablishedReason, "the names are being reserved"})
	default:
		next.Phase = apisv1alpha2.APIBindingPhaseBound
		for _, r := range ready {
			bind(next, r)
		}
	}
	if len(faults) == 0 {
		return nil
	}
	messages := make([]string, len(faults))
	for i, f := range faults {
		messages[i] = f.message
	}
	return &fault{faults[0].reason, join(messages)}
}

// obstacle says why a resource cannot be bound by its offered schema. have is nil if it is not bound yet.
func obstacle(r offered, have *dynamic.Definition, count int, own map[string]schema.GroupResource, taken map[string]string) *fault {
	unfit := func(format string, args ...any) *fault {
		return &fault{apisv1alpha2.APIResourceSchemaInvalidReason, fmt.Sprintf("the APIResourceSchema %s ", r.schema.Name) + fmt.Sprintf(format, args...)}
	}
	switch d := r.definition; {
	case d == nil:
		return unfit("does not exist")
	case r.noRoom != "":
		return unfit("%s", r.noRoom)
	case have == nil && count >= apis.MaxResources:
		return unfit("would be one more than the %d that a binding can have", apis.MaxResources)
	case have != nil && (d.Namespaced != have.Namespaced || d.Names.Kind != have.Names.Kind):
		return unfit("changes the scope or the kind, which would strand the objects of %s", r.resource)
	}
	for _, name := range namesOf(r.definition) {
		holder := taken[name]
		if resource, held := own[name]; held && resource == r.resource {
			continue
		} else if held {
			holder = "the resource " + resource.String()
		}
		if holder != "" {
			return &fault{apisv1alpha2.NamingConflictsReason, fmt.Sprintf("%s needs the name %s, which %s has", r.resource, name, holder)}
		}
	}
	return nil
}

func bind(next *status, r offered) {
	i := slices.IndexFunc(next.BoundResources, func(have apisv1alpha2.BoundAPIResource) bool { return resourceOf(have) == r.resource })
	if i < 0 {
		i = len(next.BoundResources)
		next.BoundResources = append(next.BoundResources, apisv1alpha2.BoundAPIResource{Group: r.resource.Group, Resource: r.resource.Resource})
	}
	entry := &next.BoundResources[i]
	entry.Schema = r.schema
	for _, version := range r.definition.Versions {
		if version.Storage && !slices.Contains(entry.StorageVersions, version.Name) {
			entry.StorageVersions = append(entry.StorageVersions, version.Name)
		}
	}
}

func mark(s *status, t conditions.ConditionType, f *fault) {
	switch {
	case f == nil:
		s.Conditions.MarkTrue(t)
	case f.reason == apisv1alpha2.WaitingForEstablishedReason:
		s.Conditions.MarkFalse(t, f.reason, conditions.ConditionSeverityInfo, f.message)
	default:
		s.Conditions.MarkFalse(t, f.reason, conditions.ConditionSeverityError, f.message)
	}
}

func join(parts []string) string {
	if len(parts) > namedAtMost {
		parts = append(parts[:namedAtMost:namedAtMost], fmt.Sprintf("and %d more", len(parts)-namedAtMost))
	}
	return strings.Join(parts, "; ")
}
