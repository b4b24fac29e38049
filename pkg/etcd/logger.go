package etcd

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.etcd.io/raft/v3"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"k8s.io/klog/v2"
)

// chatterVerbosity is the -v at which everything that etcd says is shown.
const chatterVerbosity = 4

// newLogger sends etcd's log to klog. Warnings are shown while running reports true; before and
// after, whatever matters also comes back from Open as an error.
func newLogger(running func() bool) *zap.Logger {
	// While etcd is away, every request logs the same warning.
	core := zapcore.NewSamplerWithOptions(klogCore{running: running}, 10*time.Second, 5, 0)
	return zap.New(core, zap.WithPanicHook(panicWithCause{}), zap.WithFatalHook(panicWithCause{}))
}

type klogCore struct {
	running func() bool
	fields  []zapcore.Field
}

func (c klogCore) Enabled(level zapcore.Level) bool {
	if level >= zapcore.WarnLevel && c.running() {
		return true
	}
	return level >= zapcore.InfoLevel && klog.V(chatterVerbosity).Enabled()
}

func (c klogCore) With(fields []zapcore.Field) zapcore.Core {
	return klogCore{running: c.running, fields: slices.Concat(c.fields, fields)}
}

func (c klogCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(entry.Level) {
		return checked
	}
	return checked.AddCore(entry, c)
}

func (c klogCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values := fieldValues(slices.Concat(c.fields, fields))
	if harmless(values) {
		return nil
	}
	var pairs []any
	for _, key := range slices.Sorted(maps.Keys(values)) {
		pairs = append(pairs, key, values[key])
	}
	if entry.Level >= zapcore.ErrorLevel {
		klog.ErrorS(nil, "etcd: "+entry.Message, pairs...)
	} else {
		klog.InfoS("etcd: "+entry.Message, pairs...)
	}
	return nil
}

func (klogCore) Sync() error { return nil }

func fieldValues(fields []zapcore.Field) map[string]any {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range fields {
		field.AddTo(encoder)
	}
	return encoder.Fields
}

// harmless recognizes two complaints that call for nothing. Any client causes one by hanging up
// early. The other comes from a new store's version check, which is repeated after the first commit.
func harmless(values map[string]any) bool {
	cause, _ := values["error"].(string)
	return strings.HasSuffix(cause, context.Canceled.Error()) || strings.HasSuffix(cause, "missing term information")
}

// panicWithCause keeps etcd from exiting the process, and puts the reason into the panic, where
// zap would leave it in a field of the log entry.
type panicWithCause struct{}

func (panicWithCause) OnWrite(entry *zapcore.CheckedEntry, fields []zapcore.Field) {
	if overtakenByReplay(entry.Message) {
		return
	}
	if cause, ok := fieldValues(fields)["error"]; ok {
		panic(fmt.Sprintf("%s: %v", entry.Message, cause))
	}
	panic(entry.Message)
}

// overtakenByReplay recognizes a panic of raft's that calls for nothing. Before an election it looks
// for changes of membership among the entries that it takes to be unapplied. A starting etcd may have
// applied and dropped those a moment before raft hears so; raft then rightly goes on as if it found none.
func overtakenByReplay(message string) bool {
	return strings.HasPrefix(message, "error scanning unapplied entries") && strings.HasSuffix(message, raft.ErrCompacted.Error())
}
