package identity

import (
	authenticationv1 "k8s.io/api/authentication/v1"
	"k8s.io/apiserver/pkg/authentication/user"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Record is the form in which a workspace remembers its creator.
func Record(u user.Info) *corev1alpha1.OwnerUserInfo {
	record := &corev1alpha1.OwnerUserInfo{Username: u.GetName(), UID: u.GetUID(), Groups: u.GetGroups()}
	for key, values := range u.GetExtra() {
		if record.Extra == nil {
			record.Extra = map[string]authenticationv1.ExtraValue{}
		}
		record.Extra[key] = values
	}
	return record
}

// Recorded is the inverse of Record. To act as the result, pass it through Confined.
func Recorded(record *corev1alpha1.OwnerUserInfo) user.Info {
	u := &user.DefaultInfo{Name: record.Username, UID: record.UID, Groups: record.Groups, Extra: map[string][]string{}}
	for key, values := range record.Extra {
		u.Extra[key] = values
	}
	return u
}
