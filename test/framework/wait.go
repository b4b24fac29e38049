package framework

import (
	"context"
	"fmt"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
)

// Timeout bounds every wait. It is far above what a healthy server needs, since tests do not judge speed.
const Timeout = time.Minute

// Eventually calls check until it returns nil. After Timeout it ends the test with the awaited condition and the last
// error, which should say what was seen instead.
func Eventually(t testing.TB, condition string, check func() error) {
	t.Helper()
	if err := poll(check); err != nil {
		t.Fatalf("waited %s in vain until %s: %v", Timeout, condition, err)
	}
}

func poll(check func() error) error {
	deadline := time.Now().Add(Timeout)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		if err := check(); err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// EventuallyGone waits until get, the Get method of a typed client, answers 404 for name.
func EventuallyGone[T metav1.Object](t testing.TB, get func(context.Context, string, metav1.GetOptions) (T, error), name string) {
	t.Helper()
	Eventually(t, name+" is gone", func() error {
		object, err := get(t.Context(), name, metav1.GetOptions{})
		if apierrors.IsNotFound(err) {
			return nil
		}
		if err != nil {
			return err
		}
		return fmt.Errorf("the %T has deletionTimestamp %v and finalizers %q", object, object.GetDeletionTimestamp(), object.GetFinalizers())
	})
}

// NextEvent returns a watch's next event that is no bookmark. It ends the test if the watch closes or stays silent.
func NextEvent(t testing.TB, w watch.Interface) watch.Event {
	t.Helper()
	deadline := time.After(Timeout)
	for {
		select {
		case event, open := <-w.ResultChan():
			if !open {
				t.Fatal("the watch closed while an event was awaited")
			}
			if event.Type != watch.Bookmark {
				return event
			}
		case <-deadline:
			t.Fatalf("the watch sent no event for %s", Timeout)
		}
	}
}
