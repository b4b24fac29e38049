package e2e

import "strings"

var (
	diffCoreEvents = diffKind{"v1", "Event", "events", diffNamespace}
	diffEvents     = diffKind{"events.k8s.io/v1", "Event", "events", diffNamespace}
)

// diffEventTime is so long ago that both servers print the same age.
const diffEventTime = `eventTime: "2001-01-01T00:00:00.000001Z"`

func diffCoreEventCases() []diffCase {
	e, long := diffCoreEvents, strings.Repeat("a", 129)
	const (
		about    = `involvedObject: {kind: Secret, namespace: diff, name: s, fieldPath: data}`
		reported = diffEventTime + `, reportingComponent: example.com/c, reportingInstance: i, action: Do, reason: Done`
	)
	return []diffCase{
		{"old style", 201, e.create("e1", about+`, reason: Old, message: " text ", type: Odd, count: 3, source: {component: c, host: h},
			firstTimestamp: "2001-01-01T00:00:00Z", lastTimestamp: "2005-01-01T00:00:00Z"`)},
		{"new style", 201, e.create("e2", about+", "+reported)},
		{"a name that is no subdomain", 201, e.create("system:Role.1", about)},
		{"a finalizer without a domain", 201, e.create("e3", about+`, metadata: {finalizers: [mine]}`)},
		{"create by update", 201, e.put("e4", about)},
		{"about another namespace", 422, e.create("x", `involvedObject: {namespace: default}`)},
		{"about another namespace, new style", 201, e.create("e5", `involvedObject: {namespace: default}, `+reported)},
		{"about no namespace", 422, e.create("x", "")},
		{"about no namespace, new style", 422, e.create("x", reported)},
		{"about no namespace, in default", 201, e.in("default").create("e6", `involvedObject: {kind: Namespace}`)},
		{"new style with nothing", 422, e.create("x", about+", "+diffEventTime)},
		{"new style with too much", 422, e.create("x", about+", "+diffEventTime+`, reportingComponent: "a b", reportingInstance: `+long+
			`, action: `+long+`, reason: `+long+`, message: `+strings.Repeat("a", 1025))},
		{"count again", 200, e.merge("e1", `count: 4, message: other`)},
		{"select by object", 200, e.list("fieldSelector=involvedObject.kind=Secret,involvedObject.name=s,reason=Old,type=Odd")},
		{"select by source", 200, e.list("fieldSelector=source=example.com/c")},
		{"select by the other group's field", 400, e.list("fieldSelector=regarding.name=s")},
		{"table", 200, e.list("").table()},
		{"seen from the other group", 200, diffEvents.get("e1")},
		{"labelled from the other group", 200, diffEvents.merge("e1", `metadata: {labels: {a: b}}`)},
		{"delete, orphaning", 200, e.delete("e1", `propagationPolicy: Orphan`)},
	}
}

func diffEventCases() []diffCase {
	e := diffEvents
	const (
		reported = diffEventTime + `, regarding: {kind: Lease, namespace: diff, name: l}, reportingController: example.com/c, reportingInstance: i, action: Do, reason: Done`
		valid    = reported + `, type: Normal`
	)
	return []diffCase{
		{"create", 201, e.create("n1", valid+`, note: text, related: {kind: Secret, name: s}`)},
		{"seen from the core group", 200, diffCoreEvents.get("n1")},
		{"create twice, through the core group", 409, diffCoreEvents.create("n1", `involvedObject: {namespace: diff}`)},
		{"nothing", 422, e.create("x", "")},
		{"no name", 422, e.create("", valid)},
		{"only a time", 422, e.create("x", diffEventTime)},
		{"a name that is no subdomain", 422, e.create("system:Role.2", valid)},
		{"a finalizer without a domain", 422, e.create("x", valid+`, metadata: {finalizers: [mine]}`)},
		{"an odd type", 422, e.create("x", reported+`, type: Odd`)},
		{"a long note", 422, e.create("x", valid+`, note: `+strings.Repeat("a", 1025))},
		{"deprecated fields", 422, e.create("x", valid+`, deprecatedCount: 1, deprecatedSource: {host: h},
			deprecatedFirstTimestamp: "2001-01-01T00:00:00Z", deprecatedLastTimestamp: "2001-01-01T00:00:00Z"`)},
		{"a series of one", 422, e.create("x", valid+`, series: {count: 1}`)},
		{"start a series", 200, e.merge("n1", `series: {count: 2, lastObservedTime: "2005-01-01T00:00:00.000000Z"}`)},
		{"shorten it", 422, e.merge("n1", `series: {count: 1}`)},
		{"change the rest", 422, e.merge("n1", `note: a, reason: A, action: A, type: Warning, regarding: {name: a}, related: null, deprecatedCount: 1,
			reportingController: a, reportingInstance: a, eventTime: "2002-01-01T00:00:00.000000Z", deprecatedSource: {host: h},
			deprecatedFirstTimestamp: "2001-01-01T00:00:00Z", deprecatedLastTimestamp: "2001-01-01T00:00:00Z"`)},
		{"change it through the core group", 200, diffCoreEvents.merge("n1", `message: other`)},
		{"apply", 201, e.apply("n2", "one", valid)},
		{"apply through the core group", 200, diffCoreEvents.apply("n2", "two", `metadata: {labels: {a: b}}`)},
		{"create by update", 201, e.put("n3", valid)},
		{"select", 200, e.list("fieldSelector=regarding.kind=Lease,reportingController=example.com/c")},
		{"select by the other group's field", 400, e.list("fieldSelector=involvedObject.name=l")},
		{"table", 200, e.get("n1").table()},
		{"delete", 200, e.delete("n1", "")},
		{"delete a collection", 200, e.delete("", "").query("fieldSelector=regarding.kind=Lease")},
	}
}
