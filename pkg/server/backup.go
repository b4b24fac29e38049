package server

import (
	"context"
	"net/http"

	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/backup"
)

func (a *assembly) installBackup(context.Context) error {
	source := &backup.Source{Shard: a.shardName, Etcd: a.etcd, Dir: a.dir}
	a.generic.Handler.NonGoRestfulMux.UnlistedHandle(backup.Path, source.Handler(a.running))
	return nil
}

// orBackup exempts a backup from the time limit of a request.
func orBackup(longRunning request.LongRunningRequestCheck) request.LongRunningRequestCheck {
	return func(req *http.Request, info *request.RequestInfo) bool {
		return req.URL.Path == backup.Path || longRunning(req, info)
	}
}
