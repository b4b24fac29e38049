// Package v1alpha1 holds the kinds of environments.arbor.dev/v1alpha1:
// Environment, a person's development pod, and EnvironmentTemplate, its
// defaults and bounds.
//
// # The provisioner's view
//
// Each shard serves its own Environments at <shard>/services/environments/clusters/<id or *>
// to holders of the verb "provision" on environments in the root workspace:
//
//	environments          get, list, watch (list and watch under * too)
//	environments          update, patch: only to add or remove [ProvisionerFinalizer],
//	                      or to set spec.desiredStatus to Stopped
//	environments/status   get, update, patch; status.owner stays as it is
//	environments/context  get: an [EnvironmentContext]
//	events (core v1)      create, update, patch: only those about an Environment
//
// No tenant's policy or webhook sees these writes, and status can be
// written nowhere else but by the installation's administrators. So status can be
// trusted; labels, annotations and finalizers are the tenant's. The annotation
// kcp.io/cluster holds an Environment's cluster ID. Its workspace's path, its
// organization and its template, wherever that lives, are in its context.
//
// +k8s:deepcopy-gen=package
// +k8s:openapi-gen=true
// +k8s:openapi-model-package=dev.arbor.environments.v1alpha1
// +groupName=environments.arbor.dev
package v1alpha1
