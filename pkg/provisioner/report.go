package provisioner

import (
	"context"
	"encoding/json"
	"strings"
	"unicode"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/provisioner/placement"
	"arbor.dev/arbor/pkg/provisioner/release"
	"arbor.dev/arbor/sdk/apis/conditions"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster/informer"
)

const (
	// conditionInstalled is True while the release exists. It is how an uninstall is told from a first start.
	conditionInstalled conditions.ConditionType = "Installed"
	// conditionActivityKnown is False while idle shutdown is on and its probe fails.
	conditionActivityKnown conditions.ConditionType = "ActivityKnown"
	// conditionStorageResized is False while a volume is smaller than asked.
	conditionStorageResized conditions.ConditionType = "StorageResized"
	// conditionInTargetNamespace is False if spec.targetNamespace came too late.
	conditionInTargetNamespace conditions.ConditionType = "InTargetNamespace"

	maxMessageBytes = 1024
)

// report writes the status if it has changed, and an Event if the phase or the reason has.
func (p *pass) report(ctx context.Context, v *verdict) error {
	before, ready := p.environment.Status, v.condition()
	p.status.Phase, p.status.ObservedGeneration = v.phase, p.environment.Generation
	p.status.Conditions.Set(ready)
	if v.phase != envv1alpha1.PhaseRunning {
		p.status.Conditions.Remove(conditionActivityKnown)
	}
	if p.placed() {
		p.describePlacement()
	}
	if equality.Semantic.DeepEqual(p.status, before) {
		return nil
	}
	changed := p.environment.DeepCopy()
	changed.Status = p.status
	if err := p.wrote(p.workspace.Environments(changed.Namespace).UpdateStatus(ctx, changed, metav1.UpdateOptions{})); err != nil {
		return err
	}
	old := before.Conditions.Get(ready.Type)
	if old == nil || old.Reason != ready.Reason || before.Phase != v.phase {
		eventType := corev1.EventTypeNormal
		if ready.Status != corev1.ConditionTrue && ready.Severity != conditions.ConditionSeverityInfo {
			eventType = corev1.EventTypeWarning
		}
		p.event(ctx, eventType, v.reason, strings.TrimSuffix(string(v.phase)+": "+v.message, ": "))
	}
	return nil
}

func (p *pass) describePlacement() {
	placed := p.entry.Placement
	p.status.CanonicalID, p.status.Namespace, p.status.DNSName = p.entry.CanonicalID, placed.Namespace, p.options.dnsNames(p.entry)[0]
	target := p.environment.Spec.TargetNamespace
	if target == "" || target == placed.Namespace || placed.Strategy == placement.UserDefined && target == placed.Wanted {
		p.status.Conditions.Remove(conditionInTargetNamespace)
		return
	}
	p.status.Conditions.MarkFalse(conditionInTargetNamespace, "AlreadyPlaced", conditions.ConditionSeverityWarning,
		"an Environment keeps its first namespace, with its volumes; create a new one to run in another")
}

func (v *verdict) condition() conditions.Condition {
	ready := conditions.Condition{Type: envv1alpha1.EnvironmentReady, Status: corev1.ConditionFalse, Reason: v.reason, Message: plain(v.message)}
	switch v.reason {
	case envv1alpha1.ReasonComputeUnreachable:
		ready.Status = corev1.ConditionUnknown
	case reasonRunning:
		ready.Status = corev1.ConditionTrue
	case envv1alpha1.ReasonStarting, envv1alpha1.ReasonStopped, envv1alpha1.ReasonIdle, reasonRestarting, reasonDeleting:
		ready.Severity = conditions.ConditionSeverityInfo
	default:
		ready.Severity = conditions.ConditionSeverityWarning
		if v.phase == envv1alpha1.PhaseFailed {
			ready.Severity = conditions.ConditionSeverityError
		}
	}
	return ready
}

// plain makes one short line of a message, parts of which a program in the pod may have written.
func plain(message string) string {
	message = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, message)
	return strings.ToValidUTF8(message[:min(len(message), maxMessageBytes)], "")
}

// event is a best effort: a namespace that is being deleted takes none.
func (p *pass) event(ctx context.Context, eventType, reason, message string) {
	e, now := p.environment, metav1.Now()
	log := klog.Background().WithValues("environment", informer.KeyOf(e), "reason", reason, "message", plain(message))
	if eventType == corev1.EventTypeWarning {
		log.Info("Warning")
	}
	body, err := json.Marshal(&corev1.Event{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Event"},
		ObjectMeta: metav1.ObjectMeta{GenerateName: e.Name + "-", Namespace: e.Namespace},
		InvolvedObject: corev1.ObjectReference{
			APIVersion: envv1alpha1.SchemeGroupVersion.String(), Kind: "Environment", Namespace: e.Namespace, Name: e.Name, UID: e.UID,
		},
		Type: eventType, Reason: reason, Message: plain(message),
		Source:         corev1.EventSource{Component: release.FieldManager},
		FirstTimestamp: now, LastTimestamp: now, Count: 1,
	})
	if err == nil {
		err = p.workspace.RESTClient().Post().AbsPath("/api/v1").Namespace(e.Namespace).Resource("events").
			SetHeader("Content-Type", runtime.ContentTypeJSON).Body(body).Do(ctx).Error()
	}
	if err != nil {
		log.V(1).Info("Cannot record an Event", "err", err)
	}
}
