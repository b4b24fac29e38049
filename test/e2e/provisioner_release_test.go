//go:build linux

package e2e

import (
	"encoding/base64"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

func provTestLifecycle(t *testing.T, site *provSite) {
	user := framework.NewUser(t)
	home := site.arbor.At("user:" + user.Name)
	e := provTenant{site: site, workspace: home, user: user, config: home.Config(user), namespace: "default"}.create(t, "dev").running(t)
	id, namespace := e.Status.CanonicalID, user.Name+"-env"
	if !regexp.MustCompile(`^` + user.Name + `-[0-9a-f]{7}$`).MatchString(id) {
		t.Fatalf("the canonical ID is %q", id)
	}
	framework.WantEqual(t, "the place", []string{e.Status.Namespace, e.Status.DNSName}, []string{namespace, id + "." + namespace + ".svc.cluster.local"})
	framework.WantEqual(t, "the objects", slices.Sorted(maps.Keys(e.objects(t))), []string{
		"configmaps/ID-agent", "networkpolicies/ID", "persistentvolumeclaims/ID-storage", "pods/ID",
		"secrets/ID-tls", "secrets/sh.helm.release.v1.ID.v1", "services/ID", "services/ID-agent",
	})
	e.awaitEvent(t, corev1.EventTypeNormal, "Running")
	framework.WantEqual(t, "helm list", site.helm(t, "list", "--short", "--deployed", "--namespace", namespace), id+"\n")
	all := site.helm(t, "get", "all", id, "--namespace", namespace)
	framework.WantContains(t, all, "kind: Pod", "kind: NetworkPolicy", "kind: Secret", provImage)
	if strings.Contains(all, "tls.key") {
		t.Errorf("the release holds the agent's key:\n%s", all)
	}
	volumes := e.objects(t, "persistentvolumeclaims")
	wantVolumes := func(when string) {
		t.Helper()
		framework.WantEqual(t, "the volumes "+when, e.objects(t, "persistentvolumeclaims"), volumes)
	}

	first := e.pod(t)
	framework.NoError(t, site.kube.CoreV1().Pods(namespace).Delete(t.Context(), id, metav1.DeleteOptions{}), "delete the pod")
	e.until(t, "has a new pod", func() bool { uid := e.objects(t, "pods")["pods/ID"]; return uid != "" && uid != first.UID })
	framework.WantEqual(t, "revisions after a lost pod", e.running(t).revisions(t), []string{"1 deployed"})

	second := e.edit(t, provWithImage("shell:2")).running(t).pod(t)
	if second.Spec.Containers[0].Image != "shell:2" || second.Labels["arbor.dev/job-id"] == first.Labels["arbor.dev/job-id"] {
		t.Errorf("after a change of image the pod is %+v", second)
	}
	e.edit(t, func(spec *provSpec) {
		spec.IdleShutdown = &envv1alpha1.IdleShutdown{IdleTimeoutInMinutes: new(int32(90))}
	}).running(t)
	framework.WantEqual(t, "the pod after a change of timeout", e.pod(t).UID, second.UID)
	framework.WantEqual(t, "revisions after two changes", e.revisions(t), []string{"1 superseded", "2 superseded", "3 deployed"})

	release := site.kubelet.hold(second)
	e.edit(t, provStop).await(t, envv1alpha1.PhasePending, "Stopped", "waiting for the pod to end")
	release()
	e.await(t, envv1alpha1.PhaseStopped, "Stopped")
	framework.WantEqual(t, "pods after a stop", e.objects(t, "pods"), nil)
	wantVolumes("after upgrades and a stop")

	e.edit(t, provStart).running(t)
	site.helm(t, "uninstall", id, "--namespace", namespace)
	e.await(t, envv1alpha1.PhaseStopped, "Uninstalled", id).awaitEvent(t, corev1.EventTypeWarning, "Uninstalled")
	framework.WantEqual(t, "the desired status after an uninstall", e.Spec.DesiredStatus, envv1alpha1.DesiredStopped)
	framework.WantEqual(t, "what an uninstall leaves", e.objects(t), volumes)
	e.edit(t, provStart).running(t)
	framework.WantEqual(t, "the canonical ID after all that", e.Status.CanonicalID, id)
	wantVolumes("after an uninstall and a start")

	release = site.kubelet.hold(e.pod(t))
	e.delete(t)
	e.await(t, envv1alpha1.PhasePending, "Deleting")
	framework.WantEqual(t, "policies while the pod ends", len(e.objects(t, "networkpolicies")), 1)
	release()
	framework.EventuallyGone(t, e.api.Get, e.Name)
	e.awaitNoTrace(t)
}

const provAwkwardText = "{{ .Release.Name }}\n---\nkind: Secret # \"<no value>\" \\ \u0085\x7f\ufeff李\n"

func provTestPod(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	e := tenant.create(t, "dev", site.template(t, envv1alpha1.PodSettings{
		Files:           []envv1alpha1.File{{Path: "/etc/motd", Content: provAwkwardText}},
		Podman:          &envv1alpha1.Podman{Enabled: true, Image: "podman:1", Resources: envv1alpha1.Resources{Limits: envv1alpha1.ResourceList{"memory": {Text: "1Gi"}}}},
		SecurityContext: &corev1.SecurityContext{RunAsUser: new(int64(1000770000))},
		Tolerations:     []corev1.Toleration{{Key: "gpu", Operator: corev1.TolerationOpExists}},
	}), func(spec *provSpec) {
		spec.Command, spec.Args = []string{"echo"}, []string{provAwkwardText}
		spec.Env = []envv1alpha1.EnvVar{{Name: "TEXT", Value: provAwkwardText}}
		spec.Resources.Limits = envv1alpha1.ResourceList{"cpu": {Text: "2"}, "memory": {Text: "4Gi"}, "nvidia.com/gpu": {Text: "1"}}
	}).running(t)
	pod, id := e.pod(t), e.Status.CanonicalID
	main, sidecar := pod.Spec.Containers[0], pod.Spec.Containers[1]
	files, err := site.kube.CoreV1().ConfigMaps(pod.Namespace).Get(t.Context(), id+"-files", metav1.GetOptions{})
	framework.NoError(t, err, "get the files")
	framework.WantEqual(t, "the text", []string{main.Env[0].Value, main.Args[1], files.Data["file-0"]}, slices.Repeat([]string{provAwkwardText}, 3))
	framework.WantEqual(t, "the GPUs", main.Resources.Limits.Name("nvidia.com/gpu", resource.DecimalSI).String(), "1")
	framework.WantEqual(t, "the users", []int64{*main.SecurityContext.RunAsUser, *sidecar.SecurityContext.RunAsUser}, []int64{1000770000, 1000770000})
	limits := sidecar.Resources.Limits
	framework.WantEqual(t, "the sidecar's limits", []any{limits.Cpu().String(), limits.Memory().String(), len(limits)}, []any{"2", "1Gi", 2})
	framework.WantEqual(t, "the sidecar's socket", sidecar.Command[len(sidecar.Command)-1], main.Env[1].Value)
	framework.WantEqual(t, "the first toleration", pod.Spec.Tolerations[0].Key, "gpu")
	framework.WantEqual(t, "pull secrets without credentials", pod.Spec.ImagePullSecrets, nil)
	if slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Projected != nil }) {
		t.Errorf("a token is mounted: %+v", pod.Spec.Volumes)
	}
	for key, want := range map[string]string{
		"template": e.Spec.TemplateRef.Name, "canonical-id": id, "agent-version": "v1.2.3", "network-policy": "workspace",
		"organization": "default", "subdomain": "environments", "username": tenant.user.Name,
	} {
		framework.WantEqual(t, "the label "+key, pod.Labels["arbor.dev/"+key], want)
	}
	userstr := base64.StdEncoding.EncodeToString([]byte(tenant.user.Name + " " + tenant.workspace.Path + "/default/dev"))
	framework.WantEqual(t, "the annotations",
		[]any{pod.Annotations["arbor.dev/identity"], pod.Annotations["arbor.dev/userstr"], len(pod.Annotations["arbor.dev/manifest-hash"])},
		[]any{"arbor/default", userstr, 64})

	framework.WantEqual(t, "the host name", pod.Spec.Hostname, id)
	for name, headless := range map[string]bool{id: true, pod.Spec.Subdomain: true, id + "-agent": false} {
		service, err := site.kube.CoreV1().Services(pod.Namespace).Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get the Service %s", name)
		if len(service.Spec.Selector) == 0 || !provSelects(t, &metav1.LabelSelector{MatchLabels: service.Spec.Selector}, pod.Labels) ||
			(service.Spec.ClusterIP == corev1.ClusterIPNone) != headless {
			t.Errorf("the Service %s is %+v", name, service.Spec)
		}
	}
}

func provTestVolumes(t *testing.T, site *provSite) {
	class := &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: "elastic"}, Provisioner: "example.com/disk", AllowVolumeExpansion: new(true)}
	_, err := site.kube.StorageV1().StorageClasses().Create(t.Context(), class, metav1.CreateOptions{})
	framework.NoError(t, err, "create a class")
	e := site.newTenant(t).create(t, "dev", site.template(t, envv1alpha1.PodSettings{Volumes: []envv1alpha1.Volume{
		{Name: "cache", MountPath: "/cache", Size: envv1alpha1.Quantity{Text: "4Gi"}},
		{Name: "data", MountPath: "/data", Size: envv1alpha1.Quantity{Text: "4Gi"}},
	}}), func(spec *provSpec) {
		spec.Storage = &envv1alpha1.Storage{Size: envv1alpha1.NewQuantity("1Gi"), StorageClassName: class.Name}
	}).running(t)
	volumes, pod := e.objects(t, "persistentvolumeclaims"), e.pod(t)
	framework.WantEqual(t, "the number of volumes", len(volumes), 3)

	claims, name := site.kube.CoreV1().PersistentVolumeClaims(pod.Namespace), pod.Name+"-storage"
	grow := func(size, want string) {
		t.Helper()
		e.edit(t, func(spec *provSpec) { spec.Storage.Size = envv1alpha1.NewQuantity(size) }).running(t)
		claim, err := claims.Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get the claim")
		framework.WantEqual(t, "the size", claim.Spec.Resources.Requests.Storage().String(), want)
		framework.WantEqual(t, "a refusal is reported", e.condition("StorageResized").Reason == "ResizeRefused", size != want)
	}
	// A claim that is not bound cannot grow.
	grow("2Gi", "1Gi")
	_, err = claims.Patch(t.Context(), name, types.MergePatchType, []byte(`{"status":{"phase":"Bound"}}`), metav1.PatchOptions{}, "status")
	framework.NoError(t, err, "bind the claim")
	grow("3Gi", "3Gi")

	revisions := e.revisions(t)
	_, err = site.templates(t).Patch(t.Context(), e.Spec.TemplateRef.Name, types.MergePatchType,
		[]byte(`{"spec":{"pod":{"networkClass":"isolated","volumes":[{"name":"cache","mountPath":"/cache","size":"1Gi","storageClassName":"other"}]}}}`),
		metav1.PatchOptions{})
	framework.NoError(t, err, "edit the template")
	// The status shows that the provisioner has looked at the Environment since.
	site.kubelet.report(t, pod, func(pod *corev1.Pod) { pod.Status.Conditions = nil })
	e.await(t, envv1alpha1.PhasePending, "Starting")
	framework.WantEqual(t, "the pod after growth and a template edit", e.pod(t).UID, pod.UID)
	framework.WantEqual(t, "revisions after a template edit", e.revisions(t), revisions)

	e.stop(t).edit(t, provStart).running(t)
	framework.WantEqual(t, "the class at the next start", e.pod(t).Labels["arbor.dev/network-policy"], "isolated")
	e.edit(t, provWithImage(provImageMissing)).await(t, envv1alpha1.PhaseFailed, "ImagePullBackOff")
	framework.WantEqual(t, "the volumes after a template edit and a failed start", e.objects(t, "persistentvolumeclaims"), volumes)
	e.delete(t)
	e.awaitNoTrace(t)
}

func provTestReasons(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	e := tenant.create(t, "dev", provWithImage(provImageMissing)).await(t, envv1alpha1.PhaseFailed, "ImagePullBackOff", provImageMissing)
	e.awaitEvent(t, corev1.EventTypeWarning, "ImagePullBackOff")
	e.edit(t, provWithImage(provImage)).running(t)
	site.kubelet.report(t, e.pod(t), func(pod *corev1.Pod) {
		pod.Status.Conditions = nil
		provSetState(pod, corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{ExitCode: 137, Reason: "OOMKilled", Message: "a\x1b[2Jb"}})
	})
	e.await(t, envv1alpha1.PhaseFailed, "OOMKilled", "137", "a [2Jb").stop(t)

	nowhere := tenant.create(t, "nowhere", site.template(t, envv1alpha1.PodSettings{NodeSelector: map[string]string{"gpu": "yes"}}))
	nowhere.await(t, envv1alpha1.PhasePending, "Unschedulable", "0/1 nodes").awaitEvent(t, corev1.EventTypeWarning, "Unschedulable")
	nowhere.stop(t)

	namespace := e.Status.Namespace
	const policies = "count/networkpolicies.networking.k8s.io"
	quotas, full := site.kube.CoreV1().ResourceQuotas(namespace), corev1.ResourceList{policies: resource.MustParse("2")}
	quota, err := quotas.Create(t.Context(), &corev1.ResourceQuota{ObjectMeta: metav1.ObjectMeta{Name: "q"}, Spec: corev1.ResourceQuotaSpec{Hard: full}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a quota")
	quota.Status = corev1.ResourceQuotaStatus{Hard: full, Used: full}
	_, err = quotas.UpdateStatus(t.Context(), quota, metav1.UpdateOptions{})
	framework.NoError(t, err, "fill the quota")
	third := tenant.create(t, "third").await(t, envv1alpha1.PhaseFailed, "QuotaExceeded", policies)
	third.awaitEvent(t, corev1.EventTypeWarning, "QuotaExceeded")
	framework.WantEqual(t, "pods without their policy", third.objects(t, "pods"), nil)
	framework.NoError(t, quotas.Delete(t.Context(), "q", metav1.DeleteOptions{}), "delete the quota")
	framework.WantEqual(t, "revisions after the retries", third.running(t).revisions(t), []string{"1 deployed"})

	third.stop(t)
	_, err = site.kube.CoreV1().Namespaces().Patch(t.Context(), namespace, types.MergePatchType,
		[]byte(`{"metadata":{"labels":{"pod-security.kubernetes.io/enforce":"restricted"}}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "restrict the namespace")
	e.edit(t, provStart).await(t, envv1alpha1.PhaseFailed, "Forbidden", "PodSecurity").awaitEvent(t, corev1.EventTypeWarning, "Forbidden")
	e.edit(t, site.template(t, envv1alpha1.PodSettings{SecurityContext: &corev1.SecurityContext{
		RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
	}})).running(t)
}

func provTestTrust(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	_, err := provClient(t, tenant.config).EnvironmentTemplates("default").Create(t.Context(), &envv1alpha1.EnvironmentTemplate{
		ObjectMeta: metav1.ObjectMeta{Name: "mine"},
		Spec:       envv1alpha1.EnvironmentTemplateSpec{AllowCustomImages: true},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a template")
	local := func(spec *provSpec) {
		spec.Image, spec.TemplateRef = provImage, &envv1alpha1.TemplateReference{Name: "mine"}
	}

	own := tenant.create(t, "own", local).await(t, envv1alpha1.PhaseFailed, "TemplateNotTrusted", "mine", tenant.workspace.Path)
	framework.WantEqual(t, "the canonical ID of what never ran", own.Status.CanonicalID, "")
	switched := tenant.create(t, "switched").running(t).edit(t, local).await(t, envv1alpha1.PhaseFailed, "TemplateNotTrusted")
	framework.WantEqual(t, "pods under a template of the tenant's", switched.objects(t, "pods"), nil)
}

func provTestDeletion(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	namespaces := tenant.workspace.Kube(tenant.user).CoreV1().Namespaces()
	_, err := namespaces.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "team"}}, metav1.CreateOptions{})
	framework.NoError(t, err, "create a namespace")
	inTeam := tenant
	inTeam.namespace = "team"
	e := inTeam.create(t, "dev").running(t)
	framework.NoError(t, namespaces.Delete(t.Context(), "team", metav1.DeleteOptions{}), "delete the namespace")
	framework.EventuallyGone(t, namespaces.Get, "team")
	e.awaitNoTrace(t)

	e = tenant.create(t, "dev").running(t)
	release := site.kubelet.hold(e.pod(t))
	e.vanish(t)
	successor := tenant.create(t, "dev")
	release()
	e.awaitNoTrace(t)

	successor.running(t)
	tenant.workspace.Delete(t)
	successor.awaitNoTrace(t)
}

func provTestRunningLimit(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	var all []*provEnvironment
	for i := range 3 {
		all = append(all, tenant.create(t, fmt.Sprint("dev", i)))
	}
	var runner *provEnvironment
	var waiters []*provEnvironment
	for _, e := range all {
		e.until(t, "runs or waits", func() bool {
			return e.Status.Phase == envv1alpha1.PhaseRunning || e.condition("Ready").Reason == "RunningLimit"
		})
		if e.Status.Phase == envv1alpha1.PhaseRunning {
			runner = e
		} else {
			waiters = append(waiters, e)
		}
	}
	framework.WantEqual(t, "the number that wait", len(waiters), 2)
	waiters[0].await(t, envv1alpha1.PhasePending, "RunningLimit", runner.Name, runner.Status.CanonicalID)
	waiters[1].delete(t)
	// A restart does not give the place away.
	runner.edit(t, provWithImage("shell:2")).running(t).stop(t)
	waiters[0].running(t)
}
