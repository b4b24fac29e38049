package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

func forwardedIdentity(json string) http.Header {
	return http.Header{"X-Arbor-Identity": {base64.RawURLEncoding.EncodeToString([]byte(json))}}
}

func TestShardForwarding(t *testing.T) {
	t.Parallel()
	root, eu, us := startThreeShards(t)
	parent := root.Root().NewChild(t, "parent", framework.OnShard("us"))
	ws := parent.NewChild(t, "child", framework.OnShard("eu"))
	ws.Grant(t, framework.Alice, "view")
	putConfigMap(t, ws, "settings", "eu")
	list := framework.Request{Path: configMapsPath}

	t.Run("any shard serves any address", func(t *testing.T) {
		for _, entry := range root.Shards() {
			for _, address := range []string{ws.Path, ws.ID, parent.ID + ":child"} {
				at := entry.At(address)
				at.Do(t, framework.Alice, framework.Request{Path: configMapsPath + "/settings"}).WantCode(t, http.StatusOK)
				at.Do(t, framework.Alice, framework.Request{Method: http.MethodDelete, Path: configMapsPath + "/settings"}).WantStatus(t, http.StatusForbidden, "alice")
				at.Do(t, framework.Anonymous, list).WantCode(t, http.StatusUnauthorized)

				events, err := configMapsIn(at, framework.Alice).Watch(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=live"})
				framework.NoError(t, err, "watch %s through %s", address, entry.Name())
				putConfigMap(t, at, "live", address)
				wantConfigMapEvent(t, events, watch.Added, ws, "live", address)
				framework.NoError(t, configMapsIn(at, framework.Admin).Delete(t.Context(), "live", metav1.DeleteOptions{}), "delete")
				events.Stop()
			}
		}
	})

	t.Run("a stranger cannot tell what exists", func(t *testing.T) {
		large := framework.Request{Method: http.MethodPost, Path: configMapsPath, Body: strings.Repeat(" ", 4<<20)}
		for _, req := range []framework.Request{list, large} {
			for _, pair := range [][2]string{{ws.Path, parent.Path + ":chili"}, {ws.ID, "0123456789abcdef"}, {parent.ID + ":child", parent.ID + ":chili"}} {
				present := root.At(pair[0]).Do(t, framework.Dave, req).WantStatus(t, http.StatusForbidden)
				absent := root.At(pair[1]).Do(t, framework.Dave, req).WantStatus(t, http.StatusForbidden)
				framework.WantEqual(t, "the refusal at "+pair[0], strings.ReplaceAll(present.Message, pair[0], pair[1]), absent.Message)
			}
		}
		ws.Do(t, framework.Admin, large).WantCode(t, http.StatusRequestEntityTooLarge)
		mark := strings.Repeat("x", 900<<10)
		framework.WantEqual(t, "the size of a large object", len(putConfigMap(t, ws, "large", mark).Data["mark"]), len(mark))
	})

	t.Run("identity headers from clients are dropped", func(t *testing.T) {
		forged := forwardedIdentity(`{"Name": "kcp-admin", "Groups": ["system:kcp:admin"]}`)
		forged.Set("X-Remote-User", "kcp-admin")
		forged.Set("X-Remote-Group", "system:kcp:admin")
		for _, entry := range root.Shards() {
			req := framework.Request{Path: configMapsPath, Header: forged}
			ws.Via(entry).Do(t, framework.Dave, req).WantStatus(t, http.StatusForbidden, "dave")
			ws.Via(entry).Do(t, framework.Alice, req).WantCode(t, http.StatusOK)
			ws.Via(entry).Do(t, framework.Anonymous, req).WantCode(t, http.StatusUnauthorized)
		}
	})

	t.Run("concurrent users keep their identities", func(t *testing.T) {
		var clients sync.WaitGroup
		for _, user := range []framework.User{framework.Alice, framework.Bob, framework.Carol, framework.NewUser(t)} {
			ws.Grant(t, user)
			clients.Go(func() {
				reviews := ws.Kube(user).AuthenticationV1().SelfSubjectReviews()
				want := fmt.Sprint(user.Name, "uid-"+user.Name, append(append([]string{}, user.Groups...), "system:authenticated"))
				for range 50 {
					review, err := reviews.Create(t.Context(), &authenticationv1.SelfSubjectReview{}, metav1.CreateOptions{})
					if err != nil {
						t.Error(err)
						return
					}
					if who := review.Status.UserInfo; fmt.Sprint(who.Username, who.UID, who.Groups) != want {
						t.Errorf("%s is seen as %+v", want, who)
					}
				}
			})
		}
		clients.Wait()
	})

	t.Run("internal routes are for shards", func(t *testing.T) {
		for _, route := range []string{"heartbeat", "greet", "locate", "poll", "fetch", "register", "join", "authenticate", "count-placed", "get-cluster", "create-cluster", "delete-cluster", "vouch", "unknown"} {
			for _, user := range []framework.User{framework.Anonymous, framework.Alice, framework.Admin, framework.ShardAdmin} {
				for _, shard := range []*framework.PrivateServer{root, eu} {
					shard.Do(t, user, framework.Request{Method: http.MethodPost, Path: "/internal/" + route, Body: "{}"}).WantCode(t, http.StatusUnauthorized)
				}
			}
		}
		// A forwarded request carries a shard's certificate, so no path may lead out of its workspace.
		for _, path := range []string{"/internal/heartbeat", "/../../internal/heartbeat", "/api/../../../internal/heartbeat", "/api/%2e%2e/%2e%2e/%2e%2e/internal/heartbeat"} {
			if answer := ws.Do(t, framework.Alice, framework.Request{Method: http.MethodPost, Path: path, Body: "{}"}); answer.Code < http.StatusBadRequest {
				t.Errorf("%s answers %d: %s", path, answer.Code, answer.Body)
			}
		}
	})

	t.Run("a request is forwarded once, and never as a shard's admin", func(t *testing.T) {
		req := framework.Request{Path: "/clusters/" + ws.Path + configMapsPath, Header: forwardedIdentity(`{"Name": "alice"}`)}
		framework.Do(t, withShardCredentials(eu, root), req).WantCode(t, http.StatusOK)
		framework.Do(t, withShardCredentials(us, root), req).WantCode(t, http.StatusMisdirectedRequest)
		req.Header = forwardedIdentity(`{"Name": "shard-admin", "Groups": ["system:masters"]}`)
		framework.Do(t, withShardCredentials(eu, root), req).WantCode(t, http.StatusUnauthorized)
	})

	t.Run("system workspaces and the shard admin stay local", func(t *testing.T) {
		root.At(ws.Path).Do(t, framework.ShardAdmin, list).WantStatus(t, http.StatusForbidden, "on shard eu")
		eu.At(ws.Path).Do(t, framework.User{Token: root.Config(framework.ShardAdmin).BearerToken}, list).WantCode(t, http.StatusUnauthorized)
		eu.At("system:admin").Do(t, framework.ShardAdmin, framework.Request{Method: http.MethodPost, Path: configMapsPath, Body: `{"metadata": {"name": "local"}}`}).WantCode(t, http.StatusCreated)
		root.At("system:admin").Do(t, framework.ShardAdmin, framework.Request{Path: configMapsPath + "/local"}).WantCode(t, http.StatusNotFound)
	})

	t.Run("a path that is made anew elsewhere is found there", func(t *testing.T) {
		ws.Delete(t)
		again := parent.NewChild(t, "child", framework.OnShard("us"))
		putConfigMap(t, again, "fresh", "us")
		for _, entry := range root.Shards() {
			framework.WantEqual(t, "ConfigMaps through "+entry.Name(), marksIn(t, again.Via(entry)), map[string]string{"fresh": "us"})
			entry.At(ws.ID).Do(t, framework.Admin, list).WantStatus(t, http.StatusForbidden, "does not exist")
		}
	})
}
