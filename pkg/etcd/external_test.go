package etcd

import (
	"net"
	"net/url"
	"path/filepath"
	"testing"

	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
)

func TestExternalEtcdIsUsedAndOutlivesTheConnection(t *testing.T) {
	cfg := embeddedConfig(NewOptions(), t.TempDir(), zap.NewNop())
	cfg.ListenClientUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	cfg.AdvertiseClientUrls = cfg.ListenClientUrls
	e, err := embed.StartEtcd(cfg)
	must(t, err)
	t.Cleanup(e.Close)
	must(t, awaitLeadership(t.Context(), e.Server))

	o := NewOptions()
	o.Servers = []string{"http://" + e.Clients[0].Addr().String()}
	first := open(t, o, "")
	put(t, first, "/registry/a", "v")
	first.Close()

	second := open(t, o, "")
	resp, err := second.Client.Get(t.Context(), "/registry/a")
	must(t, err)
	if len(resp.Kvs) != 1 {
		t.Error("the second connection does not see the first one's write")
	}
	put(t, second, FormatKey, "2")
	_, err = Open(t.Context(), o, "")
	wantOneLine(t, err, o.Servers[0], "format 2")
}

func TestUnreachableEtcdIsOneLine(t *testing.T) {
	log := captureLog()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	o := NewOptions()
	o.Servers = []string{"http://" + listener.Addr().String()}
	_, err = Open(t.Context(), o, "")
	wantOneLine(t, err, o.Servers[0], "connection refused", "--etcd-servers")
	t.Log(err)
	if log.String() != "" {
		t.Errorf("also logged:\n%s", log)
	}

	o.CAFile = filepath.Join(t.TempDir(), "missing.crt")
	_, err = Open(t.Context(), o, "")
	wantOneLine(t, err, "--etcd-cafile", o.CAFile)
}
