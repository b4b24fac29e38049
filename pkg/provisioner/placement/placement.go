// Package placement finds or makes the namespace of an Environment on the compute cluster.
//
// The namespaces are their own record. One that Arbor made has a claim, a label that
// stands for its owner and for the name that was wanted, by which it is found again
// whatever suffix it got. One that an admin made has the marks that the options name.
package placement

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/rand"
	coreclient "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/utils/keymutex"

	"arbor.dev/arbor/pkg/provisioner/naming"
	"arbor.dev/arbor/pkg/provisioner/problem"
)

const (
	claimLabel = "arbor.dev/claim"
	// ownerLabel is on a namespace for all of one owner's Environments.
	ownerLabel = "arbor.dev/owner"
	// environmentLabel is on a namespace that goes when this Environment does.
	environmentLabel = "arbor.dev/environment-uid"
)

// The reasons of this package's problems and warnings.
const (
	reasonMissing     = "NamespaceMissing"
	reasonRefused     = "NamespaceRefused"
	reasonTerminating = "NamespaceTerminating"
	reasonSeveral     = "SeveralNamespaces"
	reasonUnlabelled  = "NamespaceNotLabelled"
)

// Strategy is whom a namespace is for.
type Strategy string

// The strategies.
const (
	PerUser        Strategy = "PerUser"
	PerEnvironment Strategy = "PerEnvironment"
	OneForAll      Strategy = "OneForAll"
	UserDefined    Strategy = "UserDefined"
	PreCreated     Strategy = "PreCreated"
)

// Request describes an Environment.
type Request struct {
	Owner          naming.Owner
	EnvironmentUID string
	CanonicalID    string
	// Target is the namespace that the user asks for, if any.
	Target string
	// Warn hears of what does not keep the Environment from starting.
	Warn func(reason, message string)
}

// Placement is where an Environment was put, and is to be kept for its life.
type Placement struct {
	Namespace string   `json:"namespace"`
	Strategy  Strategy `json:"strategy"`
	// Wanted is the name before any mending.
	Wanted string `json:"wanted"`
}

// Placer places Environments. It is safe for concurrent use.
type Placer struct {
	options    Options
	namespaces coreclient.NamespaceInterface
	claims     keymutex.KeyMutex
}

// New returns a Placer for options that are valid.
func New(options Options, namespaces coreclient.NamespaceInterface) *Placer {
	const locks = 256
	return &Placer{options: options, namespaces: namespaces, claims: keymutex.NewHashed(locks)}
}

// Place gives an Environment its first namespace, which then exists and is labelled.
func (p *Placer) Place(ctx context.Context, r Request) (Placement, error) {
	template := naming.Template(p.options.Template)
	wanted := Placement{Strategy: OneForAll, Wanted: template.Expand(r.Owner, r.CanonicalID)}
	switch {
	case r.Target != "" && !p.options.AllowUserDefined:
		return Placement{}, problem.Refused(reasonRefused,
			"spec.targetNamespace is set, but the provisioner runs without --allow-user-defined-namespaces; leave the field out")
	case r.Target != "":
		wanted = Placement{Strategy: UserDefined, Wanted: r.Target}
	case template.PerEnvironment():
		wanted.Strategy = PerEnvironment
	case template.PerUser():
		wanted.Strategy = PerUser
	}
	var namespace *corev1.Namespace
	var err error
	if wanted.Strategy != UserDefined {
		namespace, err = p.findPreCreated(ctx, r)
	}
	if namespace != nil {
		wanted = Placement{Strategy: PreCreated, Wanted: namespace.Name}
	} else if err == nil {
		namespace, err = p.findOrCreate(ctx, r, wanted)
	}
	if err != nil {
		return Placement{}, err
	}
	wanted.Namespace = namespace.Name
	return wanted, p.prepare(ctx, r, namespace)
}

// Revisit readies the namespace for a later start, and makes it again if it has gone.
func (p *Placer) Revisit(ctx context.Context, r Request, placed Placement) error {
	namespace, err := p.getOrCreate(ctx, r, placed, placed.Namespace)
	if err != nil {
		return err
	}
	if !p.mayUse(r, placed, namespace) {
		return problem.Refused(reasonRefused, "namespace %s is no longer marked as this user's; %s", namespace.Name, p.advice(r, placed))
	}
	return p.prepare(ctx, r, namespace)
}

// Release deletes the namespace that was made for this Environment alone, if there is one.
func (p *Placer) Release(ctx context.Context, environmentUID string) error {
	own, err := p.list(ctx, labels.Set{environmentLabel: environmentUID}.String())
	if err != nil {
		return err
	}
	for _, namespace := range own {
		err := p.namespaces.Delete(ctx, namespace.Name, *metav1.NewPreconditionDeleteOptions(string(namespace.UID)))
		if err != nil && !apierrors.IsNotFound(err) {
			return err
		}
	}
	return nil
}

// list returns the namespaces that are not being deleted, the oldest first.
func (p *Placer) list(ctx context.Context, selector string) ([]corev1.Namespace, error) {
	list, err := p.namespaces.List(ctx, metav1.ListOptions{LabelSelector: selector})
	if err != nil {
		return nil, err
	}
	live := slices.DeleteFunc(list.Items, func(n corev1.Namespace) bool { return n.DeletionTimestamp != nil })
	slices.SortFunc(live, func(a, b corev1.Namespace) int {
		return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(a.Name, b.Name))
	})
	return live, nil
}

func (p *Placer) findPreCreated(ctx context.Context, r Request) (*corev1.Namespace, error) {
	marked, err := p.list(ctx, strings.TrimPrefix(labels.Set(p.options.Labels).String()+",!"+claimLabel, ","))
	if err != nil {
		return nil, err
	}
	marked = slices.DeleteFunc(marked, func(n corev1.Namespace) bool { return !p.markedFor(r.Owner, &n) })
	if len(marked) == 0 {
		return nil, nil
	}
	if len(marked) > 1 {
		r.Warn(reasonSeveral, fmt.Sprintf("%d namespaces are marked as this user's, among them %s and %s; the oldest, %[2]s, is used",
			len(marked), marked[0].Name, marked[1].Name))
	}
	return &marked[0], nil
}

func (p *Placer) findOrCreate(ctx context.Context, r Request, wanted Placement) (*corev1.Namespace, error) {
	claim := claimOf(r, wanted)
	p.claims.LockKey(claim)
	defer func() { _ = p.claims.UnlockKey(claim) }() // It cannot fail.

	made, err := p.list(ctx, labels.Set{claimLabel: claim}.String())
	if err != nil {
		return nil, err
	}
	if len(made) > 0 {
		return &made[0], nil
	}
	if naming.ValidNamespace(wanted.Wanted, p.options.MaxLength) {
		namespace, err := p.getOrCreate(ctx, r, wanted, wanted.Wanted)
		if err != nil || p.mayUse(r, wanted, namespace) {
			return namespace, err
		}
		if wanted.Strategy == UserDefined {
			return nil, problem.Refused(reasonRefused,
				"spec.targetNamespace: namespace %s exists and is not this user's; choose one of your own or a new name", namespace.Name)
		}
	}
	return p.create(ctx, r, wanted, "")
}

func (p *Placer) getOrCreate(ctx context.Context, r Request, wanted Placement, name string) (*corev1.Namespace, error) {
	namespace, err := p.namespaces.Get(ctx, name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		namespace, err = p.create(ctx, r, wanted, name)
	}
	if apierrors.IsAlreadyExists(err) {
		return p.namespaces.Get(ctx, name, metav1.GetOptions{})
	}
	return namespace, err
}

// create makes a namespace, with a mended name if none is given.
func (p *Placer) create(ctx context.Context, r Request, wanted Placement, name string) (*corev1.Namespace, error) {
	missing := func(why string) error {
		if name == "" {
			return problem.Waiting(reasonMissing, "there is no namespace for this user, and %s; create one of any name, and %s", why, p.marks(r.Owner))
		}
		return problem.Waiting(reasonMissing, "namespace %s does not exist, and %s; create it, and %s", name, why, p.advice(r, wanted))
	}
	if !p.options.Create {
		return nil, missing("the provisioner creates none")
	}
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		Name:   cmp.Or(name, naming.MendNamespace(wanted.Wanted, p.options.MaxLength, rand.String(naming.SuffixLength))),
		Labels: map[string]string{},
	}}
	if p.options.Label {
		maps.Copy(namespace.Labels, p.options.Labels)
	}
	namespace.Labels[claimLabel] = claimOf(r, wanted)
	switch wanted.Strategy {
	case PerEnvironment:
		namespace.Labels[environmentLabel] = r.EnvironmentUID
	case PerUser, UserDefined, PreCreated:
		namespace.Labels[ownerLabel] = naming.Digest(r.Owner.Name)
		namespace.Annotations = p.annotations(r.Owner)
	}
	created, err := p.namespaces.Create(ctx, namespace, metav1.CreateOptions{})
	if apierrors.IsForbidden(err) {
		return nil, missing("the compute cluster forbids the provisioner to create one")
	}
	return created, err
}
