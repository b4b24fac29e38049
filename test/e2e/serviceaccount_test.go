package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

const accountRobot = "system:serviceaccount:default:robot"

// accountCreate makes the account "robot", with ClusterRoles, and returns it with a token.
func accountCreate(t *testing.T, ws *framework.Workspace, roles ...string) framework.User {
	t.Helper()
	garbageKindIn(t, ws, "default", "v1", "ServiceAccount", "serviceaccounts").put("robot")
	for _, role := range roles {
		ws.Bind(t, framework.UserSubject(framework.User{Name: accountRobot}), role)
	}
	return accountToken(t, ws, authenticationv1.TokenRequestSpec{})
}

func accountRequest(t *testing.T, ws *framework.Workspace, spec authenticationv1.TokenRequestSpec) (*authenticationv1.TokenRequest, error) {
	return ws.Kube(framework.Admin).CoreV1().ServiceAccounts("default").CreateToken(t.Context(), "robot", &authenticationv1.TokenRequest{Spec: spec}, metav1.CreateOptions{})
}

func accountToken(t *testing.T, ws *framework.Workspace, spec authenticationv1.TokenRequestSpec) framework.User {
	t.Helper()
	issued, err := accountRequest(t, ws, spec)
	framework.NoError(t, err, "request a token in %s", ws.Path)
	return framework.User{Token: issued.Status.Token}
}

// accountWant lists ConfigMaps, and checks the answer's code.
func accountWant(t *testing.T, ws *framework.Workspace, user framework.User, code int) {
	t.Helper()
	ws.Do(t, user, framework.Request{Path: configMapsPath}).WantCode(t, code)
}

func accountReview(t *testing.T, ws *framework.Workspace, token string, audiences ...string) authenticationv1.TokenReviewStatus {
	t.Helper()
	review, err := ws.Kube(framework.Admin).AuthenticationV1().TokenReviews().Create(t.Context(),
		&authenticationv1.TokenReview{Spec: authenticationv1.TokenReviewSpec{Token: token, Audiences: audiences}}, metav1.CreateOptions{})
	framework.NoError(t, err, "review a token in %s", ws.Path)
	return review.Status
}

func TestServiceAccountBelongsToItsWorkspace(t *testing.T) {
	t.Parallel()
	ws, twin := framework.NewWorkspace(t), framework.NewWorkspace(t)
	accountCreate(t, twin, "cluster-admin")
	twin.Bind(t, framework.GroupSubject("system:serviceaccounts"), "cluster-admin")
	twin.Bind(t, framework.GroupSubject("system:authenticated"), "cluster-admin")
	accountCreate(t, ws)
	robot := framework.User{Token: ws.Kubectl(t, framework.Admin).Run("create", "token", "robot")}

	framework.WantContains(t, ws.Kubectl(t, robot).Run("auth", "whoami"),
		accountRobot, "system:serviceaccounts:default", "authentication.kcp.io/cluster-name", ws.ID, "JTI=")
	accountWant(t, ws, robot, http.StatusForbidden)
	ws.Kubectl(t, framework.Admin).Run("create", "rolebinding", "robot", "--clusterrole=view", "--serviceaccount=default:robot")
	accountWant(t, ws, robot, http.StatusOK)
	accountWant(t, twin, robot, http.StatusForbidden)
	ws.Server.Root().Do(t, robot, framework.Request{Path: "/api"}).WantCode(t, http.StatusForbidden)

	twin.Bind(t, framework.GroupSubject("system:cluster:"+ws.ID), framework.AccessRole)
	accountWant(t, twin, robot, http.StatusForbidden)
	twin.Bind(t, framework.GroupSubject("system:cluster:"+ws.ID), "view")
	accountWant(t, twin, robot, http.StatusOK)
}

func TestServiceAccountCreatesAWorkspace(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	robot := accountCreate(t, ws, "cluster-admin")
	child := ws.NewChild(t, "made", framework.By(robot))
	child.Kubectl(t, robot).Run("create", "configmap", "settings")
	accountWant(t, child.NewChild(t, "below", framework.By(robot)), robot, http.StatusOK)

	accountWant(t, ws.NewChild(t, "not-made"), robot, http.StatusForbidden)
	accountWant(t, child, accountCreate(t, child), http.StatusForbidden)
}

func TestServiceAccountTokenDies(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	robot := accountCreate(t, ws, "view")
	kubectl.Run("create", "secret", "generic", "lease")
	bound := framework.User{Token: kubectl.Run("create", "token", "robot", "--bound-object-kind=Secret", "--bound-object-name=lease")}
	accountWant(t, ws, bound, http.StatusOK)

	secrets := quotaSecrets(t, ws, "default")
	secrets.remove("lease", metav1.DeletePropagationBackground)
	accountWant(t, ws, bound, http.StatusUnauthorized)
	secrets.put("lease")
	accountWant(t, ws, bound, http.StatusUnauthorized)
	accountWant(t, ws, robot, http.StatusOK)

	framework.NoError(t, ws.Kube(framework.Admin).CoreV1().ServiceAccounts("default").Delete(t.Context(), "robot", metav1.DeleteOptions{}), "delete the account")
	accountWant(t, ws, robot, http.StatusUnauthorized)
	successor := accountCreate(t, ws)
	accountWant(t, ws, robot, http.StatusUnauthorized)
	accountWant(t, ws, successor, http.StatusOK)

	ws.Delete(t)
	again := ws.Parent.NewChild(t, ws.Name, framework.OfType("root", "universal"))
	accountCreate(t, again, "view")
	accountWant(t, again, successor, http.StatusUnauthorized)
}

func TestServiceAccountTokenRequests(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	_, err := accountRequest(t, ws, authenticationv1.TokenRequestSpec{})
	framework.WantStatus(t, err, http.StatusNotFound, "robot")
	accountCreate(t, ws)
	quotaSecrets(t, ws, "default").put("lease")

	issued, err := accountRequest(t, ws, authenticationv1.TokenRequestSpec{})
	framework.NoError(t, err, "request a token")
	framework.WantEqual(t, "spec", issued.Spec, authenticationv1.TokenRequestSpec{Audiences: []string{"https://kcp.default.svc"}, ExpirationSeconds: ptr.To[int64](3600)})
	framework.WantEqual(t, "lifetime", issued.Status.ExpirationTimestamp.Sub(issued.CreationTimestamp.Time).Round(time.Minute), time.Hour)

	type ref = authenticationv1.BoundObjectReference
	for _, refused := range []struct {
		spec authenticationv1.TokenRequestSpec
		code int
		says string
	}{
		{authenticationv1.TokenRequestSpec{ExpirationSeconds: ptr.To[int64](599)}, http.StatusUnprocessableEntity, "spec.expirationSeconds"},
		{authenticationv1.TokenRequestSpec{ExpirationSeconds: ptr.To[int64](1<<32 + 1)}, http.StatusUnprocessableEntity, "spec.expirationSeconds"},
		{authenticationv1.TokenRequestSpec{Audiences: []string{strings.Repeat("a", 9000)}}, http.StatusUnprocessableEntity, "spec.audiences"},
		{authenticationv1.TokenRequestSpec{BoundObjectRef: &ref{APIVersion: "v1", Kind: "Secret", Name: "none"}}, http.StatusNotFound, "none"},
		{authenticationv1.TokenRequestSpec{BoundObjectRef: &ref{APIVersion: "v1", Kind: "Secret", Name: "lease", UID: "other"}}, http.StatusConflict, "UID"},
		{authenticationv1.TokenRequestSpec{BoundObjectRef: &ref{APIVersion: "v1", Kind: "Pod", Name: "web"}}, http.StatusNotFound, "pods"},
		{authenticationv1.TokenRequestSpec{BoundObjectRef: &ref{APIVersion: "v1", Kind: "ConfigMap", Name: "a"}}, http.StatusBadRequest, "Secret"},
	} {
		_, err := accountRequest(t, ws, refused.spec)
		framework.WantStatus(t, err, refused.code, refused.says)
	}
}

func TestServiceAccountTokenReview(t *testing.T) {
	t.Parallel()
	ws, twin := framework.NewWorkspace(t), framework.NewWorkspace(t)
	robot := accountCreate(t, ws, "view")
	accountCreate(t, twin)
	vault := accountToken(t, ws, authenticationv1.TokenRequestSpec{Audiences: []string{"vault"}})

	status := accountReview(t, ws, robot.Token)
	framework.WantEqual(t, "user", status.User.Username, accountRobot)
	framework.WantEqual(t, "groups", status.User.Groups, []string{"system:serviceaccounts", "system:serviceaccounts:default", "system:authenticated"})
	framework.WantEqual(t, "origin", status.User.Extra["authentication.kcp.io/cluster-name"], authenticationv1.ExtraValue{ws.ID})
	framework.WantEqual(t, "a person's name", accountReview(t, ws, ws.Config(framework.Alice).BearerToken).User.Username, "alice")

	accountWant(t, ws, vault, http.StatusUnauthorized)
	framework.WantEqual(t, "audiences", accountReview(t, ws, vault.Token, "other", "vault").Audiences, []string{"vault"})
	framework.WantContains(t, accountReview(t, ws, vault.Token).Error, "audiences")
	framework.WantContains(t, accountReview(t, ws, robot.Token, "vault").Error, "audiences")

	unknown := accountReview(t, twin, "no-token-at-all")
	framework.WantEqual(t, "authenticated", unknown.Authenticated, false)
	for what, token := range map[string]string{
		"another workspace's token": robot.Token, "one for another audience": vault.Token, "the shard admin's": ws.Config(framework.ShardAdmin).BearerToken,
	} {
		framework.WantEqual(t, "the review of "+what, accountReview(t, twin, token), unknown)
	}
}

func accountAwaitSecretToken(t *testing.T, ws *framework.Workspace) (secret *corev1.Secret) {
	t.Helper()
	framework.Eventually(t, "the Secret has a token", func() (err error) {
		secret, err = ws.Kube(framework.Admin).CoreV1().Secrets("default").Get(t.Context(), "token", metav1.GetOptions{})
		if err == nil && len(secret.Data["token"]) == 0 {
			err = fmt.Errorf("it has %d keys", len(secret.Data))
		}
		return err
	})
	return secret
}

func TestServiceAccountTokenSecrets(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl, secrets := ws.Kubectl(t, framework.Admin), quotaSecrets(t, ws, "default")
	create := func(name, account string) {
		_, err := ws.Kube(framework.Admin).CoreV1().Secrets("default").Create(t.Context(), &corev1.Secret{
			ObjectMeta: metav1.ObjectMeta{Name: name, Annotations: map[string]string{corev1.ServiceAccountNameKey: account}},
			Type:       corev1.SecretTypeServiceAccountToken,
		}, metav1.CreateOptions{})
		framework.NoError(t, err, "create a token Secret")
	}
	accountCreate(t, ws, "view")
	create("token", "robot")
	secret := accountAwaitSecretToken(t, ws)
	framework.WantEqual(t, "namespace", string(secret.Data["namespace"]), "default")
	framework.WantEqual(t, "CA", string(secret.Data["ca.crt"]), string(ws.Config(framework.Admin).CAData))
	robot := framework.User{Token: string(secret.Data["token"])}
	accountWant(t, ws, robot, http.StatusOK)
	framework.WantEqual(t, "good for another audience", accountReview(t, ws, robot.Token, "vault").Authenticated, false)

	kubectl.Run("patch", "serviceaccount", "robot", "--patch", `{"secrets": [{"name": "token"}, {"name": "kept"}]}`)
	secrets.remove("token", metav1.DeletePropagationBackground)
	accountWant(t, ws, robot, http.StatusUnauthorized)
	framework.Eventually(t, "the account no longer lists the Secret", func() error {
		if listed := kubectl.Run("get", "serviceaccount", "robot", "-o", "jsonpath={.secrets[*].name}"); listed != "kept" {
			return fmt.Errorf("it lists %s", listed)
		}
		return nil
	})

	create("token", "robot")
	create("for-nobody", "nobody")
	create("for-no-name", "../robot")
	secrets.wantGone("for-nobody", "for-no-name")
	accountAwaitSecretToken(t, ws)
	secrets.put("opaque")
	kubectl.Run("delete", "serviceaccount", "robot")
	secrets.wantGone("token")
	secrets.wantAlive("opaque")
}
