package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

const (
	// faultInNamespace is set in the run of the test binary that has a mount namespace of its own.
	faultInNamespace = "ARBOR_TEST_IN_MOUNT_NAMESPACE"
	faultCannotMount = "mounting is not permitted"
)

// faultRerunInNamespace runs the calling test again where it can mount, unseen by the rest of the machine.
func faultRerunInNamespace(t *testing.T) {
	self, err := os.Executable()
	framework.NoError(t, err, "find the test binary")
	plain := syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	unprivileged := plain
	unprivileged.Cloneflags = syscall.CLONE_NEWUSER
	unprivileged.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
	unprivileged.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	var refusals []string
	for _, attributes := range []*syscall.SysProcAttr{&plain, &unprivileged} {
		cmd := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$", "-test.v")
		cmd.Env, cmd.SysProcAttr = append(os.Environ(), faultInNamespace+"=1"), attributes
		output, err := cmd.CombinedOutput()
		switch {
		case cmd.Process == nil:
			refusals = append(refusals, err.Error())
		case err == nil && strings.Contains(string(output), faultCannotMount):
			refusals = append(refusals, faultCannotMount)
		default:
			framework.NoError(t, err, "run in a mount namespace:\n%s", output)
			framework.WantContains(t, string(output), "--- PASS: "+t.Name())
			return
		}
	}
	t.Skipf("a small disk takes the right to mount, or unprivileged user namespaces: %q", refusals)
}

// faultLeaveFree sizes a file so that its file system has only so much room left.
func faultLeaveFree(t *testing.T, path string, free int64) {
	t.Helper()
	file, err := os.Create(path)
	framework.NoError(t, err, "create %s", path)
	// The server may write between the two steps.
	framework.Eventually(t, "the disk is filled", func() error {
		var stat syscall.Statfs_t
		framework.NoError(t, syscall.Statfs(path, &stat), "measure the disk")
		return syscall.Fallocate(int(file.Fd()), 0, 0, int64(stat.Bavail)*stat.Bsize-free)
	})
	framework.NoError(t, file.Close(), "close %s", path)
}

// faultOnSmallDisk runs a test against a server whose root directory is a file system of that size.
func faultOnSmallDisk(t *testing.T, size string, test func(*framework.PrivateServer)) {
	if os.Getenv(faultInNamespace) == "" {
		faultRerunInNamespace(t)
		return
	}
	server := framework.NewServer(t)
	disk := server.Process().RootDirectory
	framework.NoError(t, os.Mkdir(disk, 0o700), "make the mount point")
	err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size="+size)
	if errors.Is(err, os.ErrPermission) {
		t.Skip(faultCannotMount)
	}
	framework.NoError(t, err, "mount a small disk")
	t.Cleanup(func() { framework.NoError(t, syscall.Unmount(disk, syscall.MNT_DETACH), "unmount") })
	server.Start(t)
	test(server)
}

func TestFaultDiskFilledByTheLog(t *testing.T) {
	t.Parallel()
	faultOnSmallDisk(t, "480m", func(server *framework.PrivateServer) {
		ws, large := server.NewWorkspace(t), strings.Repeat(faultBulk, 3)
		putConfigMap(t, ws, "churn", "0000"+large)
		var refusal error
		for i := 1; refusal == nil && i < 1000; i++ {
			refusal = faultPatch(t, ws, "churn", faultMark(fmt.Sprintf("%04d%s", i, large)))
		}
		framework.WantStatus(t, refusal, http.StatusInsufficientStorage, "disk")
		framework.Eventually(t, "there is room again, with nothing deleted", func() error { return faultCreate(t, ws, "after", "1") })
	})
}

func TestFaultDiskFilledByOthers(t *testing.T) {
	t.Parallel()
	faultOnSmallDisk(t, "320m", func(server *framework.PrivateServer) { faultFillDisk(t, server) })
}

func faultFillDisk(t *testing.T, server *framework.PrivateServer) {
	ws, ballast := server.NewWorkspace(t), filepath.Join(server.Process().RootDirectory, "ballast")
	doomed := ws.NewChild(t, "doomed")
	putConfigMap(t, ws, "counter", "000"+faultBulk)
	// Each step counts up, and leaves one finalizer fewer.
	step := func(n int) error {
		finalizers := strings.Repeat(`"example.com/hold",`, 999-n)
		return faultPatch(t, ws, "counter", fmt.Sprintf(`{"metadata":{"finalizers":[%s"example.com/last"]},"data":{"mark":"%03d%s"}}`, finalizers, n, faultBulk))
	}
	framework.NoError(t, step(0), "add finalizers")
	framework.NoError(t, configMapsIn(ws, framework.Admin).Delete(t.Context(), "counter", metav1.DeleteOptions{}), "delete with a finalizer")

	faultLeaveFree(t, ballast, 40<<20)
	var refusal error
	for i := 0; refusal == nil && i < 1000; i++ {
		refusal = faultCreate(t, doomed, fmt.Sprint("probe-", i), "")
	}
	framework.WantStatus(t, refusal, http.StatusInsufficientStorage, "disk")
	framework.WantStatus(t, faultPatch(t, ws, "counter", faultMark("---"+faultBulk)), http.StatusInsufficientStorage, "disk")
	err := configMapsIn(ws, framework.Admin).Delete(t.Context(), "counter", metav1.DeleteOptions{PropagationPolicy: new(metav1.DeletePropagationOrphan)})
	framework.WantStatus(t, err, http.StatusInsufficientStorage, "disk")
	doomed.Delete(t)
	framework.NoError(t, os.Remove(ballast), "make room")
	framework.Eventually(t, "creates work again", func() error { return faultCreate(t, ws, "after", "1") })

	// Updates that advance a deletion are always taken, and these need room that is not there.
	faultLeaveFree(t, ballast, 0)
	acknowledged := 0
	for acknowledged < 999 && step(acknowledged+1) == nil {
		acknowledged++
	}
	framework.Eventually(t, "the server has stopped", func() error {
		if server.Process().Running() {
			return fmt.Errorf("it runs, after %d updates", acknowledged)
		}
		return nil
	})
	framework.WantContains(t, server.Log(), "no space left on device")

	framework.NoError(t, os.Remove(ballast), "make room")
	server.Start(t)
	counter, err := configMapsIn(ws, framework.Admin).Get(t.Context(), "counter", metav1.GetOptions{})
	framework.NoError(t, err, "get the counter")
	// The update that was not answered may have been stored.
	if got := strings.TrimSuffix(counter.Data["mark"], faultBulk); got != fmt.Sprintf("%03d", acknowledged) && got != fmt.Sprintf("%03d", acknowledged+1) {
		t.Errorf("the counter is %.20q, after %d acknowledged updates", got, acknowledged)
	}
	framework.WantEqual(t, "the other ConfigMap", marksIn(t, ws)["after"], "1")
	framework.Eventually(t, "creates work", func() error { return faultCreate(t, ws, "last", "1") })
	ws.NewChild(t, "fresh")
}
