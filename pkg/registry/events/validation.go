package events

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/registry"
)

// The strategies add this group's rules to the core group's. As in Kubernetes,
// errors name the fields as the core group does, but for reportingController.

type createStrategy struct{ rest.RESTCreateStrategy }

func (s createStrategy) Validate(ctx context.Context, obj runtime.Object) field.ErrorList {
	return append(renamed(s.RESTCreateStrategy.Validate(ctx, obj)), validateNew(obj.(*corev1.Event))...)
}

type updateStrategy struct{ rest.RESTUpdateStrategy }

func (s updateStrategy) ValidateUpdate(ctx context.Context, obj, old runtime.Object) field.ErrorList {
	return append(renamed(s.RESTUpdateStrategy.ValidateUpdate(ctx, obj, old)), validateChange(obj.(*corev1.Event), old.(*corev1.Event))...)
}

func renamed(errs field.ErrorList) field.ErrorList {
	for _, err := range errs {
		if err.Field == "reportingComponent" {
			err.Field = "reportingController"
		}
	}
	return errs
}

func validateNew(e *corev1.Event) field.ErrorList {
	errs := append(registry.ValidateFinalizerDomains(e), validateSeries(e.Series)...)
	for _, problem := range apivalidation.NameIsDNSSubdomain(e.Name, false) {
		if e.Name != "" {
			errs = append(errs, field.Invalid(field.NewPath("metadata", "name"), e.Name, problem))
		}
	}
	if e.EventTime.IsZero() {
		errs = append(errs, field.Required(field.NewPath("eventTime"), "say when it first happened"))
	}
	if e.Type != corev1.EventTypeNormal && e.Type != corev1.EventTypeWarning {
		errs = append(errs, field.Invalid(field.NewPath("type"), e.Type, "must be Normal or Warning"))
	}
	deprecated := func(name string, set bool, instead string) {
		if set {
			errs = append(errs, field.Invalid(field.NewPath(name), field.OmitValueType{}, "is deprecated and must be left out; use "+instead))
		}
	}
	deprecated("firstTimestamp", !e.FirstTimestamp.IsZero(), "eventTime")
	deprecated("lastTimestamp", !e.LastTimestamp.IsZero(), "series.lastObservedTime")
	deprecated("count", e.Count != 0, "series.count")
	deprecated("source", e.Source != corev1.EventSource{}, "reportingController and reportingInstance")
	return errs
}

func validateSeries(series *corev1.EventSeries) (errs field.ErrorList) {
	if series == nil {
		return nil
	}
	if series.Count < 2 {
		errs = append(errs, field.Invalid(field.NewPath("series", "count"), series.Count, "a series starts at 2; leave it out for a single Event"))
	}
	if series.LastObservedTime.IsZero() {
		errs = append(errs, field.Required(field.NewPath("series", "lastObservedTime"), "say when it last happened"))
	}
	return errs
}

// validateChange lets only the series and the metadata change.
func validateChange(e, old *corev1.Event) field.ErrorList {
	errs := registry.ValidateFinalizerDomains(e)
	if !equality.Semantic.DeepEqual(e.Series, old.Series) {
		errs = append(errs, validateSeries(e.Series)...)
	}
	fixed := func(name string, value, was any) {
		errs = append(errs, apivalidation.ValidateImmutableField(value, was, field.NewPath(name))...)
	}
	fixed("action", e.Action, old.Action)
	fixed("count", e.Count, old.Count)
	fixed("firstTimestamp", e.FirstTimestamp, old.FirstTimestamp)
	fixed("involvedObject", e.InvolvedObject, old.InvolvedObject)
	fixed("lastTimestamp", e.LastTimestamp, old.LastTimestamp)
	fixed("message", e.Message, old.Message)
	fixed("reason", e.Reason, old.Reason)
	fixed("related", e.Related, old.Related)
	fixed("reportingController", e.ReportingController, old.ReportingController)
	fixed("reportingInstance", e.ReportingInstance, old.ReportingInstance)
	fixed("source", e.Source, old.Source)
	fixed("type", e.Type, old.Type)
	// JSON carries microseconds, so finer differences are not the client's doing.
	if !e.EventTime.Truncate(time.Microsecond).Equal(old.EventTime.Truncate(time.Microsecond)) {
		fixed("eventTime", e.EventTime, old.EventTime)
	}
	return errs
}
