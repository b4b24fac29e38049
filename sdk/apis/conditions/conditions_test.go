package conditions

import (
	"fmt"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestTransitionTimeFollowsStatus(t *testing.T) {
	then := metav1.NewTime(time.Unix(1, 0))
	cs := Conditions{{Type: "A", Status: corev1.ConditionFalse, Reason: "First", LastTransitionTime: then}}

	if !cs.MarkFalse("A", "Second", ConditionSeverityInfo, "why") || cs[0].LastTransitionTime != then {
		t.Errorf("a new reason must count as a change and keep the time: %+v", cs)
	}
	if cs.MarkFalse("A", "Second", ConditionSeverityInfo, "why") {
		t.Error("the same condition counted as a change")
	}
	if !cs.MarkTrue("A") || !cs[0].LastTransitionTime.After(then.Time) || cs[0].Reason != "" || len(cs) != 1 {
		t.Errorf("a new status must move the time and drop the reason: %+v", cs)
	}
}

func TestRemove(t *testing.T) {
	var cs Conditions
	cs.MarkTrue("A")
	cs.MarkTrue("B")
	if !cs.Remove("A") || cs.Remove("A") || cs.Get("A") != nil || cs.IsTrue("A") || !cs.IsTrue("B") {
		t.Errorf("want only B, got %+v", cs)
	}
}

func ExampleConditions() {
	var cs Conditions
	cs.MarkFalse(ReadyCondition, "Waiting", ConditionSeverityInfo, "the database is starting")
	fmt.Println(cs.IsTrue(ReadyCondition), cs.Get(ReadyCondition).Message)
	// Output: false the database is starting
}
