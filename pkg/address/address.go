// Package address reads the part of a URL that comes before the Kubernetes API:
//
//	[/services/<name>/<argument>...]/clusters/<target>/...
package address

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
)

const (
	// HomeAliasPrefix starts a target that names a user, whose name may be any text.
	HomeAliasPrefix = "user:"

	// maxTargetLength is well above the longest path that a workspace can have.
	maxTargetLength = 2048
)

// Address is where a request is going.
type Address struct {
	// Service is the name of a virtual workspace, and Arguments the segments after it.
	Service   string
	Arguments []string
	// Target is a path, an ID, a home alias or "*". It is empty if the URL has none.
	Target logicalcluster.Path
	// Prefix is the part of the URL's escaped path that all this was read from.
	Prefix string
}

// Services gives the number of arguments that each virtual workspace takes.
type Services map[string]int

// Parse splits an escaped URL path into an address and the escaped rest.
func Parse(escaped string, services Services) (Address, string, error) {
	var (
		addr Address
		rest = escaped
		err  error
	)
	next := func() (segment string) {
		segment, _, _ = strings.Cut(strings.TrimPrefix(rest, "/"), "/")
		rest = rest[min(len(rest), 1+len(segment)):]
		text, unescapeErr := url.PathUnescape(segment)
		if unescapeErr != nil {
			err = unescapeErr
		}
		return text
	}

	first := next()
	if first == "services" {
		addr.Service = next()
		arguments, known := services[addr.Service]
		if !known {
			return Address{}, escaped, nil
		}
		for range arguments {
			addr.Arguments = append(addr.Arguments, next())
		}
		if first = next(); first != "clusters" {
			return Address{}, "", fmt.Errorf("a URL below /services/%s has %d more segments and then /clusters/<id or *>", addr.Service, arguments)
		}
	}
	if first != "clusters" {
		return Address{}, escaped, nil
	}
	target := next()
	if err == nil {
		err = validate(target)
	}
	if err != nil {
		return Address{}, "", err
	}
	addr.Target, addr.Prefix = logicalcluster.NewPath(target), escaped[:len(escaped)-len(rest)]
	if rest == "" {
		rest = "/"
	}
	return addr, rest, nil
}

func validate(target string) error {
	if len(target) > maxTargetLength {
		return fmt.Errorf("the workspace path has %d characters; the limit is %d", len(target), maxTargetLength)
	}
	if name, isAlias := strings.CutPrefix(target, HomeAliasPrefix); target == "*" || (isAlias && name != "") {
		return nil
	}
	for segment := range strings.SplitSeq(target, ":") {
		if !isLabel(segment) {
			return fmt.Errorf("%q is not a workspace path: it must be names joined by colons, as in root:acme:web, "+
				"each of at most 63 lower-case letters, digits and inner hyphens", target)
		}
	}
	return nil
}

// isLabel is on the way of every request, where a regular expression would show.
func isLabel(s string) bool {
	if s == "" || len(s) > 63 || s[0] == '-' || s[len(s)-1] == '-' {
		return false
	}
	return !strings.ContainsFunc(s, func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-' })
}

type contextKey struct{}

// With puts the address into a context.
func With(ctx context.Context, addr Address) context.Context {
	return context.WithValue(ctx, contextKey{}, addr)
}

// From returns the address as the client gave it. It is not proof of anything:
// the cluster that it resolved to is in multicluster.ClusterFrom.
func From(ctx context.Context) Address {
	addr, _ := ctx.Value(contextKey{}).(Address)
	return addr
}
