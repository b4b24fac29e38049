// Package framework is the harness of the end-to-end tests. It runs the real programs and hands out clients for them.
//
// Most tests take a fresh workspace on the shared server, and run in parallel:
//
//	func TestViewersCannotWrite(t *testing.T) {
//		t.Parallel()
//		ws := framework.NewWorkspace(t)
//		ws.Grant(t, framework.Bob, "view")
//
//		ws.Kubectl(t, framework.Admin).Run("create", "configmap", "settings")
//
//		err := ws.Kube(framework.Bob).CoreV1().ConfigMaps("default").Delete(t.Context(), "settings", metav1.DeleteOptions{})
//		framework.WantStatus(t, err, http.StatusForbidden, "bob")
//	}
//
// # Servers
//
// [Shared] is started once, for the whole package. A test stays inside the workspaces that it made, changes nothing
// else in root, and expects to see other tests' objects in any list across workspaces. The shared installation may
// have several shards, so a test takes every URL and credential from this package.
//
// A test that needs flags of its own, a restart, or root to itself calls [StartServer], which costs a second or two of
// CPU. [StartEtcd] and [StartKubeAPIServer] run the real ones. All are killed when the test ends, and the end of their
// log is shown if it failed.
//
// # Shards
//
// With ARBOR_E2E_SHARDS=3 the shared server is three shards. Each test enters through one of them, its workspaces land
// on any, and the tests that never use the shared server are left out. What is local to a shard ("*", a virtual
// workspace, the log) is at [Workspace.Owner], or at each of [Server.Shards]; [OnShard] keeps workspaces together.
//
// [StartShards] starts a private installation, and [StartReplicas] two replicas of one shard behind a load balancer.
//
// # Clients
//
// A [Workspace] is a server and a path. [NewWorkspace] and [Workspace.NewChild] create one and wait until it is Ready;
// [Server.At] names any other, whether or not it exists: an ID, "*", "system:admin". For any [User] it gives a
// rest.Config, client-go's typed and dynamic clients, kcp's clients, raw HTTP and kubectl. None is rate limited. A
// [Kubectl] also runs Helm and the plugins against its kubeconfig.
//
// # Waiting
//
// A write is visible to the next request, so assert at once: a retry would hide the fault. [Eventually] is for what a
// controller does later.
//
// # Programs
//
// `make build tools` puts the programs into the checkout's bin directory. The directory in $ARBOR_BIN_DIR, if set, is
// searched first, which lets one test another build:
//
//	go build -o /tmp/mine/ ./cmd/arbor
//	ARBOR_BIN_DIR=/tmp/mine go -C test test ./e2e -run TestViewers
package framework
