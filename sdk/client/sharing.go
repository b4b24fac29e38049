package client

import (
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// APIResourceSchemas returns the client for the schemas that the workspace can export.
func (c Cluster) APIResourceSchemas() Resource[*apisv1alpha1.APIResourceSchema, *apisv1alpha1.APIResourceSchemaList] {
	return resource[apisv1alpha1.APIResourceSchema, apisv1alpha1.APIResourceSchemaList](c, apisv1alpha1.SchemeGroupVersion, "apiresourceschemas")
}

// APIExports returns the client for the workspace's exports.
func (c Cluster) APIExports() Resource[*apisv1alpha2.APIExport, *apisv1alpha2.APIExportList] {
	return resource[apisv1alpha2.APIExport, apisv1alpha2.APIExportList](c, apisv1alpha2.SchemeGroupVersion, "apiexports")
}

// APIBindings returns the client for the workspace's bindings.
func (c Cluster) APIBindings() Resource[*apisv1alpha2.APIBinding, *apisv1alpha2.APIBindingList] {
	return resource[apisv1alpha2.APIBinding, apisv1alpha2.APIBindingList](c, apisv1alpha2.SchemeGroupVersion, "apibindings")
}

// APIExportEndpointSlices returns the client for the lists of providers' URLs.
func (c Cluster) APIExportEndpointSlices() Resource[*apisv1alpha1.APIExportEndpointSlice, *apisv1alpha1.APIExportEndpointSliceList] {
	return resource[apisv1alpha1.APIExportEndpointSlice, apisv1alpha1.APIExportEndpointSliceList](c, apisv1alpha1.SchemeGroupVersion, "apiexportendpointslices")
}
