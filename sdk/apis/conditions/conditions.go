package conditions

import (
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ConditionType names one aspect of an object's state, in CamelCase.
type ConditionType string

// ReadyCondition sums up an object's other conditions.
const ReadyCondition ConditionType = "Ready"

// ConditionSeverity says how much it matters that a condition is False.
type ConditionSeverity string

// The severities. A condition that is not False has none.
const (
	ConditionSeverityError   ConditionSeverity = "Error"
	ConditionSeverityWarning ConditionSeverity = "Warning"
	ConditionSeverityInfo    ConditionSeverity = "Info"
	ConditionSeverityNone    ConditionSeverity = ""
)

// Condition is what a controller last saw of one aspect of an object.
type Condition struct {
	// type names the aspect, in CamelCase. An object has one condition of each type at most.
	Type ConditionType `json:"type"`

	// status is True, False or Unknown.
	Status corev1.ConditionStatus `json:"status"`

	// severity says how much a False status matters: Error, Warning or Info.
	// +optional
	Severity ConditionSeverity `json:"severity,omitempty"`

	// lastTransitionTime is when status took its present value.
	LastTransitionTime metav1.Time `json:"lastTransitionTime"`

	// reason is the cause of the status as one CamelCase word, for programs to match.
	// +optional
	Reason string `json:"reason,omitempty"`

	// message is the cause of the status, for people to read.
	// +optional
	Message string `json:"message,omitempty"`
}

// Conditions is a list with at most one condition of each type. Its methods
// write in place, so copy an object that came from a cache first.
type Conditions []Condition

// Get returns a copy of the condition of type t, or nil if there is none.
func (cs Conditions) Get(t ConditionType) *Condition {
	for _, c := range cs {
		if c.Type == t {
			return &c
		}
	}
	return nil
}

// IsTrue reports whether the condition of type t is present and True.
func (cs Conditions) IsTrue(t ConditionType) bool {
	c := cs.Get(t)
	return c != nil && c.Status == corev1.ConditionTrue
}

// Set adds c or replaces the condition of its type, and reports whether the
// list changed. While the status stays the same, so does lastTransitionTime;
// otherwise it is c's, or the present time if c has none.
func (cs *Conditions) Set(c Condition) bool {
	i := slices.IndexFunc(*cs, func(old Condition) bool { return old.Type == c.Type })
	if i >= 0 && (*cs)[i].Status == c.Status {
		c.LastTransitionTime = (*cs)[i].LastTransitionTime
	}
	if c.LastTransitionTime.IsZero() {
		// Whole seconds, as on the wire, so that an object equals its stored form.
		c.LastTransitionTime = metav1.Now().Rfc3339Copy()
	}
	if i < 0 {
		*cs = append(*cs, c)
		return true
	}
	changed := (*cs)[i] != c
	(*cs)[i] = c
	return changed
}

// MarkTrue sets the condition of type t to True, and reports whether the list changed.
func (cs *Conditions) MarkTrue(t ConditionType) bool {
	return cs.Set(Condition{Type: t, Status: corev1.ConditionTrue})
}

// MarkFalse sets the condition of type t to False, and reports whether the list changed.
func (cs *Conditions) MarkFalse(t ConditionType, reason string, severity ConditionSeverity, message string) bool {
	return cs.Set(Condition{Type: t, Status: corev1.ConditionFalse, Reason: reason, Severity: severity, Message: message})
}

// Remove drops the condition of type t, and reports whether there was one.
func (cs *Conditions) Remove(t ConditionType) bool {
	before := len(*cs)
	*cs = slices.DeleteFunc(*cs, func(c Condition) bool { return c.Type == t })
	return len(*cs) != before
}
