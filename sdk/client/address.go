package client

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/client-go/rest"
)

const clustersPrefix = "/clusters/"

// SplitURL cuts the trailing /clusters/<path> from the address of a workspace.
// For an address without one, such as a shard's, the path is empty.
func SplitURL(address string) (base string, path logicalcluster.Path) {
	address = strings.TrimRight(address, "/")
	cut := strings.LastIndexByte(address, '/') + 1
	base, ok := strings.CutSuffix(address[:cut], clustersPrefix)
	// In https://clusters/x, "clusters" is the host.
	if !ok || strings.HasSuffix(base, ":/") {
		return address, logicalcluster.Path{}
	}
	segment, err := url.PathUnescape(address[cut:])
	if err != nil {
		return address, logicalcluster.Path{}
	}
	return base, logicalcluster.NewPath(segment)
}

// JoinURL returns the address of the workspace at path, behind the address of a
// shard, a virtual workspace or another workspace. It refuses a path that would
// lead the request anywhere else.
func JoinURL(address string, path logicalcluster.Path) (string, error) {
	segment := path.String()
	if segment == "" || segment == "." || segment == ".." || strings.Contains(segment, "/") {
		return "", fmt.Errorf("%q is not a workspace path: use names joined by colons, such as root:acme, or a cluster ID", segment)
	}
	if path != logicalcluster.Wildcard {
		segment = url.PathEscape(segment)
	}
	base, _ := SplitURL(address)
	return base + clustersPrefix + segment, nil
}

// ConfigFor returns a copy of config that points at the workspace at path, for
// use with client-go, controller-runtime or any other Kubernetes client.
func ConfigFor(config *rest.Config, path logicalcluster.Path) (*rest.Config, error) {
	host, err := JoinURL(config.Host, path)
	if err != nil {
		return nil, err
	}
	config = rest.CopyConfig(config)
	config.Host = host
	return config, nil
}
