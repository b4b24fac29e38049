//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/agent"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

// agentPod is an Environment's pod whose container the test runs: the real agent as PID 1
// of a new PID namespace, with the command, variables and volumes that the pod names. The
// pod's /.arbor is a temporary directory, and its address is one of loopback's.
type agentPod struct {
	*provEnvironment
	dir, ip, address string
	cmd              *exec.Cmd
	exited           chan struct{}
}

var agentAddresses atomic.Int32

func startAgentPod(t *testing.T, e *provEnvironment) *agentPod {
	t.Helper()
	pod := e.await(t, envv1alpha1.PhasePending, "Starting").pod(t)
	a := &agentPod{provEnvironment: e, dir: t.TempDir(), ip: fmt.Sprint("127.0.7.", agentAddresses.Add(1)%250+1), exited: make(chan struct{})}
	main := pod.Spec.Containers[0]
	a.mount(t, pod)
	if result := framework.Run(t, "arbor-agent", a.local(pod.Spec.InitContainers[0].Command[1:]...)...); result.ExitCode != 0 {
		t.Fatal(result)
	}

	variables := map[string]string{}
	env := []string{"PATH=/usr/bin:/bin"}
	for _, variable := range main.Env {
		variables[variable.Name] = agentExpand(variable.Value, variables)
		env = append(env, variable.Name+"="+variables[variable.Name])
	}
	command := a.local(main.Command...)
	for _, arg := range main.Args {
		command = append(command, agentExpand(arg, variables))
	}
	output, err := os.Create(filepath.Join(a.dir, "log"))
	framework.NoError(t, err, "create the log")
	a.cmd = exec.Command(command[0], command[1:]...)
	a.cmd.Dir, a.cmd.Env, a.cmd.Stdout, a.cmd.Stderr = a.dir, env, output, output
	a.cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL}
	if os.Getuid() != 0 {
		a.cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		a.cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		a.cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that forked ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(a.exited)
		started <- a.cmd.Start()
		_ = a.cmd.Wait() // The test reads the exit code.
	}()
	framework.NoError(t, <-started, "start the agent in a new PID namespace")
	t.Cleanup(func() {
		_ = a.cmd.Process.Kill() // It may have exited.
		<-a.exited
	})
	framework.NoError(t, output.Close(), "close the log")
	return a
}

var agentReference = regexp.MustCompile(`\$\$|\$\([^)]*\)`)

// agentExpand does to a value what the kubelet does.
func agentExpand(text string, variables map[string]string) string {
	return agentReference.ReplaceAllStringFunc(text, func(found string) string {
		if found == "$$" {
			return "$"
		}
		if value, ok := variables[found[2:len(found)-1]]; ok {
			return value
		}
		return found
	})
}

func (a *agentPod) local(words ...string) (local []string) {
	for _, word := range words {
		local = append(local, strings.Replace(word, "/.arbor", a.dir, 1))
	}
	return local
}

// mount writes the volumes under /.arbor, as they are now.
func (a *agentPod) mount(t *testing.T, pod *corev1.Pod) {
	t.Helper()
	core := a.tenant.site.kube.CoreV1()
	for _, mount := range pod.Spec.Containers[0].VolumeMounts {
		if !strings.HasPrefix(mount.MountPath, "/.arbor/") {
			continue
		}
		volume := pod.Spec.Volumes[slices.IndexFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })]
		files := map[string][]byte{}
		if volume.Secret != nil {
			secret, err := core.Secrets(pod.Namespace).Get(t.Context(), volume.Secret.SecretName, metav1.GetOptions{})
			framework.NoError(t, err, "get the Secret")
			files = secret.Data
		}
		if volume.ConfigMap != nil {
			configMap, err := core.ConfigMaps(pod.Namespace).Get(t.Context(), volume.ConfigMap.Name, metav1.GetOptions{})
			framework.NoError(t, err, "get the ConfigMap")
			for name, content := range configMap.Data {
				files[name] = a.localSettings(t, content)
			}
		}
		dir := a.local(mount.MountPath)[0]
		framework.NoError(t, os.MkdirAll(dir, 0o700), "make %s", dir)
		for name, content := range files {
			framework.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600), "write %s", name)
		}
	}
}

func (a *agentPod) localSettings(t *testing.T, rendered string) []byte {
	var settings agent.Settings
	framework.NoError(t, json.Unmarshal([]byte(rendered), &settings), "read the settings")
	a.address = a.ip + settings.Address
	settings.Address, settings.TLSDir, settings.TerminalDir = a.address, a.local(settings.TLSDir)[0], filepath.Join(a.dir, settings.TerminalDir)
	data, err := json.Marshal(settings)
	framework.NoError(t, err, "write the settings")
	return data
}

// ready does the readiness probe, and reports the pod as ready since some time ago.
func (a *agentPod) ready(t *testing.T, ago time.Duration) *agentPod {
	t.Helper()
	framework.Eventually(t, "the agent listens", func() error {
		conn, err := net.Dial("tcp", a.address)
		if err != nil {
			return fmt.Errorf("%w; its log: %s", err, a.read("log"))
		}
		return conn.Close()
	})
	a.tenant.site.kubelet.report(t, a.pod(t), func(pod *corev1.Pod) {
		pod.Status.PodIP, pod.Status.PodIPs = a.ip, []corev1.PodIP{{IP: a.ip}}
		provSetReady(pod, time.Now().Add(-ago))
	})
	return a
}

// read returns a file in the container's working directory, or nothing.
func (a *agentPod) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(a.dir, name))
	return string(data)
}

func (a *agentPod) awaitFile(t *testing.T, name, want string) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("%s holds %q", name, want), func() error {
		if got := a.read(name); got != want {
			return fmt.Errorf("it holds %q; the log: %s", got, a.read("log"))
		}
		return nil
	})
}

func (a *agentPod) exitCode(t *testing.T) int {
	t.Helper()
	select {
	case <-a.exited:
	case <-time.After(framework.Timeout):
		t.Fatalf("the agent still runs; its log: %s", a.read("log"))
	}
	return a.cmd.ProcessState.ExitCode()
}

func (a *agentPod) tlsDir() string { return filepath.Join(a.dir, "tls") }

// shell runs a script in the pod with the real client.
func (a *agentPod) shell(t *testing.T, stdin, script string, flags ...string) framework.Result {
	t.Helper()
	args := slices.Concat([]string{"exec", "--tls-dir=" + a.tlsDir()}, flags, []string{a.address, "--", "sh", "-c", script})
	return a.tenant.site.kubectl.For(t).WithStdin(stdin).Exec("arbor-agent", args...)
}
