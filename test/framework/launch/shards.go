package launch

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
)

// Invite runs `arbor shard invite` against this running server, and has it write the invitation to file.
func (a *Arbor) Invite(shard, file string, flags ...string) error {
	program, err := Find(a.Program)
	if err != nil {
		return err
	}
	var output bytes.Buffer
	cmd := exec.Command(program, append([]string{"shard", "invite", shard, "--kubeconfig=" + a.AdminKubeconfig(), "--output=" + file}, flags...)...)
	cmd.Stdout, cmd.Stderr = &output, &output
	child, err := Spawn(cmd)
	if err == nil {
		err = child.Wait()
	}
	if err != nil {
		return fmt.Errorf("inviting shard %s: %w: %s", shard, err, &output)
	}
	return nil
}

// NewShard is NewArbor for a server that joins this running one's installation. It makes dir.
func (a *Arbor) NewShard(name, dir string, users []User, flags ...string) (*Arbor, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	invitation := filepath.Join(dir, name+".kubeconfig")
	if err := a.Invite(name, invitation); err != nil {
		return nil, err
	}
	return NewArbor(dir, users, append([]string{"--join=" + invitation}, flags...)...)
}

// StartAll starts servers at the same time, and waits until all are ready. After an error none is running.
func StartAll(servers ...*Arbor) error {
	results := make(chan error)
	for _, server := range servers {
		go func() { results <- server.Start() }()
	}
	var failure error
	for range servers {
		if err := <-results; failure == nil {
			failure = err
		}
	}
	if failure != nil {
		for _, server := range servers {
			server.Kill()
		}
	}
	return failure
}

// NewReplica prepares a server with this one's flags and users, but a port and a directory of its own.
func (a *Arbor) NewReplica(dir string) (*Arbor, error) {
	replica, err := NewArbor(dir, nil)
	if err != nil {
		return nil, err
	}
	// Of a flag that is given twice, the last counts.
	own := []string{"--root-directory=" + replica.RootDirectory, "--secure-port=" + strconv.Itoa(replica.Port)}
	replica.Args = slices.Concat(a.Args, own)
	return replica, nil
}
