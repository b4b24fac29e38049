package events

import (
	"errors"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	"k8s.io/apimachinery/pkg/conversion"
	"k8s.io/apimachinery/pkg/runtime"
)

func addConversions(scheme *runtime.Scheme) error {
	return errors.Join(
		addConversion(scheme, toCore),
		addConversion(scheme, fromCore),
		addConversion(scheme, func(in *eventsv1.EventList) corev1.EventList {
			return corev1.EventList{ListMeta: in.ListMeta, Items: convertAll(in.Items, toCore)}
		}),
		addConversion(scheme, func(in *corev1.EventList) eventsv1.EventList {
			return eventsv1.EventList{ListMeta: in.ListMeta, Items: convertAll(in.Items, fromCore)}
		}),
	)
}

func addConversion[In, Out any](scheme *runtime.Scheme, convert func(*In) Out) error {
	return scheme.AddConversionFunc((*In)(nil), (*Out)(nil), func(in, out any, _ conversion.Scope) error {
		*out.(*Out) = convert(in.(*In))
		return nil
	})
}

func convertAll[In, Out any](in []In, convert func(*In) Out) []Out {
	out := make([]Out, len(in))
	for i := range in {
		out[i] = convert(&in[i])
	}
	return out
}

func toCore(e *eventsv1.Event) corev1.Event {
	return corev1.Event{
		ObjectMeta:          e.ObjectMeta,
		Action:              e.Action,
		Count:               e.DeprecatedCount,
		EventTime:           e.EventTime,
		FirstTimestamp:      e.DeprecatedFirstTimestamp,
		InvolvedObject:      e.Regarding,
		LastTimestamp:       e.DeprecatedLastTimestamp,
		Message:             e.Note,
		Reason:              e.Reason,
		Related:             e.Related,
		ReportingController: e.ReportingController,
		ReportingInstance:   e.ReportingInstance,
		Series:              (*corev1.EventSeries)(e.Series),
		Source:              e.DeprecatedSource,
		Type:                e.Type,
	}
}

func fromCore(e *corev1.Event) eventsv1.Event {
	return eventsv1.Event{
		ObjectMeta:               e.ObjectMeta,
		Action:                   e.Action,
		DeprecatedCount:          e.Count,
		DeprecatedFirstTimestamp: e.FirstTimestamp,
		DeprecatedLastTimestamp:  e.LastTimestamp,
		DeprecatedSource:         e.Source,
		EventTime:                e.EventTime,
		Note:                     e.Message,
		Reason:                   e.Reason,
		Regarding:                e.InvolvedObject,
		Related:                  e.Related,
		ReportingController:      e.ReportingController,
		ReportingInstance:        e.ReportingInstance,
		Series:                   (*eventsv1.EventSeries)(e.Series),
		Type:                     e.Type,
	}
}
