package launch

import "path/filepath"

// Etcd is an etcd cluster of one member, without TLS.
type Etcd struct {
	Process
	// URL is the client endpoint.
	URL string
}

// NewEtcd prepares an etcd that keeps its files in dir. It does not start it.
func NewEtcd(dir string, flags ...string) (*Etcd, error) {
	clientPort, err := FreePort()
	if err != nil {
		return nil, err
	}
	peerPort, err := FreePort()
	if err != nil {
		return nil, err
	}
	clientURL, peerURL := "http://"+address(clientPort), "http://"+address(peerPort)
	return &Etcd{
		URL: clientURL,
		Process: Process{
			Program: "etcd",
			Args: append([]string{
				"--name=default",
				"--data-dir=" + filepath.Join(dir, "etcd"),
				"--listen-client-urls=" + clientURL,
				"--advertise-client-urls=" + clientURL,
				"--listen-peer-urls=" + peerURL,
				"--initial-advertise-peer-urls=" + peerURL,
				"--initial-cluster=default=" + peerURL,
				// What kubeadm sets.
				"--watch-progress-notify-interval=5s",
				"--log-level=warn",
			}, flags...),
			LogFile:  filepath.Join(dir, "etcd.log"),
			ReadyURL: clientURL + "/readyz",
		},
	}, nil
}
