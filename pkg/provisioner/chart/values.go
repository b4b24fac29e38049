package chart

import (
	"encoding/json"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"arbor.dev/arbor/pkg/agent"
)

// Names that the templates use too.
const (
	// EnvironmentUIDLabel is on every object of a release.
	EnvironmentUIDLabel = "arbor.dev/environment-uid"
	// MainContainer runs the agent, in the user's image.
	MainContainer = "environment"
	// TLSDir is where the main container has its credentials.
	TLSDir = "/.arbor/tls"
	// PodmanSocket is where the sidecar listens.
	PodmanSocket = "unix:///.arbor/podman/podman.sock"
)

// TLSSecret names the Secret with an Environment's credentials.
func TLSSecret(canonicalID string) string { return canonicalID + "-tls" }

// Values are all that the chart is given, besides the release's name, which is the canonical ID.
type Values struct {
	// Running is false for a release that has everything but its pod.
	Running        bool   `json:"running"`
	EnvironmentUID string `json:"environmentUID"`
	// Labels and Annotations are the pod's.
	Labels      map[string]string `json:"labels"`
	Annotations map[string]string `json:"annotations"`
	Pod         Pod               `json:"pod"`
	Container   Container         `json:"container"`
	Podman      *Container        `json:"podman,omitempty"`
	Agent       Agent             `json:"agent"`
	Claims      []Claim           `json:"claims,omitempty"`
	Files       []File            `json:"files,omitempty"`
	Network     Network           `json:"network"`
	Certificate Certificate       `json:"certificate"`
}

// Pod holds what is set for the pod as a whole.
type Pod struct {
	Subdomain       string                     `json:"subdomain"`
	PullSecret      string                     `json:"pullSecret,omitempty"`
	SecurityContext *corev1.PodSecurityContext `json:"securityContext,omitempty"`
	NodeSelector    map[string]string          `json:"nodeSelector,omitempty"`
	Tolerations     []corev1.Toleration        `json:"tolerations,omitempty"`
}

// Container is the user's or the sidecar. Only the user's has a command and variables.
type Container struct {
	Image           string                      `json:"image"`
	Command         []string                    `json:"command,omitempty"`
	Env             []corev1.EnvVar             `json:"env,omitempty"`
	Resources       corev1.ResourceRequirements `json:"resources"`
	SecurityContext *corev1.SecurityContext     `json:"securityContext,omitempty"`
}

// Agent says where the agent comes from and how it is set up.
type Agent struct {
	Image    string         `json:"image"`
	Port     int32          `json:"port"`
	Settings agent.Settings `json:"settings"`
}

// Claim is a PersistentVolumeClaim.
type Claim struct {
	Name             string            `json:"name"`
	MountPath        string            `json:"mountPath"`
	Size             resource.Quantity `json:"size"`
	StorageClassName *string           `json:"storageClassName,omitempty"`
}

// File is mounted read-only in the user's container.
type File struct {
	Path    string `json:"path"`
	Content string `json:"content"`
	Mode    int32  `json:"mode"`
}

// Network is what the NetworkPolicy is made from, with the pod's labels.
type Network struct {
	Class                string   `json:"class"`
	AllowEgressToCIDRs   []string `json:"allowEgressToCIDRs,omitempty"`
	ProvisionerNamespace string   `json:"provisionerNamespace"`
	DNSNamespace         string   `json:"dnsNamespace"`
}

// Certificate describes the agent's. Without an issuer, the chart renders an empty Secret.
type Certificate struct {
	DNSNames []string `json:"dnsNames"`
	Lifetime string   `json:"lifetime"`
	Issuer   *Issuer  `json:"issuer,omitempty"`
}

// Issuer is one of cert-manager's.
type Issuer struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
}

// ForHelm returns the values in the form that Helm takes.
func (v *Values) ForHelm() (map[string]any, error) {
	values := map[string]any{}
	return values, convert(v, &values)
}

// FromHelm is the inverse of ForHelm.
func FromHelm(values map[string]any) (*Values, error) {
	v := new(Values)
	return v, convert(values, v)
}

func convert(from, to any) error {
	data, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, to)
}
