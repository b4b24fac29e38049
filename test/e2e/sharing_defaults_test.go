package e2e

import (
	"fmt"
	"net/http"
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
