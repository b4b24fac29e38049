// Package agent is the program that runs as PID 1 in an Environment's pod: it reaps
// orphans, forwards signals, runs the init scripts and the command, and serves package rpc.
//
// It is copied into images that hold anything or nothing, so it needs no C library, and
// it links nothing of Kubernetes.
package agent

import (
	"encoding/json"
	"fmt"
	"os"
)

// Settings is the file that the chart renders for an agent.
type Settings struct {
	CanonicalID string `json:"canonicalID"`
	// DNSName must be in a client's certificate.
	DNSName string `json:"dnsName"`
	// Address is where the agent listens, once the init scripts have succeeded.
	Address string `json:"address"`
	// TLSDir holds the Environment's credentials.
	TLSDir string `json:"tlsDir"`
	// TerminalDir holds the container's terminals, whose use counts as activity.
	TerminalDir string   `json:"terminalDir"`
	InitScripts []Script `json:"initScripts"`
}

// Script is a program for /bin/sh.
type Script struct {
	Name   string `json:"name"`
	Script string `json:"script"`
}

func readSettings(path string) (*Settings, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	settings := new(Settings)
	if err := json.Unmarshal(data, settings); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if settings.DNSName == "" || settings.Address == "" || settings.TLSDir == "" {
		return nil, fmt.Errorf("%s must set dnsName, address and tlsDir", path)
	}
	return settings, nil
}
