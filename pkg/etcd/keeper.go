package etcd

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"k8s.io/klog/v2"
)

const (
	keeperTick = time.Second
	// defragmentRest is how many times its own duration must pass after a defragmentation, during
	// which nothing can be read or written, before the next.
	defragmentRest = 20
	// worthFreeing is the least gain for which a store that has room is defragmented.
	worthFreeing = 64 << 20
)

// keeper does for the embedded etcd what an operator would do with etcdctl.
type keeper struct {
	*space
	server    *etcdserver.EtcdServer
	client    *clientv3.Client
	retention *retention
	interval  time.Duration

	// due is the revision that was current at the time since, and is compacted an interval later.
	due   int64
	since time.Time
	// compacted is the revision of the last compaction, and settled the bytes in use after it.
	compacted, settled int64
	// packed says that nothing was compacted since the last defragmentation.
	packed    bool
	restUntil time.Time
	full      bool
}

func (k *keeper) run(ctx context.Context) {
	tick := keeperTick
	if k.interval > 0 {
		tick = min(tick, k.interval)
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	k.due, k.since = k.server.KV().Rev(), time.Now()
	for {
		k.announce()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := errors.Join(k.compact(ctx), k.defragment(), k.releaseLog(ctx), k.clearAlarm(ctx)); err != nil && ctx.Err() == nil {
			klog.ErrorS(err, "Upkeep of the embedded etcd failed, will retry")
		}
	}
}

func (k *keeper) announce() {
	cause := k.check()
	switch {
	case cause != nil && !k.full:
		klog.ErrorS(cause, "The embedded etcd is full: creates are refused until there is room, and deletes still work", "usedBytes", k.backend.SizeInUse(), "limitBytes", k.limit)
	case cause == nil && k.full:
		klog.InfoS("The embedded etcd has room again")
	}
	k.full = cause != nil
	k.report(k.full)
}

// pressed reports whether the store is out of room, or etcd itself thinks so.
func (k *keeper) pressed() bool { return k.check() != nil || len(k.spaceAlarms()) > 0 }

// compact drops history that is an interval old or, rather than let history fill the store, all of it.
func (k *keeper) compact(ctx context.Context) error {
	var target int64
	current := k.server.KV().Rev()
	if k.interval > 0 && time.Since(k.since) >= k.interval {
		target, k.due, k.since = k.due, current, time.Now()
	}
	if k.pressed() || k.backend.SizeInUse() >= max(k.limit/4*3, (k.settled+k.limit)/2) {
		target = current
	}
	if target = k.retention.limit(target); target <= k.compacted {
		return nil
	}
	if _, err := k.client.Compact(ctx, target, clientv3.WithCompactPhysical()); err != nil && !errors.Is(err, rpctypes.ErrCompacted) {
		return fmt.Errorf("compacting: %w", err)
	}
	// Freed pages count as free only two commits later, and a full store may see none.
	k.backend.ForceCommit()
	k.backend.ForceCommit()
	k.compacted, k.settled, k.packed = target, k.backend.SizeInUse(), false
	return nil
}

// defragment rewrites the database if that halves it, or if half-empty pages may be all that makes it full.
func (k *keeper) defragment() error {
	size, used := k.backend.Size(), k.backend.SizeInUse()
	pays := size-used >= max(used, min(worthFreeing, k.limit/4))
	// The copy is written beside the original.
	fits := k.diskFree() > used+used/4+diskReserve/4
	if wanted := pays || (k.pressed() && !k.packed); !wanted || !fits || time.Now().Before(k.restUntil) {
		return nil
	}
	began := time.Now()
	err := k.server.Defragment()
	took := time.Since(began)
	k.restUntil = time.Now().Add(defragmentRest * took)
	if err != nil {
		return fmt.Errorf("defragmenting: %w", err)
	}
	k.settled, k.packed = k.backend.SizeInUse(), true
	klog.V(1).InfoS("Defragmented the embedded etcd", "bytesBefore", size, "bytesAfter", k.backend.Size(), "took", took)
	return nil
}

// releaseLog frees the log segments that fill a disk. etcd lets them go at a snapshot, which it
// takes after a number of entries, whatever their size; so this adds entries that change nothing.
func (k *keeper) releaseLog(ctx context.Context) error {
	if k.diskFree() >= diskReserve {
		return nil
	}
	segments, err := filepath.Glob(filepath.Join(datadir.ToWALDir(k.dir), "*.wal"))
	if err != nil || len(segments) <= keptLogSegments {
		return err
	}
	for range entriesPerSnapshot / 10 {
		if _, err := k.client.Delete(ctx, "/arbor/nothing"); err != nil {
			return fmt.Errorf("advancing the log: %w", err)
		}
	}
	return nil
}

func (k *keeper) spaceAlarms() (alarms []*pb.AlarmMember) {
	for _, alarm := range k.server.Alarms() {
		if alarm.Alarm == pb.AlarmType_NOSPACE {
			alarms = append(alarms, alarm)
		}
	}
	return alarms
}

// clearAlarm lets writes resume once the database fits etcd's own quota again. The alarm outlives
// a restart, and there is no socket through which an operator could clear it.
func (k *keeper) clearAlarm(ctx context.Context) error {
	if k.backend.Size()+maxRequestBytes >= hardQuota(k.limit) {
		return nil
	}
	for _, alarm := range k.spaceAlarms() {
		if _, err := k.client.AlarmDisarm(ctx, &clientv3.AlarmMember{MemberID: alarm.MemberID, Alarm: alarm.Alarm}); err != nil {
			return fmt.Errorf("clearing the space alarm: %w", err)
		}
	}
	return nil
}
