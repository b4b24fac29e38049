package etcd

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/feature"
)

const (
	entriesPerSnapshot = 2000
	keptLogSegments    = 2
)

func (c *Connection) startEmbedded(ctx context.Context, o Options, dataDir string) (*etcdserver.EtcdServer, error) {
	if err := refuseUnfinished(dataDir); err != nil {
		return nil, err
	}
	// Starting and stopping draw warnings about sockets and peers that do not exist here.
	var running atomic.Bool
	e, err := startServer(embeddedConfig(o, dataDir, newLogger(running.Load)))
	// etcd passes some causes on as text only.
	if err != nil && strings.Contains(err.Error(), syscall.ENOSPC.Error()) {
		return nil, fmt.Errorf("cannot start the embedded etcd in %s: %w; free some space on that disk", dataDir, err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot start the embedded etcd in %s: %w; if its files are damaged, restore the directory from a backup", dataDir, err)
	}
	c.onClose(e.Close)
	if err := awaitLeadership(ctx, e.Server); err != nil {
		return nil, fmt.Errorf("cannot start the embedded etcd in %s: %w", dataDir, err)
	}
	c.setClient(newInProcessClient(e.Server))

	c.space = &space{backend: e.Server.Backend(), dir: dataDir, limit: o.EmbeddedQuotaBytes}
	upkeep := &keeper{space: c.space, server: e.Server, client: c.Client, retention: &c.retention, interval: o.CompactionInterval}
	// The server's start needs writes, which the alarm would refuse.
	if len(upkeep.spaceAlarms()) > 0 {
		if err := errors.Join(upkeep.compact(ctx), upkeep.defragment(), upkeep.clearAlarm(ctx)); err != nil {
			return nil, fmt.Errorf("cannot make room in the embedded etcd in %s: %w", dataDir, err)
		}
	}
	if err := ensureFormat(ctx, c.Client); err != nil {
		return nil, fmt.Errorf("cannot use the embedded etcd in %s: %w", dataDir, err)
	}
	if err := announceProgressRequests(ctx, c.Client); err != nil {
		return nil, fmt.Errorf("cannot use the embedded etcd in %s: %w", dataDir, err)
	}

	serveOwnMetrics()
	running.Store(true)
	c.onClose(func() { running.Store(false) })
	upkeepCtx, stopUpkeep := context.WithCancel(context.Background())
	var keeping sync.WaitGroup
	keeping.Go(func() { upkeep.run(upkeepCtx) })
	c.onClose(keeping.Wait)
	c.onClose(stopUpkeep)
	go func() {
		<-e.Server.StopNotify()
		stopUpkeep()
		if running.Load() {
			c.failed <- fmt.Errorf("the embedded etcd in %s has stopped", dataDir)
		}
	}()
	return e.Server, nil
}

func embeddedConfig(o Options, dataDir string, logger *zap.Logger) *embed.Config {
	cfg := embed.NewConfig()
	cfg.Name = "arbor"
	cfg.Dir = dataDir
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(logger)

	// A member must advertise a peer address, but a sole member never dials it.
	cfg.ListenPeerUrls, cfg.ListenClientUrls, cfg.AdvertiseClientUrls = nil, nil, nil
	cfg.AdvertisePeerUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	cfg.InitialCluster = cfg.InitialClusterFromName(cfg.Name)

	// No follower will ever catch up from the raft log, and a restart reads it all into memory.
	cfg.SnapshotCatchUpEntries = 1
	cfg.SnapshotCount = entriesPerSnapshot
	cfg.MaxWalFiles = keptLogSegments

	cfg.QuotaBackendBytes = hardQuota(o.EmbeddedQuotaBytes)
	cfg.MaxRequestBytes = maxRequestBytes
	cfg.WatchProgressNotifyInterval = 5 * time.Second
	cfg.WarningApplyDuration = time.Second
	return cfg
}

// startServer turns the panics with which etcd reports damaged files into errors.
func startServer(cfg *embed.Config) (e *embed.Etcd, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	// etcd opens its database on another goroutine, where a panic cannot be caught.
	path := datadir.ToBackendFileName(cfg.Dir)
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, ReadOnly: true})
		if err != nil {
			return nil, fmt.Errorf("cannot open its database: %w", err)
		}
		if err := db.Close(); err != nil {
			return nil, err
		}
	}
	return embed.StartEtcd(cfg)
}

// awaitLeadership has the sole member elect itself at once. MsgTimeoutNow is raft's way to skip
// the election timeout; shortening that instead would make an idle server tick all day. A member
// ignores the message until it has replayed its membership, hence the repetition.
func awaitLeadership(ctx context.Context, server *etcdserver.EtcdServer) error {
	self := uint64(server.MemberID())
	retry := time.NewTicker(5 * time.Millisecond)
	defer retry.Stop()
	for {
		if server.Lead() != self {
			campaign := &raftpb.Message{Type: raftpb.MsgTimeoutNow.Enum(), From: &self, To: &self}
			if err := server.Process(ctx, campaign); err != nil {
				return err
			}
		}
		select {
		case <-server.ReadyNotify():
			return nil
		case <-server.StopNotify():
			return errors.New("it stopped before it was ready")
		case <-ctx.Done():
			return ctx.Err()
		case <-retry.C:
		}
	}
}

// announceProgressRequests tells k8s.io/apiserver that this etcd answers progress requests, which
// streaming lists depend on. It only asks a client's endpoints, and the in-process one has none.
func announceProgressRequests(ctx context.Context, client *clientv3.Client) error {
	checker := feature.DefaultFeatureSupportChecker
	checker.CheckClient(client.Ctx(), withEndpoint{client}, storage.RequestWatchProgress)
	return wait.PollUntilContextCancel(ctx, time.Millisecond, true, func(context.Context) (bool, error) {
		return checker.Supports(storage.RequestWatchProgress), nil
	})
}

type withEndpoint struct{ *clientv3.Client }

func (c withEndpoint) Endpoints() []string {
	return []string{fmt.Sprintf("embedded-%p", c.Client)}
}
