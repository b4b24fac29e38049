package e2e

import (
	"net/http"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

type (
	typeSpec = tenancyv1alpha1.WorkspaceTypeSpec
	typeRef  = tenancyv1alpha1.WorkspaceTypeReference
)

func typeIn(ws *framework.Workspace, name string) typeRef {
	return typeRef{Path: ws.Path, Name: tenancyv1alpha1.WorkspaceTypeName(name)}
}

func onlyTypes(refs ...typeRef) *tenancyv1alpha1.WorkspaceTypeSelector {
	return &tenancyv1alpha1.WorkspaceTypeSelector{Types: refs}
}

func extending(refs ...typeRef) typeSpec {
	return typeSpec{Extend: tenancyv1alpha1.WorkspaceTypeExtension{With: refs}}
}

func tryDefineType(t *testing.T, ws *framework.Workspace, name string, spec typeSpec) error {
	object := &tenancyv1alpha1.WorkspaceType{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: spec}
	_, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Create(t.Context(), object, metav1.CreateOptions{})
	return err
}

// defineType creates a WorkspaceType and returns the option that picks it.
func defineType(t *testing.T, ws *framework.Workspace, name string, spec typeSpec) framework.WorkspaceOption {
	t.Helper()
	framework.NoError(t, tryDefineType(t, ws, name, spec), "create type %s in %s", name, ws.Path)
	return framework.OfType(ws.Path, name)
}

func wantWorkspaceType(t *testing.T, ws *framework.Workspace, want string) {
	t.Helper()
	framework.WantEqual(t, "type of "+ws.Path, workspaceObject(t, ws).Spec.Type.String(), want)
}

// wantChildRefused checks that the create fails with a 403 that has the fragments, and leaves nothing behind.
func wantChildRefused(t *testing.T, parent *framework.Workspace, option framework.WorkspaceOption, fragments ...string) {
	t.Helper()
	name := framework.UniqueName(t)
	_, err := parent.CreateChild(t, name, option)
	framework.WantStatus(t, err, http.StatusForbidden, fragments...)
	_, err = workspacesIn(parent, framework.Admin).Get(t.Context(), name, metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)
}

func TestBuiltInTypes(t *testing.T) {
	t.Parallel()
	root := framework.Shared(t).Root()
	organization := root.NewChild(t, framework.UniqueName(t))
	wantWorkspaceType(t, organization, "root:organization")
	team := organization.NewChild(t, "team", framework.OfType("root", "team"))
	universal := organization.NewChild(t, "plain")
	wantWorkspaceType(t, universal, "root:universal")
	wantWorkspaceType(t, team.NewChild(t, "plain"), "root:universal")
	wantWorkspaceType(t, universal.NewChild(t, "plain"), "root:universal")

	wantChildRefused(t, root, framework.OfType("root", "team"), "root:team", "root:organization")
	wantChildRefused(t, team, framework.OfType("root", "team"), "root:team", "root:organization")
	wantChildRefused(t, universal, framework.OfType("root", "team"), "root:team", "root:universal", "root:organization")
	wantChildRefused(t, organization, framework.OfType("root", "organization"), "root:organization", "root:root")
	wantChildRefused(t, root, framework.OfType("root", "root"), "root:root")
	wantChildRefused(t, universal, framework.OfType("root", "root"), "root:root")
}

func TestWithoutTheWorkspaceTypesBattery(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--batteries-included=-workspace-types"))
	root := server.Root()
	workspaceTypes := root.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes()
	for _, name := range []string{"organization", "team"} {
		_, err := workspaceTypes.Get(t.Context(), name, metav1.GetOptions{})
		framework.WantStatus(t, err, http.StatusNotFound)
		wantChildRefused(t, root, framework.OfType("root", name), name)
	}
	wantWorkspaceType(t, root.NewChild(t, "first"), "root:universal")

	framework.NoError(t, workspaceTypes.Delete(t.Context(), "universal", metav1.DeleteOptions{}), "delete the universal type")
	second := root.NewChild(t, "second", framework.OfType("root", "universal"))
	wantWorkspaceType(t, second.NewChild(t, "child"), "root:universal")

	server.Restart(t, "--batteries-included=+workspace-types")
	wantWorkspaceType(t, root.NewChild(t, "third"), "root:organization")
}

func TestParentAndChildMustAllowEachOther(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	stray := defineType(t, ws, "stray", typeSpec{})
	shelf := defineType(t, ws, "shelf", typeSpec{LimitAllowedChildren: onlyTypes(typeIn(ws, "book"), typeIn(ws, "loner"))})
	book := defineType(t, ws, "book", typeSpec{
		LimitAllowedParents:  onlyTypes(typeIn(ws, "shelf")),
		LimitAllowedChildren: &tenancyv1alpha1.WorkspaceTypeSelector{None: true},
	})
	loner := defineType(t, ws, "loner", typeSpec{LimitAllowedParents: &tenancyv1alpha1.WorkspaceTypeSelector{None: true}})

	aShelf := ws.NewChild(t, "shelf", shelf)
	aBook := aShelf.NewChild(t, "book", book)
	wantChildRefused(t, aShelf, stray, ws.Path+":stray", ws.Path+":book")
	wantChildRefused(t, aShelf, loner, ws.Path+":loner")
	wantChildRefused(t, ws, book, ws.Path+":book", ws.Path+":shelf")
	wantChildRefused(t, aBook, stray, ws.Path+":book")

	// A type is known by its workspace as well as its name, however that workspace is addressed.
	elsewhere := ws.NewChild(t, "elsewhere")
	wantChildRefused(t, aShelf, defineType(t, elsewhere, "book", typeSpec{}), elsewhere.Path+":book")
	aShelf.NewChild(t, "by-id", framework.OfType(ws.ID, "book"))
}

func TestTypeWithoutAPathIsTheNearestAbove(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	middle, aside := top.NewChild(t, "middle"), top.NewChild(t, "aside")
	bottom := middle.NewChild(t, "bottom")
	defineType(t, top, "app", typeSpec{})
	defineType(t, aside, "hidden", typeSpec{})

	wantWorkspaceType(t, bottom.NewChild(t, "far", framework.OfType("", "app")), top.Path+":app")
	defineType(t, middle, "app", typeSpec{})
	wantWorkspaceType(t, bottom.NewChild(t, "near", framework.OfType("", "app")), middle.Path+":app")
	wantWorkspaceType(t, middle.NewChild(t, "here", framework.OfType("", "app")), middle.Path+":app")
	wantWorkspaceType(t, bottom.NewChild(t, "plain", framework.OfType("", "universal")), "root:universal")
	wantChildRefused(t, bottom, framework.OfType("", "hidden"), "hidden")
}

func TestUnknownTypeIsRefused(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	wantChildRefused(t, ws, framework.OfType("root", "no-such-type"), "no-such-type")
	wantChildRefused(t, ws, framework.OfType("", "no-such-type"), "no-such-type")
	wantChildRefused(t, ws, framework.OfType(ws.Path+":nowhere", "app"), ws.Path+":nowhere")
}

func TestDefaultChildTypeAndLabels(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	defineType(t, ws, "app", typeSpec{AdditionalWorkspaceLabels: map[string]string{"tier": "gold"}})
	app := typeIn(ws, "app")
	project := ws.NewChild(t, "project", defineType(t, ws, "project", typeSpec{DefaultChildWorkspaceType: &app}))

	child := project.NewChild(t, "defaulted")
	wantWorkspaceType(t, child, app.String())
	framework.WantEqual(t, "label from the type", workspaceObject(t, child).Labels["tier"], "gold")
	wantWorkspaceType(t, project.NewChild(t, "chosen", framework.OfType("root", "universal")), "root:universal")
}

func TestTypeCountsAsAllThatItExtends(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	shelf := defineType(t, ws, "shelf", typeSpec{LimitAllowedChildren: onlyTypes(typeIn(ws, "book"))})
	defineType(t, ws, "book", typeSpec{LimitAllowedParents: onlyTypes(typeIn(ws, "shelf"))})
	defineType(t, ws, "novel", extending(typeIn(ws, "book")))
	thriller := defineType(t, ws, "thriller", extending(typeIn(ws, "novel")))
	oakShelf := defineType(t, ws, "oak-shelf", extending(typeIn(ws, "shelf")))

	ws.NewChild(t, "shelf", shelf).NewChild(t, "thriller", thriller)
	oak := ws.NewChild(t, "oak", oakShelf)
	oak.NewChild(t, "thriller", thriller)

	// The limits come along.
	wantChildRefused(t, ws, thriller, ws.Path+":thriller", ws.Path+":shelf")
	wantChildRefused(t, oak, framework.OfType("root", "universal"), "root:universal", ws.Path+":book")

	// A limit of its own does not lift one that it takes on.
	spec := extending(typeIn(ws, "book"))
	spec.LimitAllowedParents = onlyTypes(typeRef{Path: "root", Name: "universal"})
	wantChildRefused(t, ws, defineType(t, ws, "pamphlet", spec), ws.Path+":shelf")
}

func TestExtendCycleIsRefused(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	other := ws.NewChild(t, "other")
	first := defineType(t, ws, "first", typeSpec{})
	defineType(t, other, "second", extending(typeIn(ws, "first")))
	defineType(t, ws, "third", extending(typeIn(other, "second")))

	framework.WantStatus(t, tryDefineType(t, ws, "selfish", extending(typeIn(ws, "selfish"))), http.StatusUnprocessableEntity, "selfish", "cycle")
	for _, path := range []string{ws.Path, ws.ID} {
		patch := `{"spec": {"extend": {"with": [{"path": "` + path + `", "name": "third"}]}}}`
		_, err := ws.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Patch(t.Context(), "first", types.MergePatchType, []byte(patch), metav1.PatchOptions{})
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "first", "cycle")
	}
	ws.NewChild(t, "still-usable", first)

	// Two ways to one type are no cycle.
	ws.NewChild(t, "diamond", defineType(t, ws, "diamond", extending(typeIn(ws, "third"), typeIn(ws, "first"))))
}

func TestCreatingTakesCreateAndUse(t *testing.T) {
	t.Parallel()
	catalog := framework.NewWorkspace(t)
	parent := catalog.NewChild(t, "parent")
	gold, silver := defineType(t, catalog, "gold", typeSpec{}), defineType(t, catalog, "silver", typeSpec{})
	alice := framework.By(framework.Alice)

	parent.Grant(t, framework.Alice)
	wantChildRefused(t, parent, alice, "cannot create")
	parent.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspaces", "create"))
	parent.NewChild(t, "universal", alice)

	// Being all-powerful in the parent says nothing about a type that lives elsewhere.
	parent.Grant(t, framework.Alice, "cluster-admin")
	_, err := parent.CreateChild(t, "gold", alice, gold)
	framework.WantStatus(t, err, http.StatusForbidden, "use", "gold")

	use := framework.Rule("tenancy.kcp.io", "workspacetypes", "use")
	use.ResourceNames = []string{"gold"}
	catalog.GrantRules(t, framework.Alice, use)
	parent.NewChild(t, "gold", alice, gold)
	_, err = parent.CreateChild(t, "silver", alice, silver)
	framework.WantStatus(t, err, http.StatusForbidden, "use", "silver")

	// Nor is a type free because it is the default, or is built in.
	silverRef := typeIn(catalog, "silver")
	defaulting := catalog.NewChild(t, "defaulting", defineType(t, catalog, "defaulting", typeSpec{DefaultChildWorkspaceType: &silverRef}))
	defaulting.Grant(t, framework.Alice, "cluster-admin")
	_, err = defaulting.CreateChild(t, "silver", alice)
	framework.WantStatus(t, err, http.StatusForbidden, "use", "silver")

	organization := framework.NewWorkspace(t, framework.OfType("root", "organization"))
	organization.Grant(t, framework.Alice, "cluster-admin")
	_, err = organization.CreateChild(t, "team", alice, framework.OfType("root", "team"))
	framework.WantStatus(t, err, http.StatusForbidden, "use", "team")
}

func TestExtendingTakesUse(t *testing.T) {
	t.Parallel()
	catalog, own := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	defineType(t, catalog, "gold", typeSpec{})
	gilded := &tenancyv1alpha1.WorkspaceType{ObjectMeta: metav1.ObjectMeta{Name: "gilded"}, Spec: extending(typeIn(catalog, "gold"))}
	workspaceTypes := own.KCP(framework.Alice).TenancyV1alpha1().WorkspaceTypes()

	_, err := workspaceTypes.Create(t.Context(), gilded, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "use", "gold")
	catalog.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspacetypes", "use"))
	_, err = workspaceTypes.Create(t.Context(), gilded, metav1.CreateOptions{})
	framework.NoError(t, err, "extend a type that one may use")
}

func TestRefusedTypeDoesNotTellWhatExists(t *testing.T) {
	t.Parallel()
	private, own := framework.NewWorkspace(t), framework.NewWorkspace(t)
	own.Grant(t, framework.Alice, "cluster-admin")
	refusal := func() string {
		_, err := own.CreateChild(t, "probe", framework.By(framework.Alice), framework.OfType(private.Path+":catalog", "secret"))
		framework.WantStatus(t, err, http.StatusForbidden)
		return err.Error()
	}
	withoutWorkspace := refusal()
	catalog := private.NewChild(t, "catalog")
	framework.WantEqual(t, "refusal once the workspace exists", refusal(), withoutWorkspace)
	defineType(t, catalog, "secret", typeSpec{LimitAllowedParents: onlyTypes(typeIn(catalog, "secret"))})
	framework.WantEqual(t, "refusal once the type exists", refusal(), withoutWorkspace)
}
