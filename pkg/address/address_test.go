package address

import (
	"reflect"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
)

var services = Services{"export": 2, "plain": 0}

func TestParse(t *testing.T) {
	for _, c := range []struct {
		url, service string
		arguments    []string
		target, rest string
	}{
		{url: "/readyz", rest: "/readyz"},
		{url: "/clustersx/root/api", rest: "/clustersx/root/api"},
		{url: "/services/unknown/clusters/root/api", rest: "/services/unknown/clusters/root/api"},
		{url: "/clusters/root", target: "root", rest: "/"},
		{url: "/clusters/root:a-1/api/v1/a%2Fb", target: "root:a-1", rest: "/api/v1/a%2Fb"},
		{url: "/clusters/root%3Aa/api", target: "root:a", rest: "/api"},
		{url: "/clusters/%2A/api", target: "*", rest: "/api"},
		{url: "/clusters/a/clusters/b/api", target: "a", rest: "/clusters/b/api"},
		{url: "/clusters/user:oidc:https:%2F%2Fissuer%23sub/api", target: "user:oidc:https://issuer#sub", rest: "/api"},
		{url: "/services/plain/clusters/*/apis", service: "plain", target: "*", rest: "/apis"},
		{url: "/services/export/root/clusters/clusters/a/api", service: "export", arguments: []string{"root", "clusters"}, target: "a", rest: "/api"},
	} {
		want := Address{Service: c.service, Arguments: c.arguments, Target: logicalcluster.NewPath(c.target)}
		if c.target != "" {
			want.Prefix = strings.TrimSuffix(c.url, c.rest)
		}
		if got, rest, err := Parse(c.url, services); err != nil || rest != c.rest || !reflect.DeepEqual(got, want) {
			t.Errorf("Parse(%s) = %+v, %q, %v; want %+v, %q", c.url, got, rest, err, want, c.rest)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for _, url := range []string{
		"/clusters", "/clusters/", "/clusters//api", "/clusters/Root/api", "/clusters/root:/api", "/clusters/:root/api", "/clusters/root::a/api",
		"/clusters/root:-a/api", "/clusters/root:*/api", "/clusters/root%2Fa/api", "/clusters/../api", "/clusters/user:/api", "/clusters/%zz/api",
		"/clusters/root:" + strings.Repeat("a", 64), "/clusters/root" + strings.Repeat(":a", 2000), "/services/export/root/clusters/a/api",
	} {
		if addr, _, err := Parse(url, services); err == nil {
			t.Errorf("Parse(%.80s) = %+v", url, addr)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("/clusters/root:a/api")
	f.Add("/services/export/a/b/clusters/user:x%2Fy/apis")
	f.Fuzz(func(t *testing.T, url string) {
		addr, rest, err := Parse("/"+url, services)
		if err != nil {
			return
		}
		if whole := addr.Prefix + rest; whole != "/"+url && whole != "/"+url+"/" {
			t.Errorf("%q was split into %q and %q", url, addr.Prefix, rest)
		}
		if target := addr.Target; !target.Empty() && !strings.HasPrefix(target.String(), HomeAliasPrefix) && !target.IsValid() {
			t.Errorf("%q has the target %q", url, target)
		}
	})
}
