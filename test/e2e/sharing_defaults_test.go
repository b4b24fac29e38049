package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

func sharingCreateType(t *testing.T, ws *framework.Workspace, user framework.User, name string, mode tenancyv1alpha1.APIBindingLifecycleMode, api sharedAPI) error {
	_, err := ws.KCP(user).TenancyV1alpha1().WorkspaceTypes().Create(t.Context(), &tenancyv1alpha1.WorkspaceType{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec: tenancyv1alpha1.WorkspaceTypeSpec{
			DefaultAPIBindingLifecycle: &mode, DefaultAPIBindings: []tenancyv1alpha1.APIExportReference{{Path: api.Path, Export: api.export}},
		},
	}, metav1.CreateOptions{})
	return err
}

func TestSharingDefaultBindings(t *testing.T) {
	t.Parallel()
	claim := sharingClaim("", "configmaps", "get")
	carts, platform := sharingExport(t, framework.NewWorkspace(t), "Cart", claim), framework.NewWorkspace(t)
	bills := sharingExport(t, carts.Workspace, "Bill")
	bindingsIn := func(ws *framework.Workspace) []apisv1alpha2.APIBinding {
		list, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list the bindings")
		return list.Items
	}

	children := map[string]*framework.Workspace{}
	for name, mode := range map[string]tenancyv1alpha1.APIBindingLifecycleMode{"once": "InitializeOnly", "ever": "Maintain"} {
		framework.NoError(t, sharingCreateType(t, platform, framework.Admin, name, mode, carts), "create the type %s", name)
		ws := platform.NewChild(t, name, framework.OfType(platform.Path, name))
		children[name] = ws
		sharingAddCart(t, ws, "at-once")
		binding := bindingsIn(ws)[0]
		framework.WantEqual(t, "the applied claims", binding.Status.AppliedPermissionClaims, []apisv1alpha2.ScopedPermissionClaim{sharingAccept(claim, nil).ScopedPermissionClaim})
		framework.NoError(t, ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().Delete(t.Context(), binding.Name, metav1.DeleteOptions{}), "delete the binding")
	}
	for _, name := range []string{"once", "ever"} {
		add := fmt.Appendf(nil, `[{"op":"add","path":"/spec/defaultAPIBindings/-","value":{"path":%q,"export":"bills"}}]`, bills.Path)
		_, err := platform.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Patch(t.Context(), name, types.JSONPatchType, add, metav1.PatchOptions{})
		framework.NoError(t, err, "add an export to the type")
	}
	for name, want := range map[string]int{"ever": 2, "once": 0} {
		framework.Eventually(t, fmt.Sprintf("%s has %d bindings", name, want), func() error {
			bindings := bindingsIn(children[name])
			for _, b := range bindings {
				if b.DeletionTimestamp != nil || b.Status.Phase != apisv1alpha2.APIBindingPhaseBound {
					return fmt.Errorf("%s is not in force", b.Name)
				}
			}
			if len(bindings) != want {
				return fmt.Errorf("it has %d", len(bindings))
			}
			return nil
		})
	}
	framework.WantEqual(t, "the bindings of a workspace that is not maintained", len(bindingsIn(children["once"])), 0)
}

func TestSharingDefaultBindingsNeedTheAuthorsRight(t *testing.T) {
	t.Parallel()
	api, platform := sharingExport(t, framework.NewWorkspace(t), "Cart"), framework.NewWorkspace(t)
	platform.Grant(t, framework.Alice, "cluster-admin")
	framework.WantStatus(t, sharingCreateType(t, platform, framework.Alice, "shop", "Maintain", api), http.StatusForbidden, "spec.defaultAPIBindings[0]", `"bind"`)

	role := api.NewRole(t, framework.Rule("apis.kcp.io", "apiexports", "bind"))
	grant := api.Bind(t, framework.UserSubject(framework.Alice), role)
	framework.NoError(t, sharingCreateType(t, platform, framework.Alice, "shop", "Maintain", api), "create the type with the verb")
	framework.NoError(t, api.Kube(framework.Admin).RbacV1().ClusterRoleBindings().Delete(t.Context(), grant, metav1.DeleteOptions{}), "revoke it")

	_, err := platform.CreateChild(t, "web", framework.OfType(platform.Path, "shop"))
	framework.NoError(t, err, "create a workspace")
	platform.WaitForPhase(t, "web", corev1alpha1.LogicalClusterPhaseInitializing)
	framework.Eventually(t, "the workspace says what it waits for", func() error {
		lc, err := platform.Server.At(platform.Path+":web").KCP(framework.Admin).CoreV1alpha1().LogicalClusters().Get(t.Context(), "cluster", metav1.GetOptions{})
		if err == nil && sharingState(lc.Status.Conditions, "APIBindingsInitialized") != "WaitingOnAPIBindings" {
			err = fmt.Errorf("its conditions are %v", lc.Status.Conditions)
		}
		return err
	})
	api.Bind(t, framework.UserSubject(framework.Alice), role)
	sharingAddCart(t, platform.WaitForChild(t, "web"), "at-last")
}

func sharingAwaitAnswers(t *testing.T, ws *framework.Workspace, condition string, holds func(apisv1alpha2.APIBinding) bool) (binding apisv1alpha2.APIBinding) {
	t.Helper()
	framework.Eventually(t, condition, func() error {
		list, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().List(t.Context(), metav1.ListOptions{})
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(list.Items, holds); i >= 0 {
			binding = list.Items[i]
			return nil
		}
		return fmt.Errorf("the bindings are %v", list.Items)
	})
	return binding
}

func TestSharingMaintainAcceptsNewClaimsUpToTheLimit(t *testing.T) {
	t.Parallel()
	secrets := sharingClaim("", "secrets", "get")
	api := sharingExport(t, framework.NewWorkspace(t), "Cart", secrets)
	framework.NoError(t, sharingCreateType(t, api.Workspace, framework.Admin, "shop", "Maintain", api), "create the type")
	ws := framework.NewWorkspace(t, framework.OfType(api.Path, "shop"))
	binding := sharingAwaitAnswers(t, ws, "it is bound", func(apisv1alpha2.APIBinding) bool { return true })
	rejection := sharingAccept(secrets, nil)
	rejection.State = apisv1alpha2.ClaimRejected
	sharingAnswer(t, ws, binding.Name, rejection)

	for round, want := range []int{41, 64} {
		api.edit(t, func(e *apisv1alpha2.APIExport) {
			e.Spec.PermissionClaims = e.Spec.PermissionClaims[:1]
			for i := range 40 {
				claim := sharingClaim("a.io", fmt.Sprintf("r%d-%d", round, i), "get")
				claim.IdentityHash = api.identity
				e.Spec.PermissionClaims = append(e.Spec.PermissionClaims, claim)
			}
		})
		binding = sharingAwaitAnswers(t, ws, "the claims are answered", func(b apisv1alpha2.APIBinding) bool { return len(b.Spec.PermissionClaims) >= want })
		framework.WantEqual(t, "the number of answers", len(binding.Spec.PermissionClaims), want)
		framework.WantEqual(t, "the workspace's own answer", binding.Spec.PermissionClaims[0], rejection)
	}
}

func TestSharingTypeAtAReusedPathBindsNothing(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	platform, bills := parent.NewChild(t, "platform"), sharingExport(t, parent, "Bill")
	base := defineType(t, platform, "base", typeSpec{})
	derived := defineType(t, parent, "extending", extending(typeRef{Path: platform.Path, Name: "base"}))
	direct, indirect := parent.NewChild(t, "direct", base), parent.NewChild(t, "indirect", derived)
	platform.Delete(t)

	successor := sharingExport(t, parent.NewChild(t, "platform"), "Cart", sharingClaim("", "secrets", "*"))
	framework.NoError(t, sharingCreateType(t, successor.Workspace, framework.Admin, "base", "Maintain", successor), "create a type of the same name")
	sharingAddCart(t, parent.NewChild(t, "young", base, framework.OnShard(direct.Shard)), "at-once")

	// Types are bound in order, so the last one's binding shows that the others have had their turn.
	patch := fmt.Appendf(nil, `{"spec":{"extend":{"with":[{"path":%q,"name":"base"},{"path":%q,"name":"billed"}]}}}`, platform.Path, parent.Path)
	framework.NoError(t, sharingCreateType(t, parent, framework.Admin, "billed", "Maintain", bills), "create another type")
	_, err := parent.KCP(framework.Admin).TenancyV1alpha1().WorkspaceTypes().Patch(t.Context(), "extending", types.MergePatchType, patch, metav1.PatchOptions{})
	framework.NoError(t, err, "extend it too")
	sharingAwaitAnswers(t, indirect, "the last type's export is bound", func(b apisv1alpha2.APIBinding) bool { return b.Spec.Reference.Export.Name == "bills" })

	for ws, want := range map[*framework.Workspace]int{direct: 0, indirect: 1} {
		list, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list the bindings")
		framework.WantEqual(t, "the number of bindings in "+ws.Name, len(list.Items), want)
	}
}
