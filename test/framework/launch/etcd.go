package launch

import (
	"fmt"
	"path/filepath"
	"strings"
)

// Etcd is a member of an etcd cluster without TLS.
type Etcd struct {
	Process
	// URL is the client endpoint.
	URL string
}

// NewEtcd prepares a cluster of one member that keeps its files in dir. It does not start it.
func NewEtcd(dir string, flags ...string) (*Etcd, error) {
	members, err := NewEtcdCluster(dir, 1, flags...)
	if err != nil {
		return nil, err
	}
	return members[0], nil
}

// NewEtcdCluster prepares the members of a cluster. None gets ready alone, so Spawn them all before waiting for one.
func NewEtcdCluster(dir string, size int, flags ...string) ([]*Etcd, error) {
	members, peers := make([]*Etcd, size), make([]string, size)
	for i := range members {
		clientPort, err := FreePort()
		if err != nil {
			return nil, err
		}
		peerPort, err := FreePort()
		if err != nil {
			return nil, err
		}
		name, clientURL, peerURL := fmt.Sprintf("etcd-%d", i), "http://"+address(clientPort), "http://"+address(peerPort)
		peers[i] = name + "=" + peerURL
		members[i] = &Etcd{
			URL: clientURL,
			Process: Process{
				Program: "etcd",
				Args: []string{
					"--name=" + name,
					"--data-dir=" + filepath.Join(dir, name),
					"--listen-client-urls=" + clientURL,
					"--advertise-client-urls=" + clientURL,
					"--listen-peer-urls=" + peerURL,
					"--initial-advertise-peer-urls=" + peerURL,
					// What kubeadm sets.
					"--watch-progress-notify-interval=5s",
					"--log-level=warn",
				},
				LogFile:  filepath.Join(dir, name+".log"),
				ReadyURL: clientURL + "/readyz",
			},
		}
	}
	for _, member := range members {
		member.Args = append(append(member.Args, "--initial-cluster="+strings.Join(peers, ",")), flags...)
	}
	return members, nil
}
