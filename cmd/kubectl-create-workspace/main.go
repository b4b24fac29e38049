// Command kubectl-create-workspace is the kubectl plugin "kubectl create workspace".
package main

import (
	"os"

	"arbor.dev/arbor/pkg/cli/ws"
)

func main() {
	os.Exit(ws.Run(ws.NewCreateWorkspaceCommand()))
}
