package home

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/tree"
)

const (
	flagEnable = "enable-home-workspaces"
	flagGroups = "home-workspaces-home-creator-groups"
	flagPrefix = "home-workspaces-root-prefix"
	flagLevels = "home-workspaces-bucket-levels"
	flagSize   = "home-workspaces-bucket-size"
)

// shapes are the sizes and levels that keep a bucket under about 1,000
// sub-buckets, and put about 5 to 1,000 of 2,169,648 users in each leaf.
var shapes = [][2]int{{1, 3}, {1, 4}, {2, 2}}

// Options are the flags for homes.
type Options struct {
	Enabled       bool
	CreatorGroups []string
	Layout        Layout
}

// NewOptions returns the defaults.
func NewOptions() Options {
	return Options{Enabled: true, CreatorGroups: []string{user.AllAuthenticated}, Layout: Layout{Prefix: "root:users", Levels: 2, Size: 2}}
}

// AddFlags binds the options to flags.
func (o *Options) AddFlags(fs *pflag.FlagSet) {
	fs.BoolVar(&o.Enabled, flagEnable, o.Enabled, "Give each user a home workspace, on first use.")
	fs.StringSliceVar(&o.CreatorGroups, flagGroups, o.CreatorGroups, "A user needs one of these groups to have a home made.")
	fs.StringVar(&o.Layout.Prefix, flagPrefix, o.Layout.Prefix, "The workspace that holds the buckets of homes: root, or a child of root that Arbor makes.")
	fs.IntVar(&o.Layout.Levels, flagLevels, o.Layout.Levels, "Number of buckets above a home. Size x levels is 1x3, 1x4 or 2x2.")
	fs.IntVar(&o.Layout.Size, flagSize, o.Layout.Size, "Number of letters in the name of a bucket.")
}

// Validate reports every flag that is wrong in itself.
func (o *Options) Validate() (errs []error) {
	l := o.Layout
	if !slices.Contains(shapes, [2]int{l.Size, l.Levels}) {
		errs = append(errs, fmt.Errorf("--%s=%d with --%s=%d would make the buckets of homes too full or too many; size x levels must be 1x3, 1x4 or 2x2",
			flagSize, l.Size, flagLevels, l.Levels))
	}
	name, belowRoot := strings.CutPrefix(l.Prefix, tree.Root.String()+":")
	if l.Prefix != tree.Root.String() && (!belowRoot || len(tenancy.ValidateWorkspaceName(name, false)) > 0) {
		errs = append(errs, fmt.Errorf("--%s %q must be root or the path of a child of root, such as root:users", flagPrefix, l.Prefix))
	}
	if slices.Contains(o.CreatorGroups, "") {
		errs = append(errs, fmt.Errorf("--%s has an empty name", flagGroups))
	}
	return errs
}
