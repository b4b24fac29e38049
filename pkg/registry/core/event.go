package core

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metatable "k8s.io/apimachinery/pkg/api/meta/table"
	"k8s.io/apimachinery/pkg/api/validate/content"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

const (
	maxEventWord    = 128
	maxEventMessage = 1024
)

func events(ttl time.Duration) registry.Kind[*corev1.Event] {
	return registry.Kind[*corev1.Event]{
		Resource:   corev1.SchemeGroupVersion.WithResource("events"),
		New:        func() *corev1.Event { return &corev1.Event{} },
		NewList:    func() runtime.Object { return &corev1.EventList{} },
		Namespaced: true,
		ShortNames: []string{"ev"},
		// Recorders name an Event after its object, whose name may be any path segment.
		ValidateName: func(name string, prefix bool) []string {
			if prefix {
				return content.IsPathSegmentPrefix(name)
			}
			return content.IsPathSegmentName(name)
		},
		Validate:       validateEvent,
		CreateOnUpdate: true,
		OwnsNothing:    true,
		TTL:            ttl,
		Fields:         eventFields,
		Columns:        eventColumns(),
	}
}

// validateEvent asks little of an Event in the old style, which has no eventTime.
func validateEvent(_ context.Context, e *corev1.Event) (errs field.ErrorList) {
	if problem := misplaced(e); problem != "" {
		errs = append(errs, field.Invalid(field.NewPath("involvedObject", "namespace"), e.InvolvedObject.Namespace, problem))
	}
	if e.EventTime.IsZero() {
		return errs
	}
	for _, text := range []struct {
		name, value string
		required    bool
		limit       int
	}{
		{"reportingComponent", e.ReportingController, true, 0},
		{"reportingInstance", e.ReportingInstance, true, maxEventWord},
		{"action", e.Action, true, maxEventWord},
		{"reason", e.Reason, true, maxEventWord},
		{"message", e.Message, false, maxEventMessage},
	} {
		if text.required && text.value == "" {
			errs = append(errs, field.Required(field.NewPath(text.name), "for an Event with an eventTime"))
		}
		if text.limit > 0 && len(text.value) > text.limit {
			errs = append(errs, field.Invalid(field.NewPath(text.name), field.OmitValueType{}, fmt.Sprintf("must not be longer than %d bytes", text.limit)))
		}
	}
	for _, problem := range validation.IsQualifiedName(e.ReportingController) {
		errs = append(errs, field.Invalid(field.NewPath("reportingComponent"), e.ReportingController, problem))
	}
	return errs
}

// misplaced says why an Event cannot be in its namespace, if so.
func misplaced(e *corev1.Event) string {
	oldStyle := e.EventTime.IsZero()
	if about := e.InvolvedObject.Namespace; about != "" {
		if oldStyle && about != e.Namespace {
			return "must be the namespace of the Event"
		}
		return ""
	}
	if e.Namespace == metav1.NamespaceDefault || (!oldStyle && e.Namespace == metav1.NamespaceSystem) {
		return ""
	}
	return "an Event about an object without a namespace belongs in the namespace default"
}

func eventFields(e *corev1.Event) fields.Set {
	about := e.InvolvedObject
	return fields.Set{
		"involvedObject.apiVersion":      about.APIVersion,
		"involvedObject.fieldPath":       about.FieldPath,
		"involvedObject.kind":            about.Kind,
		"involvedObject.name":            about.Name,
		"involvedObject.namespace":       about.Namespace,
		"involvedObject.resourceVersion": about.ResourceVersion,
		"involvedObject.uid":             string(about.UID),
		"reason":                         e.Reason,
		"reportingComponent":             e.ReportingController,
		"source":                         cmp.Or(e.Source.Component, e.ReportingController),
		"type":                           e.Type,
	}
}

func eventColumns() []registry.Column[*corev1.Event] {
	name := registry.NameColumn[*corev1.Event]()
	name.Wide = true
	return []registry.Column[*corev1.Event]{
		{Name: "Last Seen", Description: "Time since it last happened.", Cell: func(e *corev1.Event) any { return since(lastSeen(e)) }},
		{Name: "Type", Description: "Normal or Warning.", Cell: func(e *corev1.Event) any { return e.Type }},
		{Name: "Reason", Description: "What happened, in one word.", Cell: func(e *corev1.Event) any { return e.Reason }},
		{Name: "Object", Description: "What it happened to.", Cell: func(e *corev1.Event) any {
			return qualify(strings.ToLower(e.InvolvedObject.Kind), "/", e.InvolvedObject.Name)
		}},
		{Name: "Subobject", Description: "The part of the object.", Wide: true, Cell: func(e *corev1.Event) any { return e.InvolvedObject.FieldPath }},
		{Name: "Source", Description: "Who reported it.", Wide: true, Cell: func(e *corev1.Event) any {
			return qualify(cmp.Or(e.Source.Component, e.ReportingController), ", ", cmp.Or(e.Source.Host, e.ReportingInstance))
		}},
		{Name: "Message", Description: "What happened, for people.", Cell: func(e *corev1.Event) any { return strings.TrimSpace(e.Message) }},
		{Name: "First Seen", Description: "Time since it first happened.", Wide: true, Cell: func(e *corev1.Event) any { return since(firstSeen(e)) }},
		{Name: "Count", Description: "How often it happened.", Wide: true, Cell: func(e *corev1.Event) any {
			if e.Series != nil {
				return int64(e.Series.Count)
			}
			return int64(cmp.Or(e.Count, 1))
		}},
		name,
	}
}

func qualify(head, separator, tail string) string {
	if tail == "" {
		return head
	}
	return head + separator + tail
}

func since(t time.Time) string { return metatable.ConvertToHumanReadableDateType(metav1.NewTime(t)) }

func firstSeen(e *corev1.Event) time.Time {
	if e.FirstTimestamp.IsZero() {
		return e.EventTime.Time
	}
	return e.FirstTimestamp.Time
}

func lastSeen(e *corev1.Event) time.Time {
	switch {
	case e.Series != nil:
		return e.Series.LastObservedTime.Time
	case e.LastTimestamp.IsZero():
		return firstSeen(e)
	}
	return e.LastTimestamp.Time
}
