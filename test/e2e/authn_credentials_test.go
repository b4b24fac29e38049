package e2e

import (
	"net/http"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

// callerOf returns the user name and groups that the server sees in config's credentials.
func callerOf(t *testing.T, config *rest.Config) (string, error) {
	review, err := kubernetes.NewForConfigOrDie(config).AuthenticationV1().SelfSubjectReviews().
		Create(t.Context(), &authenticationv1.SelfSubjectReview{}, metav1.CreateOptions{})
	if err != nil {
		return "", err
	}
	return review.Status.UserInfo.Username + " in " + strings.Join(review.Status.UserInfo.Groups, ","), nil
}

func wantCaller(t *testing.T, config *rest.Config, want string) {
	t.Helper()
	got, err := callerOf(t, config)
	framework.NoError(t, err, "ask who %s is", want)
	framework.WantEqual(t, "the caller", got, want)
}

func wantUnauthenticated(t *testing.T, config *rest.Config) {
	t.Helper()
	_, err := callerOf(t, config)
	framework.WantStatus(t, err, http.StatusUnauthorized)
}

func TestOnlyProbesAndVersionNeedNoCredentials(t *testing.T) {
	t.Parallel()
	server := framework.Shared(t)
	for _, path := range []string{"/readyz", "/livez", "/healthz", "/livez/ping", "/version"} {
		server.Do(t, framework.Anonymous, framework.Request{Path: path}).WantCode(t, http.StatusOK)
		server.Do(t, framework.User{Token: "wrong"}, framework.Request{Path: path}).WantStatus(t, http.StatusUnauthorized)
	}
	for _, path := range []string{"/", "/api", "/metrics", "/debug/pprof/", "/healthz/../metrics", "/clusters/root/api", "/clusters/root:no-such-workspace/api", "/clusters/*/api/v1/secrets"} {
		server.Do(t, framework.Anonymous, framework.Request{Path: path}).WantStatus(t, http.StatusUnauthorized)
	}
}

func TestAnonymousCallersCannotTellWhichWorkspacesExist(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	for _, path := range []string{"/version", "/readyz", "/api"} {
		present := ws.Do(t, framework.Anonymous, framework.Request{Path: path})
		absent := ws.Server.At(ws.Path+"-absent").Do(t, framework.Anonymous, framework.Request{Path: path})
		framework.WantEqual(t, "the code for "+path+" in a missing workspace", absent.Code, present.Code)
	}
}

func TestTokenFileSavedOnWindows(t *testing.T) {
	t.Parallel()
	const text = "first-token,zoë,1,\"dev,ops\"\r\n\r\nlast-token, yusuf, 2\r\n\r\n"
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	framework.NoError(t, err, "encode")
	for name, content := range map[string]string{"Notepad": "\ufeff" + text, "PowerShell": utf16} {
		t.Run(name, func(t *testing.T) {
			root := framework.StartServer(t, framework.Flags("--token-auth-file="+authntest.WriteFile(t, []byte(content)))).Root()
			wantCaller(t, root.Config(framework.User{Token: "first-token"}), "zoë in dev,ops,system:authenticated")
			wantCaller(t, root.Config(framework.User{Token: "last-token"}), "yusuf in system:authenticated")
		})
	}
}

func TestBadTokenLineEndsTheStartWithoutShowingTheToken(t *testing.T) {
	t.Parallel()
	file := authntest.WriteFile(t, []byte("good,alice,1\n\nhunter2,bob\n"))
	if line := wantStartRefused(t, []string{"--token-auth-file=" + file}, file, "line 3"); strings.Contains(line, "hunter2") {
		t.Errorf("the token is shown: %s", line)
	}
}

func TestClientCertificateAuthentication(t *testing.T) {
	t.Parallel()
	authority := authntest.NewAuthority(t)
	server := framework.StartServer(t, framework.Flags("--client-ca-file="+authority.CertFile))
	ws := server.NewWorkspace(t)
	with := func(where *framework.Workspace, pair authntest.KeyPair) *rest.Config {
		config := where.Config(framework.Anonymous)
		config.CertData, config.KeyData = pair.CertPEM, pair.KeyPEM
		return config
	}
	erin := authority.Client(t, "erin", "auditors")
	wantCaller(t, with(server.Root(), erin), "erin in auditors,system:authenticated")

	kubectl := framework.NewKubectl(t, with(ws, erin))
	framework.WantContains(t, kubectl.Fail("get", "--raw=/api"), "Forbidden")
	ws.Bind(t, framework.GroupSubject("auditors"), framework.AccessRole)
	ws.Bind(t, framework.GroupSubject("auditors"), "view")
	kubectl.Run("get", "configmaps")

	wantUnauthenticated(t, with(server.Root(), authntest.NewAuthority(t).Client(t, "erin", "system:masters")))
	wantUnauthenticated(t, with(server.Root(), authority.Server(t)))
	wantCaller(t, server.Root().Config(framework.Dave), "dave in system:authenticated")

	// A trusted certificate does not make its holder a proxy.
	wantRemoteHeadersIgnored(t, with(server.Root(), erin), "erin")
}

func TestForgedRemoteHeadersAreIgnored(t *testing.T) {
	t.Parallel()
	root := framework.Shared(t).Root()
	framework.Do(t, root.Config(framework.Anonymous), forgedSelfReview()).WantStatus(t, http.StatusUnauthorized)
	wantRemoteHeadersIgnored(t, root.Config(framework.Dave), "dave")
}

func forgedSelfReview() framework.Request {
	return framework.Request{
		Method: http.MethodPost,
		Path:   "/apis/authentication.k8s.io/v1/selfsubjectreviews",
		Body:   `{"apiVersion":"authentication.k8s.io/v1","kind":"SelfSubjectReview"}`,
		Header: http.Header{
			"X-Remote-User":  {"forged"},
			"X-Remote-Uid":   {"forged"},
			"X-Remote-Group": {"system:masters", "forged"},
			"X-Remote-Extra-Authentication.kcp.io%2fcluster-Name": {"forged"},
		},
	}
}

func wantRemoteHeadersIgnored(t *testing.T, config *rest.Config, name string) {
	t.Helper()
	resp := framework.Do(t, config, forgedSelfReview()).WantCode(t, http.StatusCreated)
	var review authenticationv1.SelfSubjectReview
	resp.Decode(t, &review)
	framework.WantEqual(t, "the caller", review.Status.UserInfo.Username, name)
	if strings.Contains(resp.Body, "forged") || strings.Contains(resp.Body, "system:masters") {
		t.Errorf("a header got into the identity: %s", resp.Body)
	}
}
