package provisioner

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/agent"
	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/naming"
	"arbor.dev/arbor/pkg/provisioner/problem"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const (
	jobLabel               = "arbor.dev/job-id"
	subdomainLabel         = "arbor.dev/subdomain"
	manifestHashAnnotation = "arbor.dev/manifest-hash"
)

// dnsNames lists the names that lead to an Environment's pod, its own first.
func (o *options) dnsNames(entry ledger.Entry) []string {
	id, domain := entry.CanonicalID, entry.Placement.Namespace+".svc."+o.clusterDomain
	return []string{id + "." + domain, id + "-agent." + domain, id + "." + o.subdomain + "." + domain}
}

// values resolves an Environment and its template into what the chart takes. It does no I/O.
func (o *options) values(e *envv1alpha1.Environment, around *envv1alpha1.EnvironmentContext, entry ledger.Entry) (*chart.Values, error) {
	pod := around.Template.Spec.Pod
	class := string(cmp.Or(pod.NetworkClass, envv1alpha1.NetworkWorkspace))
	env, err := containerEnv(e.Spec.Env)
	if err != nil {
		return nil, err
	}
	address := fmt.Sprintf("%s/%s/%s", around.Path, e.Namespace, e.Name)
	v := &chart.Values{
		Running:        true,
		EnvironmentUID: string(e.UID),
		Labels: map[string]string{
			"arbor.dev/template":       naming.LabelValue(around.Template.Name),
			"arbor.dev/agent-version":  naming.LabelValue(imageVersion(o.agentImage)),
			"arbor.dev/network-policy": class,
			"arbor.dev/organization":   naming.LabelValue(around.Organization),
			"arbor.dev/username":       naming.LabelValue(entry.Owner.Name),
			subdomainLabel:             o.subdomain,
			// The network classes select on these three, which no two tenants can share.
			"arbor.dev/workspace":       entry.Environment.Cluster.String(),
			"arbor.dev/owner":           naming.Digest(entry.Owner.Name),
			"arbor.dev/organization-id": naming.Digest(around.OrganizationPath),
		},
		Annotations: map[string]string{
			"arbor.dev/identity": o.identityProvider + "/" + around.Organization,
			"arbor.dev/userstr":  base64.StdEncoding.EncodeToString([]byte(entry.Owner.Name + " " + address)),
		},
		Pod: o.podValues(pod),
		Container: chart.Container{
			Image: e.Spec.Image, Env: env, Resources: e.Spec.Resources.Requirements(), SecurityContext: pod.SecurityContext,
		},
		Agent: o.agentValues(pod, entry),
		Network: chart.Network{
			Class: class, AllowEgressToCIDRs: pod.AllowEgressToCIDRs, ProvisionerNamespace: o.namespace, DNSNamespace: o.dnsNamespace,
		},
		Certificate: chart.Certificate{DNSNames: o.dnsNames(entry), Lifetime: o.certLifetime.String(), Issuer: o.issuer},
		Claims:      claims(e.Spec.Storage, pod.Volumes, entry.CanonicalID),
	}
	for _, word := range slices.Concat(e.Spec.Command, e.Spec.Args) {
		v.Container.Command = append(v.Container.Command, literal(word))
	}
	for _, file := range pod.Files {
		v.Files = append(v.Files, chart.File{Path: file.Path, Content: file.Content, Mode: ptr.Deref(file.Mode, 0o644)})
	}
	if pod.Podman != nil && pod.Podman.Enabled {
		addPodman(v, cmp.Or(pod.Podman.Image, o.podmanImage), pod.Podman.Resources)
	}
	hash, err := manifestHash(*v)
	v.Annotations[manifestHashAnnotation] = hash
	v.Labels[jobLabel] = naming.Digest(string(e.UID), strconv.FormatInt(e.Generation, 10))[:16]
	return v, err
}

func (o *options) podValues(pod envv1alpha1.PodSettings) chart.Pod {
	values := chart.Pod{
		Subdomain:       o.subdomain,
		NodeSelector:    pod.NodeSelector,
		Tolerations:     pod.Tolerations,
		SecurityContext: &corev1.PodSecurityContext{SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}},
	}
	if o.fsGroup >= 0 {
		values.SecurityContext.FSGroup = &o.fsGroup
		values.SecurityContext.FSGroupChangePolicy = new(corev1.FSGroupChangeOnRootMismatch)
	}
	if o.dockerConfig != nil {
		values.PullSecret = pullSecretName
	}
	return values
}

func (o *options) agentValues(pod envv1alpha1.PodSettings, entry ledger.Entry) chart.Agent {
	settings := agent.Settings{
		CanonicalID: entry.CanonicalID,
		DNSName:     o.dnsNames(entry)[0],
		Address:     fmt.Sprintf(":%d", o.agentPort),
		TLSDir:      chart.TLSDir,
		TerminalDir: "/dev/pts",
	}
	for _, script := range pod.InitScripts {
		settings.InitScripts = append(settings.InitScripts, agent.Script(script))
	}
	return chart.Agent{Image: o.agentImage, Port: int32(o.agentPort), Settings: settings}
}

// addPodman gives the sidecar the user's own privileges and no more, since the user commands it.
func addPodman(v *chart.Values, image string, resources envv1alpha1.Resources) {
	v.Podman = &chart.Container{Image: image, Resources: sidecarResources(resources.Requirements(), v.Container.Resources), SecurityContext: v.Container.SecurityContext}
	for _, name := range []string{"CONTAINER_HOST", "DOCKER_HOST"} {
		if !slices.ContainsFunc(v.Container.Env, func(e corev1.EnvVar) bool { return e.Name == name }) {
			v.Container.Env = append(v.Container.Env, corev1.EnvVar{Name: name, Value: chart.PodmanSocket})
		}
	}
}

// sidecarResources gives the sidecar the user's own limit where the template states none.
// Without one, it would be a way round every bound.
func sidecarResources(stated, user corev1.ResourceRequirements) corev1.ResourceRequirements {
	r := corev1.ResourceRequirements{Requests: corev1.ResourceList{}, Limits: corev1.ResourceList{}}
	for _, name := range []corev1.ResourceName{corev1.ResourceCPU, corev1.ResourceMemory, corev1.ResourceEphemeralStorage} {
		limit, limited := user.Limits[name]
		if _, ok := stated.Limits[name]; ok || !limited {
			continue
		}
		if request, ok := user.Requests[name]; ok {
			r.Requests[name] = request
		}
		if request := stated.Requests[name]; request.Cmp(limit) > 0 {
			limit = request
		}
		r.Limits[name] = limit
	}
	maps.Copy(r.Requests, stated.Requests)
	maps.Copy(r.Limits, stated.Limits)
	return r
}

func claims(storage *envv1alpha1.Storage, volumes []envv1alpha1.Volume, id string) (claims []chart.Claim) {
	add := func(name, mountPath string, size envv1alpha1.Quantity, class string) {
		claim := chart.Claim{Name: id + "-" + name, MountPath: mountPath, Size: size.Amount()}
		if class != "" {
			claim.StorageClassName = &class
		}
		claims = append(claims, claim)
	}
	if storage != nil && storage.Size != nil {
		add("storage", storage.MountPath, *storage.Size, storage.StorageClassName)
	}
	for _, volume := range volumes {
		add("volume-"+volume.Name, volume.MountPath, volume.Size, volume.StorageClassName)
	}
	return claims
}

func containerEnv(variables []envv1alpha1.EnvVar) (env []corev1.EnvVar, err error) {
	for _, variable := range variables {
		converted := corev1.EnvVar{Name: variable.Name, Value: literal(variable.Value)}
		if from := variable.ValueFrom; from != nil {
			if from.FieldRef == nil {
				return nil, problem.Refused(reasonInvalid, "spec.env: %s can take its value from a fieldRef only", variable.Name)
			}
			converted.ValueFrom = &corev1.EnvVarSource{FieldRef: from.FieldRef}
		}
		env = append(env, converted)
	}
	return env, nil
}

// literal undoes in advance what the kubelet does to $(NAME) and $$.
func literal(text string) string {
	if strings.Contains(text, "$(") || strings.Contains(text, "$$") {
		return strings.ReplaceAll(text, "$", "$$")
	}
	return text
}

// imageVersion is an image's tag or digest.
func imageVersion(image string) string {
	_, version, _ := strings.Cut(image[strings.LastIndexByte(image, '/')+1:], ":")
	version, _, _ = strings.Cut(version, "@")
	return cmp.Or(version, "latest")
}

// manifestHash covers all that takes a new pod to change, which a volume's size and class do not.
func manifestHash(v chart.Values) (string, error) {
	v.Claims = slices.Clone(v.Claims)
	for i, claim := range v.Claims {
		v.Claims[i] = chart.Claim{Name: claim.Name, MountPath: claim.MountPath}
	}
	data, err := json.Marshal(v)
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:]), err
}
