package client_test

import (
	"context"
	"fmt"
	"log"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

func Example() {
	config, err := clientcmd.BuildConfigFromFlags("", ".arbor/admin.kubeconfig")
	if err != nil {
		log.Fatal(err)
	}
	arbor, err := client.New(config)
	if err != nil {
		log.Fatal(err)
	}
	web, err := arbor.Cluster(logicalcluster.NewPath("root:acme")).Workspaces().Create(context.Background(), &tenancyv1alpha1.Workspace{
		ObjectMeta: metav1.ObjectMeta{Name: "web"},
		Spec:       tenancyv1alpha1.WorkspaceSpec{Type: &tenancyv1alpha1.WorkspaceTypeReference{Name: "team"}},
	}, metav1.CreateOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(web.Status.Phase)
}

func ExampleConfigFor() {
	root := &rest.Config{Host: "https://arbor.example/clusters/root"}
	web, err := client.ConfigFor(root, logicalcluster.NewPath("root:acme:web"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(web.Host)
	// Output: https://arbor.example/clusters/root:acme:web
}

func ExampleSplitURL() {
	fmt.Println(client.SplitURL("https://arbor.example/clusters/root:acme"))
	// Output: https://arbor.example root:acme
}
