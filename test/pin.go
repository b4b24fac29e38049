package test
import (
_ "github.com/kcp-dev/sdk/client/clientset/versioned/cluster"
_ "sigs.k8s.io/controller-runtime"
_ "github.com/kcp-dev/logicalcluster/v3"
_ "sigs.k8s.io/gateway-api/apis/v1"
)
