// Package rpc is the agent's gRPC service, arbor.agent.v1.Agent: its messages,
// both ends of it, and the mutual TLS between them.
//
// Messages travel as JSON (application/grpc+json), so nothing is generated. An
// agent outlives the provisioner that installed it: add fields, never change one.
package rpc

import "time"

// InfoRequest asks an agent to describe itself.
type InfoRequest struct{}

// Info describes an agent.
type Info struct {
	CanonicalID string    `json:"canonicalID"`
	Version     string    `json:"version"`
	PID         int       `json:"pid"`
	Started     time.Time `json:"started"`
}

// ActivityRequest asks when the Environment was last used.
type ActivityRequest struct {
	// HTTPGet, if set, is asked too. If it fails, so does the call.
	HTTPGet *HTTPGet `json:"httpGet,omitempty"`
}

// HTTPGet is a URL on the pod's loopback address that answers with a JSON object.
type HTTPGet struct {
	Port int32  `json:"port"`
	Path string `json:"path"`
	// Field holds the time of the last activity. Dots lead into nested objects.
	Field string `json:"field"`
}

// Activity is when the Environment was last used.
type Activity struct {
	// Last is zero if nothing has happened since the agent started.
	Last time.Time `json:"last,omitzero"`
}

// ExecRequest is a message from the client of a session. The first one has Start.
type ExecRequest struct {
	Start      *Start `json:"start,omitempty"`
	Stdin      []byte `json:"stdin,omitempty"`
	CloseStdin bool   `json:"closeStdin,omitempty"`
	Resize     *Size  `json:"resize,omitempty"`
}

// Start names the program of a session.
type Start struct {
	Command []string `json:"command"`
	// Terminal, if set, runs it on a terminal, whose output all arrives as Stdout.
	Terminal *Terminal `json:"terminal,omitempty"`
}

// Terminal describes the client's terminal.
type Terminal struct {
	// Type becomes $TERM.
	Type string `json:"type"`
	Size Size   `json:"size"`
}

// Size is that of a terminal, in characters.
type Size struct {
	Rows    uint16 `json:"rows"`
	Columns uint16 `json:"columns"`
}

// ExecResponse is a message to the client of a session. The last one has ExitCode.
type ExecResponse struct {
	Stdout   []byte `json:"stdout,omitempty"`
	Stderr   []byte `json:"stderr,omitempty"`
	ExitCode *int   `json:"exitCode,omitempty"`
}
