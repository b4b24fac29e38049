package events

import (
	"reflect"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/randfill"
)

// A field that Kubernetes adds to Events fails this test until it is converted.
func TestConversionLosesNothing(t *testing.T) {
	filler := randfill.NewWithSeed(1).NilChance(0).Funcs(func(*metav1.TypeMeta, randfill.Continue) {})
	for range 20 {
		var (
			stored corev1.Event
			served eventsv1.Event
		)
		filler.Fill(&stored)
		filler.Fill(&served)
		if there := fromCore(&stored); !reflect.DeepEqual(toCore(&there), stored) {
			t.Fatalf("lost something of %+v", stored)
		}
		if there := toCore(&served); !reflect.DeepEqual(fromCore(&there), served) {
			t.Fatalf("lost something of %+v", served)
		}
	}
}

func TestValidation(t *testing.T) {
	at := metav1.NewMicroTime(time.Unix(1, 0))
	old := &corev1.Event{ObjectMeta: metav1.ObjectMeta{Name: "a"}, EventTime: at, Type: corev1.EventTypeNormal}
	for what, c := range map[string]struct {
		edit               func(*corev1.Event)
		onCreate, onUpdate string
	}{
		"a series":        {edit: func(e *corev1.Event) { e.Series = &corev1.EventSeries{Count: 2, LastObservedTime: at} }},
		"a nanosecond":    {edit: func(e *corev1.Event) { e.EventTime.Time = at.Add(time.Nanosecond) }},
		"a microsecond":   {func(e *corev1.Event) { e.EventTime.Time = at.Add(time.Microsecond) }, "", "eventTime"},
		"a series of one": {func(e *corev1.Event) { e.Series = &corev1.EventSeries{Count: 1, LastObservedTime: at} }, "series.count", "series.count"},
		"a note":          {func(e *corev1.Event) { e.Message = "a" }, "", "message"},
		"a count":         {func(e *corev1.Event) { e.Count = 1 }, "count", "count"},
		"an odd type":     {func(e *corev1.Event) { e.Type = "Odd" }, "type", "type"},
		"an odd name":     {func(e *corev1.Event) { e.Name = "a:b" }, "metadata.name", ""},
	} {
		e := old.DeepCopy()
		c.edit(e)
		var onCreate, onUpdate string
		for _, err := range validateNew(e) {
			onCreate += err.Field
		}
		for _, err := range validateChange(e, old) {
			onUpdate += err.Field
		}
		if onCreate != c.onCreate || onUpdate != c.onUpdate {
			t.Errorf("%s: want errors at %q and %q, got %q and %q", what, c.onCreate, c.onUpdate, onCreate, onUpdate)
		}
	}
}
