package etcd

import (
	"errors"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestValidate(t *testing.T) {
	for flags, want := range map[string]string{
		"": "",
		"--etcd-servers=http://a:2379,http://b:2379":                       "",
		"--etcd-servers=a:2379 --etcd-cafile=ca":                           "",
		"--etcd-servers=unix:///run/etcd":                                  "",
		"--etcd-servers=https://a --etcd-certfile=c --etcd-keyfile=k":      "",
		"--etcd-compaction-interval=0":                                     "",
		"--etcd-servers=etcd":                                              "not an etcd endpoint",
		"--etcd-servers=tcp://a:2379":                                      "not an etcd endpoint",
		"--etcd-servers=http://a:2379,":                                    "not an etcd endpoint",
		"--etcd-servers=http://a,https://b":                                "one scheme",
		"--etcd-servers=http://a --etcd-cafile=ca":                         "need https://",
		"--etcd-cafile=ca":                                                 "need --etcd-servers",
		"--etcd-servers=https://a --etcd-keyfile=k":                        "together",
		"--etcd-compaction-interval=-1s":                                   "negative",
		"--embedded-etcd-quota-backend-bytes=8":                            "at least",
		"--etcd-servers=a:1 --embedded-etcd-quota-backend-bytes=100000000": "does not apply",
	} {
		t.Run(flags, func(t *testing.T) {
			o := NewOptions()
			fs := pflag.NewFlagSet("", pflag.ContinueOnError)
			o.AddFlags(fs)
			must(t, fs.Parse(strings.Fields(flags)))
			if err := errors.Join(o.Validate()...); want == "" {
				must(t, err)
			} else {
				wantOneLine(t, err, want)
			}
		})
	}
}
