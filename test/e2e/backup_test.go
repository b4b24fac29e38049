package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/protobuf/proto"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/test/framework"
)

func backupTake(t *testing.T, server *framework.PrivateServer) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "shard.backup")
	if result := framework.Run(t, "arbor", "backup", file, "--kubeconfig", server.Process().AdminKubeconfig()); result.ExitCode != 0 {
		t.Fatal(result)
	}
	return file
}

// backupKeys returns every key that a server stores, with either kind of etcd.
func backupKeys(t *testing.T, server *framework.PrivateServer) (keys []string) {
	t.Helper()
	file, err := archive.Open(backupTake(t, server), archive.Backup)
	framework.NoError(t, err, "open a backup")
	defer file.Close()
	framework.NoError(t, file.Each(func(record []byte) error {
		var kv mvccpb.KeyValue
		if record[0] != 'k' {
			return nil
		}
		err := proto.Unmarshal(record[1:], &kv)
		keys = append(keys, string(kv.Key))
		return err
	}), "read a backup")
	return keys
}

// backupRestoreInPlace loses the server's directory, and starts it at the same address on a restored one.
func backupRestoreInPlace(t *testing.T, server *framework.PrivateServer, file string) {
	t.Helper()
	server.Kill()
	process := server.Process()
	framework.NoError(t, os.RemoveAll(process.RootDirectory), "remove the root directory")
	if result := framework.Run(t, "arbor", "restore", file, "--root-directory", process.RootDirectory); result.ExitCode != 0 {
		t.Fatal(result)
	}
	framework.NoError(t, filepath.Walk(process.RootDirectory, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %s", path, info.Mode())
		}
		return err
	}), "look at what was restored")
	server.Start(t)
}

func backupWantRefusal(t *testing.T, result framework.Result, absent string, fragments ...string) {
	t.Helper()
	if _, err := os.Stat(absent); result.ExitCode != 1 || strings.Count(result.Stderr, "\n") != 1 || !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("want a failure of one line and no %s (%v), but %s", absent, err, result)
	}
	framework.WantContains(t, result.Stderr, fragments...)
}

func backupWantExpired(t *testing.T, ws *framework.Workspace, resourceVersion string) {
	t.Helper()
	events, err := configMapsIn(ws, framework.Admin).Watch(t.Context(), metav1.ListOptions{ResourceVersion: resourceVersion})
	if err == nil {
		defer events.Stop()
		event := framework.NextEvent(t, events)
		framework.WantEqual(t, "the first event of an old watch", event.Type, watch.Error)
		err = apierrors.FromObject(event.Object)
	}
	framework.WantStatus(t, err, http.StatusGone)
}

func TestBackupRestoresExactlyThatState(t *testing.T) {
	t.Parallel()
	for _, store := range []string{"embedded", "external"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			server := framework.NewServer(t, framework.Flags("--event-ttl=15s"))
			if store == "external" {
				server.Start(t, "--etcd-servers="+framework.StartEtcd(t).URL)
			} else {
				server.Start(t)
			}
			ctx, ws := t.Context(), server.NewWorkspace(t)
			kept, deleted := putConfigMap(t, ws, "kept", "before"), ws.NewChild(t, "deleted")
			// These clients hold the CA and the tokens of before.
			robot, admin := configMapsIn(ws, accountCreate(t, ws, "view")), ws.Kube(framework.Admin).CoreV1()
			event := &corev1.Event{ObjectMeta: metav1.ObjectMeta{Name: "expires"}, InvolvedObject: corev1.ObjectReference{Namespace: "default"}}
			_, err := admin.Events("default").Create(ctx, event, metav1.CreateOptions{})
			framework.NoError(t, err, "create an Event")

			file := backupTake(t, server)
			info, err := os.Stat(file)
			framework.NoError(t, err, "look at the backup")
			framework.WantEqual(t, "the backup's mode", info.Mode(), 0o600)
			deleted.Delete(t)
			lost := putConfigMap(t, ws, "lost", "after")

			if process := server.Process(); store == "external" {
				process.Args = process.Args[:len(process.Args)-1]
			}
			backupRestoreInPlace(t, server, file)
			_, err = admin.Events("default").Get(ctx, event.Name, metav1.GetOptions{})
			framework.NoError(t, err, "get the Event with the old admin token")
			got, err := robot.Get(ctx, "kept", metav1.GetOptions{})
			framework.NoError(t, err, "get with the old ServiceAccount token")
			framework.WantEqual(t, "the ConfigMap", got, kept)
			framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), map[string]string{"kept": "before"})
			framework.WantEqual(t, "the child's ID", ws.WaitForChild(t, "deleted").ID, deleted.ID)
			backupWantExpired(t, ws, kept.ResourceVersion)
			backupWantExpired(t, ws, lost.ResourceVersion)
			fresh := putConfigMap(t, ws.NewChild(t, "fresh"), "fresh", "")
			framework.EventuallyGone(t, admin.Events("default").Get, event.Name)

			// Watchers of the first restore must not take the second for its continuation.
			backupRestoreInPlace(t, server, file)
			backupWantExpired(t, ws, fresh.ResourceVersion)
		})
	}
}

func TestBackupOfOneShardAmongSeveral(t *testing.T) {
	t.Parallel()
	shards := framework.StartShards(t, []string{"eu"})
	root, eu := shards[0], shards[1]
	early := root.NewWorkspace(t, framework.OnShard("eu"))
	putConfigMap(t, early, "kept", "before")
	revived := root.NewWorkspace(t, framework.OnShard("eu"))
	file := backupTake(t, eu)
	revived.Delete(t)
	late := root.NewWorkspace(t, framework.OnShard("eu"))

	backupRestoreInPlace(t, eu, file)
	framework.Eventually(t, "the root shard reaches the restored one", func() error {
		_, err := configMapsIn(early, framework.Admin).Get(t.Context(), "kept", metav1.GetOptions{})
		return err
	})
	late.Delete(t)

	// Only content that has no Workspace can be deleted from within, and only by an administrator.
	remove := framework.Request{Method: http.MethodDelete, Path: "/apis/core.kcp.io/v1alpha1/logicalclusters/cluster"}
	early.Do(t, framework.Admin, remove).WantStatus(t, http.StatusForbidden, "goes with its Workspace")
	orphan := eu.At(revived.ID)
	orphan.Grant(t, framework.Alice, "cluster-admin")
	orphan.Do(t, framework.Alice, remove).WantStatus(t, http.StatusForbidden, "goes with its Workspace")
	orphan.Do(t, framework.Admin, remove).WantCode(t, http.StatusOK)
	framework.Eventually(t, "the orphan is gone", func() error {
		if keys := strings.Join(backupKeys(t, eu), " "); strings.Contains(keys, revived.ID) {
			return errors.New("it still has keys")
		}
		return nil
	})
}

func TestBackupRefusals(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	dir, kubeconfig := t.TempDir(), server.Process().AdminKubeconfig()

	t.Run("all but the shard's admin", func(t *testing.T) {
		server.Root().GrantRules(t, framework.Alice, rbacv1.PolicyRule{NonResourceURLs: []string{"*"}, Verbs: []string{"*"}})
		server.Do(t, framework.Anonymous, framework.Request{Path: "/backup"}).WantCode(t, http.StatusUnauthorized)
		own := server.NewWorkspace(t)
		own.Grant(t, framework.Alice, "cluster-admin")
		asMaster := http.Header{"Impersonate-User": {"shard-admin"}, "Impersonate-Group": {"system:masters"}}
		for _, user := range []framework.User{framework.Admin, framework.Alice, framework.Bob} {
			for _, path := range []string{"/backup", "/clusters/root/backup", "/clusters/" + own.Path + "/backup", "/clusters/*/backup"} {
				server.Do(t, user, framework.Request{Path: path}).WantStatus(t, http.StatusForbidden)
				server.Do(t, user, framework.Request{Path: path, Header: asMaster}).WantStatus(t, http.StatusForbidden)
			}
		}
		file := filepath.Join(dir, "refused.backup")
		backupWantRefusal(t, framework.Run(t, "arbor", "backup", file, "--kubeconfig", kubeconfig, "--context", "root"), file, "403", "shard-base")
	})

	good := backupTake(t, server)
	t.Run("damaged files", func(t *testing.T) {
		whole, err := os.ReadFile(good)
		framework.NoError(t, err, "read the backup")
		changed := bytes.Clone(whole)
		changed[len(changed)/2] ^= 1
		for i, data := range [][]byte{nil, whole[:len(whole)/2], whole[:len(whole)-1], changed} {
			file, target := filepath.Join(dir, fmt.Sprint("damaged-", i)), filepath.Join(dir, "target")
			framework.NoError(t, os.WriteFile(file, data, 0o600), "write %s", file)
			backupWantRefusal(t, framework.Run(t, "arbor", "restore", file, "--root-directory", target), target, file, "damaged or truncated")
		}
	})

	t.Run("overwriting", func(t *testing.T) {
		used := server.Process().RootDirectory
		backupWantRefusal(t, framework.Run(t, "arbor", "restore", good, "--root-directory", used), filepath.Join(used, "etcd.restoring"), "new or empty")
		backupWantRefusal(t, framework.Run(t, "arbor", "backup", kubeconfig, "--kubeconfig", kubeconfig), filepath.Join(dir, "none"), "is no Arbor backup")
	})
}
